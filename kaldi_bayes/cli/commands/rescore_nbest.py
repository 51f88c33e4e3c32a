"""The `rescore-nbest` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, PRIOR_DIR
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.filters import FmllrOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Rescore N-best lists, between nbest-to-linear and linear-to-nbest.",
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
        Every hypothesis gets a cost. Those beyond the `--n` best move by the largest rise among
        the others. An utterance that cannot be adapted keeps its costs, and is counted as failed.
    """,
)
