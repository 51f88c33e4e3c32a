"""The `acc-stats` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, LANG_DIR, MODEL_DIR
from kaldi_bayes.settings.filters import FmllrOptions, PoolingOptions, StatsOptions
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Gather the statistics for a prior, by utterance or by speaker.",
    arguments=(
        LANG_DIR,
        MODEL_DIR,
        FEATS,
        Argument("ali-rspecifier", "The alignments of the training transcripts.", str),
        Argument("stats-wspecifier", "Receives the statistics, as Kaldi vectors.", str),
    ),
    example="kaldi-bayes acc-stats --spk2utt=ark:spk2utt data/lang exp/tri2 "
    "ark:feats.ark ark:ali ark:stats",
    options=(StatsOptions, PoolingOptions, FmllrOptions, FailureOptions),
    run=lazily("stages.acc_stats", "acc_stats"),
    details="""
        This is the first step of `train-prior`, and `est-prior` is the second. For a SAT system's
        `final.mdl`, give the training speakers' transforms in `--fmllr`.
    """,
)
