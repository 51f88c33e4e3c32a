"""The `score` command."""

from pathlib import Path

from kaldi_bayes.cli.command import Argument, Command
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ScoringOptions


def _run(data: Path, lang: Path, decode: Path, options: ScoringOptions, jobs: JobOptions) -> None:
    from kaldi_bayes.stages.score import score

    if best := score(data, lang, decode, options, jobs):
        print(best.line)


COMMAND = Command(
    summary="Find a decode directory's word error rate, as Kaldi's local/score.sh does.",
    arguments=(
        Argument("data-dir", "The data that was decoded, with its references in `text`."),
        Argument("lang-or-graph-dir", "The lang or graph directory that it was decoded with."),
        Argument("decode-dir", "A directory with lattices, `lat.JOB.gz`. It receives the scores."),
    ),
    example="kaldi-bayes score data/test exp/tri2/graph exp/tri2/decode_test",
    options=(ScoringOptions, JobOptions),
    run=_run,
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
