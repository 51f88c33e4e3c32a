"""The `est-transform` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, PRIOR_DIR, SUPERVISION
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
)
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Estimate fMLLR or MLLR transforms, in Kaldi's formats.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        SUPERVISION,
        Argument(
            "transform-wspecifier", "Receives a transform for each utterance or speaker.", str
        ),
    ),
    example="kaldi-bayes est-transform exp/tri3_bayes ark:feats.ark ark:in.lats ark:trans",
    options=(EstimateOptions, PoolingOptions, RegtreeOptions, FmllrOptions, FailureOptions),
    main=("method", "supervision", "spk2utt", "write_regtree"),
    run=lazily("stages.est_transform", "est_transform"),
    details="""
        For a SAT system, or any directory with `fmllr.prior`, it writes fMLLR matrices for Kaldi's
        `transform-feats`. For any other system, or with `--fmllr`, it writes transforms of the
        means, for `adapt-model` or Kaldi's `gmm-decode-faster-regtree-mllr`.

        An utterance or speaker with no usable speech gets the prior's mean, and is counted as
        failed.
    """,
)
