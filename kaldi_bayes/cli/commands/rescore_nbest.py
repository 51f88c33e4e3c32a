"""The `rescore-nbest` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, PRIOR_DIR
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.filters import FmllrOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Adapt to each utterance, and rescore its N-best list.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        Argument("ali-rspecifier", "The hypotheses' alignments, under keys `<utt>-<rank>`.", str),
        Argument("lm-cost-rspecifier", "Their graph costs, in the same order.", str),
        Argument("ac-cost-rspecifier", "Their unscaled acoustic costs, in the same order.", str),
        Argument("ac-cost-wspecifier", "Receives the new acoustic costs.", str),
    ),
    example="kaldi-bayes rescore-nbest exp/tri3_bayes ark:feats.ark ark:ali ark:lm ark:ac ark:new",
    options=(ListOptions, FmllrOptions, FailureOptions, *METHOD_OPTIONS),
    main=("method", "acwt", "fmllr", "utt2spk"),
    run=lazily("stages.rescore_nbest", "rescore_nbest"),
    details="""
        It stands between Kaldi's `nbest-to-linear` and `linear-to-nbest`. Every hypothesis gets a
        new cost. Only the `--n` best are scored, and the costs of the rest move by the largest rise
        among those. An utterance that cannot be adapted to keeps its costs, and is counted as
        failed.
    """,
)
