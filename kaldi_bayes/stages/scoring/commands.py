"""The arguments, options and help of these commands. `--help` imports only this."""

from kaldi_bayes.settings.commands import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import MbrOptions, ReportOptions, ScoringOptions, WeightOptions

SCORE = Command(
    summary="Find a decode directory's word error rate, as Kaldi's local/score.sh does.",
    arguments=(
        Argument("data-dir", "The data that was decoded, with its references in `text`."),
        Argument("lang-or-graph-dir", "The lang or graph directory that it was decoded with."),
        Argument("decode-dir", "A directory with lattices, `lat.JOB.gz`. It receives the scores."),
    ),
    example="kaldi-bayes score data/test exp/tri2/graph exp/tri2/decode_test",
    options=(ScoringOptions, JobOptions),
    run=lazily("scoring.grid", "score"),
    details="""
        It tries every pair of an LM weight and a word insertion penalty, and prints the best
        result. Like Kaldi's `steps/scoring/score_kaldi_wer.sh`, it writes `wer_<lmwt>_<penalty>`,
        `scoring_kaldi/best_wer`, and the hypotheses in `scoring_kaldi/penalty_<penalty>/`. It
        applies the recipe's `local/wer_output_filter`, `local/wer_ref_filter` and
        `local/wer_hyp_filter`. Earlier scores stay until the new ones are ready.

        An utterance without a usable lattice is named and left out, and the result is marked
        `[PARTIAL]`. If `text` is missing or has no words, only the hypotheses are written.
        `--stage=1` counts the errors in the hypothesis files that are already there.
    """,
)

REPORT = Command(
    summary="Compare decode directories on one HTML page, with tests of significance.",
    arguments=(
        *SCORE.arguments[:2],
        Argument(
            "decode-dir",
            "Directories with lattices, `lat.JOB.gz`. The first is the baseline.",
            repeated=True,
        ),
        Argument("report-dir", "Receives `report.html`, `report.json` and `figure_*.svg`."),
    ),
    example="kaldi-bayes report data/test data/lang exp/tri{2,3}/decode_test exp/report",
    options=(ReportOptions, WeightOptions, JobOptions),
    run=lazily("scoring.report"),
    details="""
        The page gives each word error rate (WER) with a bootstrap interval, and NIST's
        matched-pairs test between the systems. It breaks WER down by speaker, by the utterance's
        length and by its position. It also shows the best WER within each N-best list, how sure
        each system is, and the utterances that changed most. The same figures are in `report.json`.

        Each directory is scored at its own best weights, on the utterances that all of them have.
        The weights that are tried are those of `score`, and those in any directory's
        `scoring_kaldi/best_wer`. Nothing is written into the decode directories.
    """,
)

DECODE_MBR = Command(
    summary="Turn lattices into transcripts, with a time and a confidence for each word.",
    arguments=(
        Argument("data-dir", "The data that was decoded. It need not have `text`."),
        SCORE.arguments[1],
        Argument(
            "decode-dir",
            "A directory with lattices, `lat.JOB.gz`, from this program or from Kaldi.",
        ),
        Argument("out-dir", "Receives the results."),
    ),
    example="kaldi-bayes decode-mbr data/test data/lang exp/tri2/decode_test exp/tri2/mbr_test",
    options=(MbrOptions, WeightOptions, JobOptions),
    main=("lmwt", "word_ins_penalty", "n", "nj", "cmd"),
    run=lazily("scoring.decode_mbr"),
    details="""
        It chooses the words that have the fewest expected errors, which is minimum-Bayes-risk (MBR)
        decoding. It writes them to `hyp.txt`, their times and confidences to `ctm`, and each
        utterance's expected number of errors to `risk.txt`. The best hypotheses go to `nbest.txt`,
        and their posteriors to `posteriors.txt`.

        If the data has `text`, it also writes `wer`, and logs the calibration of confidences that
        suits these references, for you to use on other data.

        Unless you give the LM weight and penalty, they come from the directory's
        `scoring_kaldi/best_wer`, or else are the best on the default grid of `score`. An utterance
        without a usable lattice is named and left out, and the result is marked `[PARTIAL]`.
    """,
)
