"""Estimate a prior from the statistics of training speakers."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.training.moments import Metric, Moments
from kaldi_bayes.training.prior_em import (
    BlockReader,
    Blocks,
    Settings,
    fit_mixture,
    fit_moments,
    utterance_evidence,
)
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior

log = logging.getLogger(__name__)

T = TypeVar("T")

_RANKS = (0, 2, 5, 10, 20, 40)  # Higher ranks cost more in use than they gain.
_RANK_COST = 0.02  # Nats that an utterance must gain for each dimension of the factor.
# Estimated transforms carry the noise of their speakers' words, and a likelihood cannot tell that
# from real variation. So a row's covariance is shrunk at least as if by this many blocks.
_LEAST_SHRINKAGE = 100
_SHRINKAGES = (0.0, 0.25, 0.5, 1.0)  # as shares of the way from that least to 1
_INFLATIONS = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0)
_HELD_OUT_EVERY, _ENOUGH_HELD_OUT, _MOST_HELD_OUT, _MOST_KEPT = 5, 10, 40, 500


def estimate_prior(
    speakers: Mapping[str, str], read: BlockReader, derived: Prior, options: PriorOptions
) -> Prior:
    """Return what some blocks make of the model's `derived` prior.

    `read` gives a block's statistics by its key, and `speakers` maps the keys to speakers.
    """
    blocks, start = Blocks(list(speakers), read), derived.distribution.likeliest
    metric = Metric.of(blocks.total(), derived.space.free)
    if options.estimator == "sample":
        mixture = TransformMixture.of(_sample_prior(blocks, metric, options))
        return replace(derived, distribution=mixture)
    if options.num_components > max(len(blocks) // 2, 1):
        raise InputError(
            f"{len(blocks)} blocks of training speech are too few for this --num-components. "
            "Lower it, or use smaller blocks."
        )
    settings = _choose(speakers, read, start, metric, options)
    prior = settings.prior(fit_moments(blocks, start, metric, settings, options.num_iters), metric)
    log.info(
        "Rank %d, shrinkage %.2f, row noise times %g.",
        *(prior.rank, settings.shrinkage, settings.inflation),
    )
    mixture = TransformMixture.of(prior)
    if options.num_components > 1:
        count, num_iters = options.num_components, options.num_iters
        mixture = fit_mixture(blocks, metric, prior, settings, count, num_iters)
        log.info("The components' weights are %s.", np.exp(mixture.log_weights).round(3))
    return replace(derived, distribution=mixture)


def _around(value: T, grid: Sequence[T]) -> Sequence[T]:
    return grid[max(grid.index(value) - 1, 0) : grid.index(value) + 2]


def _choose(
    speakers: Mapping[str, str],
    read: BlockReader,
    start: TransformGaussian,
    metric: Metric,
    options: PriorOptions,
) -> Settings:
    """Choose the settings under which held-out speakers are likeliest.

    The inflation of the row noise makes up for a factor that fits its own training speakers better
    than new ones. Every fifth speaker is held out, in as many folds as it takes to have ten. Fewer
    than five are too few to choose by, and get the settings that the search would start from.
    """
    place = {speaker: i for i, speaker in enumerate(sorted(set(speakers.values())))}
    limit = min(len(metric.G) * metric.free.sum() / 2, start.rank + len(speakers))
    ranks = [rank for rank in _RANKS if rank < limit] if options.rank is None else [options.rank]
    least = _LEAST_SHRINKAGE / (_LEAST_SHRINKAGE + len(speakers))
    shrinkages = [least + share * (1 - least) for share in _SHRINKAGES]
    shrinkages = shrinkages if options.shrinkage is None else [options.shrinkage]
    best = Settings(ranks[-1], shrinkages[0])
    if len(place) < _HELD_OUT_EVERY:
        return best if options.rank is not None else replace(best, rank=min(int(limit), _RANKS[-1]))

    folds: list[tuple[Blocks, Blocks]] = []
    for fold in range(_HELD_OUT_EVERY):
        is_held = {key: place[spk] % _HELD_OUT_EVERY == fold for key, spk in speakers.items()}
        kept = Blocks([key for key in speakers if not is_held[key]], read).sample(_MOST_KEPT)
        held = Blocks([key for key in speakers if is_held[key]], read).sample(_MOST_HELD_OUT)
        folds.append((kept, held))
        if (fold + 1) * len(place) >= _ENOUGH_HELD_OUT * _HELD_OUT_EVERY:
            break

    fits = [
        (fit_moments(kept, start, metric, best, options.num_iters), held) for kept, held in folds
    ]
    scores: dict[Settings, float] = {}

    def score(settings: Settings) -> float:
        if settings not in scores:
            try:
                priors = [(settings.prior(moments, metric), held) for moments, held in fits]
                values = [utterance_evidence(p, stats) for p, held in priors for stats in held]
            except np.linalg.LinAlgError:
                values = [-np.inf]
            scores[settings] = float(np.mean(values)) - _RANK_COST * settings.rank
        return scores[settings]

    while True:  # Step to the best neighbour on the grid until none is better.
        neighbours = [best]
        neighbours += [replace(best, rank=v) for v in _around(best.rank, ranks)]
        neighbours += [replace(best, shrinkage=v) for v in _around(best.shrinkage, shrinkages)]
        neighbours += [replace(best, inflation=v) for v in _around(best.inflation, _INFLATIONS)]
        if (step := max(neighbours, key=score)) == best:
            return best
        best = step


def _sample_prior(blocks: Blocks, metric: Metric, options: PriorOptions) -> TransformGaussian:
    """Fit a Gaussian to each row of the blocks' ML transforms (Yu and Gales, eq. 12)."""
    if options.rank or options.num_components > 1:
        raise InputError("--estimator=sample gives one component of rank 0.")
    counts, sums = np.zeros(len(metric.G)), np.zeros(metric.G.shape[:3])
    squares = np.zeros_like(metric.G)
    for stats in blocks:
        flat, backed_off = flat_prior(stats, metric.free, 0.0)
        usable = np.array([outcome is None for outcome in backed_off])
        transform = flat.given(stats).mean * usable[:, None, None]
        counts += usable
        sums += transform
        squares += transform[..., None] * transform[..., None, :]
    needed = 2 if options.shrinkage else metric.free.sum(1).max() + 1
    if counts.min() < needed:
        raise InputError(
            f"--estimator=sample needs {needed} blocks with enough data for an ML transform, and "
            f"class {counts.argmin()} has {counts.min():.0f}. Use --estimator=em."
        )
    mean = sums / counts[:, None, None]
    covariance = squares / counts[:, None, None, None] - mean[..., None] * mean[..., None, :]
    moments = Moments(mean, covariance, np.zeros((*mean.shape, 0)))
    return moments.prior(metric, 0, options.shrinkage or 0.0)
