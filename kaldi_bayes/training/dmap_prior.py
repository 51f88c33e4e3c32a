"""The prior over discriminative transforms (Raut and Gales, eq. 4 and section 3.1)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.training.criteria import Contrast
from kaldi_bayes.training.moments import Metric, Moments
from kaldi_bayes.transforms.discriminative import weak_sense
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.statistics import TransformStats

_UPDATES = 2
_ML_WEIGHT = 0.2  # I-smoothing. The ML prior counts as much, so the two have their top at MAP.


def discriminative_transform(
    family: Mllr,
    prior: TransformMixture,
    transform: Floats,
    contrast_at: Callable[[Floats], Contrast],
    smoothing: float,
) -> Floats:
    """Return a speaker's discriminative transform, by weak-sense updates from its MAP one."""
    gaussians = family.gaussians
    for _ in range(_UPDATES):
        contrast = contrast_at(transform)
        rows = contrast.rows
        regression = weak_sense(
            gaussians,
            family.classes,
            rows,
            contrast.moments(rows, _ML_WEIGHT),
            smoothing * contrast.denominator.counts[rows],
            (gaussians.means[rows], family.means(transform, rows)),
        )
        stats = regression.scaled(1 / _ML_WEIGHT).statistics(family.num_classes, False)
        transform = prior.given(stats).likeliest.mean
    return transform


def speaker_sums(transform: Floats, stats: TransformStats) -> dict[str, Floats]:
    """Return what one speaker adds, from its discriminative transform and its ML statistics."""
    squares = transform[..., None] * transform[..., None, :]
    return {"speakers": np.ones(()), "w": transform, "ww": squares, "G": stats.G, "n": stats.count}


def estimate(like: Prior, sums: dict[str, Floats]) -> Prior:
    """Fit a Gaussian to each row of the speakers' transforms, in the space of the ML prior.

    The fewer the speakers against a row's entries, the more its covariance is shrunk.
    """
    speakers, mean = float(sums["speakers"]), sums["w"] / sums["speakers"]
    covariance = sums["ww"] / speakers - mean[..., None] * mean[..., None, :]
    metric = Metric.of(TransformStats(sums["G"], mean, sums["n"]), like.space.free)
    size = mean.shape[-1]
    moments = Moments(mean, covariance, np.zeros((*mean.shape, 0)))
    rows = moments.prior(metric, 0, size / (size + speakers))
    return replace(like, distribution=TransformMixture.of(rows))
