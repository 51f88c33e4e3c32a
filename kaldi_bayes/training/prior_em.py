"""EM on the marginal likelihood of the training blocks, which it reads one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_bayes.ragged import sample_of
from kaldi_bayes.training.moments import Metric, Moments, PosteriorSums
from kaldi_bayes.training.refinement import START_SPEAKERS, Refinement, principal_axes
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import TransformStats

_UTTERANCE_FRAMES = 150.0  # Three seconds, at the weight that rescoring gives a frame.
_MOST_IN_MEMORY = 1000  # Blocks whose transforms give the first principal axes or clusters.
_POOLED_BLOCKS = 10.0  # Each component of a mixture also counts this many from the single prior.


class BlockReader(Protocol):
    """Anything that gives a block's statistics by its key."""

    def __call__(self, key: str, /) -> TransformStats:
        """Read one block."""


@dataclass(frozen=True)
class Blocks:
    """Some blocks of training speech, each with one transform."""

    keys: Sequence[str]
    read: BlockReader

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[TransformStats]:
        return map(self.read, self.keys)

    def sample(self, most: int) -> "Blocks":
        """Return at most this many blocks, evenly spaced."""
        return Blocks(sample_of(self.keys, most), self.read)

    def total(self) -> TransformStats:
        """Return the sum of the statistics."""
        blocks = iter(self)
        return sum(blocks, next(blocks))


@dataclass(frozen=True)
class Settings:
    """The choices that EM does not make."""

    rank: int
    shrinkage: float
    inflation: float = 1.0

    def prior(self, moments: Moments, metric: Metric) -> TransformGaussian:
        """Return the prior that these choices make of the moments."""
        return moments.prior(metric, self.rank, self.shrinkage, self.inflation)


def utterance_evidence(prior: TransformGaussian, block: TransformStats) -> float:
    """Return the expected marginal log-likelihood of one short utterance from a block's speaker.

    A prior hardly matters to a whole block, so it is judged on the block's statistics scaled down
    to an utterance. The real k of so few frames is noisier, with covariance G, which adds a trace.
    """
    share = min(1.0, _UTTERANCE_FRAMES / block.count.sum())
    stats = block * share
    posterior = prior.given(stats)
    noise = (1 - share) * np.vdot(stats.G, posterior.row_covariance) / 2
    return prior.log_evidence(stats, posterior) + float(noise)


def fit_moments(
    blocks: Blocks, start: TransformGaussian, metric: Metric, settings: Settings, num_iters: int
) -> Moments:
    """Refine `start` in one pass, and run EM from there.

    EM also counts imaginary speakers from `start`, as the first pass has moved and scaled it.
    """
    refinement = Refinement.of(start, blocks.sample(_MOST_IN_MEMORY), for_others=True)
    first = refinement.prior(settings.rank)
    moments = Moments(first.mean, first.row_covariance, first.loading)
    for _ in range(num_iters):
        prior = moments.prior(metric, settings.rank, settings.shrinkage)
        sums = PosteriorSums.like(prior)
        sums.add_imaginary(refinement.centre, prior, START_SPEAKERS)
        for stats in blocks:
            sums.add(prior.jointly_given(stats))
        moments = sums.moments()
    return moments.on_principal_axes(metric)


def fit_mixture(
    blocks: Blocks,
    metric: Metric,
    single: TransformGaussian,
    settings: Settings,
    num_components: int,
    num_iters: int,
) -> TransformMixture:
    """Cut the blocks into equal groups along their first principal axis, and run EM from there."""

    def empty_sums() -> list[PosteriorSums]:
        sums = [PosteriorSums.like(single) for _ in range(num_components)]
        for each in sums:
            each.add_imaginary(single, single, _POOLED_BLOCKS)
        return sums

    def maximise(sums: list[PosteriorSums]) -> TransformMixture:
        counts = np.array([each.count for each in sums]) - _POOLED_BLOCKS + 1
        components = tuple(settings.prior(each.moments(), metric) for each in sums)
        return TransformMixture(components, np.log(counts / counts.sum()))

    first = blocks.sample(_MOST_IN_MEMORY)
    transforms = np.stack([single.given(stats).mean for stats in first], -1)
    places = principal_axes(transforms - transforms.mean(-1, keepdims=True), metric.G)
    groups = places[:, 0].argsort().argsort() * num_components // len(first)
    sums = empty_sums()
    for stats, group in zip(first, groups, strict=True):
        sums[group].add(single.jointly_given(stats))
    for _ in range(num_iters):
        mixture, sums = maximise(sums), empty_sums()
        for stats in blocks:
            joints = [component.jointly_given(stats) for component in mixture.components]
            posterior = mixture.reweighted(stats, tuple(joint.posterior for joint in joints))
            for each, joint, weight in zip(
                sums, joints, np.exp(posterior.log_weights), strict=True
            ):
                each.add(joint, weight)
    return maximise(sums)
