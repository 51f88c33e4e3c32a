"""EM on the marginal likelihood of the training blocks, which it reads one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.training.moments import Metric, Moments, PosteriorSums
from kaldi_bayes.transforms.algebra import matvec
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import TransformStats

_FIRST_PRIOR = 100.0  # EM starts from a prior that is worth this many frames.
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
        count = min(most, len(self))
        return Blocks([self.keys[i * len(self) // count] for i in range(count)], self.read)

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


def _principal_axes(transforms: Floats, metric: Metric, rank: int) -> tuple[Floats, Floats]:
    """Return the loading of the largest principal components, and each transform's coordinates."""
    centred = transforms - transforms.mean(0)
    flat = centred.reshape(len(centred), -1)
    vectors = np.linalg.eigh(flat @ matvec(metric.G, centred).reshape(flat.shape).T)[1]
    vectors = vectors[:, ::-1][:, :rank]
    loading = flat.T @ vectors / np.sqrt(len(flat))
    return loading.reshape(*centred.shape[1:], vectors.shape[1]), vectors


def fit_moments(blocks: Blocks, metric: Metric, settings: Settings, num_iters: int) -> Moments:
    """Start from the principal axes of MAP transforms, and run EM."""
    prior = metric.prior(_FIRST_PRIOR)
    first = blocks.sample(_MOST_IN_MEMORY)
    prior = metric.prior(_FIRST_PRIOR, prior.given(first.total()).mean)
    sums, transforms = PosteriorSums.like(prior), []
    for stats in first:
        joint = prior.jointly_given(stats)
        sums.add(joint)
        transforms.append(joint.posterior.mean)
    loading, _ = _principal_axes(np.array(transforms), metric, settings.rank)
    moments = sums.moments()
    moments = Moments(moments.mean, moments.row_covariance, loading)
    for _ in range(num_iters):
        prior = moments.prior(metric, settings.rank, settings.shrinkage)
        sums = PosteriorSums.like(prior)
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
            each.add_prior(single, _POOLED_BLOCKS)
        return sums

    def maximise(sums: list[PosteriorSums]) -> TransformMixture:
        counts = np.array([each.count for each in sums]) - _POOLED_BLOCKS + 1
        components = tuple(settings.prior(each.moments(), metric) for each in sums)
        return TransformMixture(components, np.log(counts / counts.sum()))

    first = blocks.sample(_MOST_IN_MEMORY)
    _, places = _principal_axes(np.array([single.given(s).mean for s in first]), metric, 1)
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
