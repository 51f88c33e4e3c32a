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
    summary="Write minimum-Bayes-risk transcripts, word confidences and hypothesis posteriors.",
    arguments=(
        Argument("data-dir", "May have `text`, `segments` and `reco2file_and_channel`."),
        Argument("lang-or-graph-dir", "Has `words.txt` and `phones/`."),
        Argument("decode-dir", "Has `lat.JOB.gz`, from any method or from Kaldi."),
        Argument("out-dir", "Receives the results."),
    ),
    example="kaldi-bayes decode-mbr data/test data/lang exp/tri2/decode_test exp/tri2/mbr_test",
    options=(MbrOptions, WeightOptions, JobOptions),
    main=("lmwt", "word_ins_penalty", "n", "nj", "cmd"),
    run=_run,
    details="""
        It writes the transcripts to `hyp.txt`, their expected numbers of errors to `risk.txt`,
        their words' times and confidences to `ctm`, and the best hypotheses and their posteriors
        to `nbest.txt` and `posteriors.txt`. With `text`, it also writes `wer`, and logs the
        calibration that suits these references, for use on other data.

        The directory's best weights are those in its `scoring_kaldi/best_wer`, or else the best
        on the default grid of `score`. An utterance without a usable lattice is reported and left
        out, and the result is marked `[PARTIAL]`.
    """,
)
