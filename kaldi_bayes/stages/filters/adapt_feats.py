"""The filter `adapt-feats`."""

from itertools import chain
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.estimation import estimate, estimator
from kaldi_bayes.stages.filters.reading import Features, counting, open_table, read_groups
from kaldi_bayes.stages.filters.supervision import Supervision


class _ForFeatures(System):
    """A system whose `final.mdl` adapts by fMLLR, whichever priors were trained for it."""

    def main_prior(self, transformed: bool) -> str:
        return FMLLR_PRIOR


def adapt_feats(
    exp_dir: Path,
    feats: str,
    supervision: str,
    output: str,
    options: EstimateOptions,
    pooling: PoolingOptions,
    failure: FailureOptions,
) -> None:
    """Write the features after the fMLLR transforms that `est_transform` would give."""
    method = estimator(_ForFeatures(exp_dir).checked(), options, False)
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, method.model, FmllrOptions(), files)
        table = Supervision(supervision, options.supervision, method, files)
        groups = read_groups(pooling.spk2utt)
        write = open_table(output, io.MATRIX, chain(*groups.values()) if groups else None, files)
        for _, group in source.groups(groups):
            held = list(group)
            matrix = estimate(method, source, table, iter(held), job)[0].astype(np.float32)
            for utt, features in held:
                if features is not None:
                    usable = len(features) and np.isfinite(features).all()
                    write(utt, io.apply_transform(features, matrix) if usable else features)
