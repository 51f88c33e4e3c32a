"""The `adapt-feats` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, PRIOR_DIR, SUPERVISION
from kaldi_bayes.settings.filters import EstimateOptions, PoolingOptions
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Estimate fMLLR transforms, and write the adapted features.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        SUPERVISION,
        Argument("feats-wspecifier", "Receives the features for `final.mdl`.", str),
    ),
    example="kaldi-bayes adapt-feats exp/tri3_bayes ark:feats.ark ark:in.lats ark:adapted.ark",
    options=(EstimateOptions, PoolingOptions, FailureOptions),
    main=("method", "supervision", "spk2utt"),
    run=lazily("stages.adapt_feats", "adapt_feats"),
    details="""
        This does what `est-transform` and Kaldi's `transform-feats` do, in one pass over the
        features. Features that are empty or not finite pass through unchanged, and are counted as
        failed.
    """,
)
