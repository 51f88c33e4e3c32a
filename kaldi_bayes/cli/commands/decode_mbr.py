"""The `decode-mbr` command."""

from pathlib import Path

from kaldi_bayes.cli.command import Argument, Command
from kaldi_bayes.settings.evaluation import MbrOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import WeightOptions


def _run(
    data: Path,
    lang: Path,
    decode: Path,
    out: Path,
    options: MbrOptions,
    weights: WeightOptions,
    jobs: JobOptions,
) -> None:
    from kaldi_bayes.stages.decode_mbr import decode_directory

    if errors := decode_directory(data, lang, decode, out, options, weights, jobs):
        print(f"Best path: {errors.best_path.line}\nMBR:       {errors.mbr.line}")


COMMAND = Command(
    summary="Turn lattices into transcripts, with a time and a confidence for each word.",
    arguments=(
        Argument("data-dir", "The data that was decoded. It need not have `text`."),
        Argument("lang-or-graph-dir", "The lang or graph directory that it was decoded with."),
        Argument(
            "decode-dir",
            "A directory with lattices, `lat.JOB.gz`, from this program or from Kaldi.",
        ),
        Argument("out-dir", "Receives the results."),
    ),
    example="kaldi-bayes decode-mbr data/test data/lang exp/tri2/decode_test exp/tri2/mbr_test",
    options=(MbrOptions, WeightOptions, JobOptions),
    main=("lmwt", "word_ins_penalty", "n", "nj", "cmd"),
    run=_run,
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
