"""What predicts a step's means from the last step's (Watanabe and Nakamura, eq. 7)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.io.container import Arrays
from kaldi_bayes.transforms.algebra import extend, identity_transform
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.regression import RegressionClasses
from kaldi_bayes.transforms.space import free_entries
from kaldi_bayes.transforms.statistics import TransformStats

_LEAST_COUNT = 1e-3  # A Gaussian with fewer frames than this is left out of a transform's sums.


@dataclass(frozen=True)
class Prediction:
    """`A mu + nu` for every Gaussian."""

    means: Floats  # (gaussians, dim)
    matrices: list[tuple[Ints, Floats]] = field(default_factory=list)  # Gaussians whose A is not I
    known: Arrays = field(default_factory=dict)  # what the predictor carries to the next step


class Predictor(Protocol):
    """A way to estimate A and nu."""

    @property
    def identity(self) -> dict[str, Any]:
        """Its part of `State.identity`."""

    def start(self) -> Arrays:
        """Return what it carries before any speech."""

    def predict(self, known: Arrays, stats: ModelStats) -> Prediction:
        """Move `known["means"]` towards one step's statistics."""


def _transform_stats(family: Mllr, stats: ModelStats) -> TransformStats:
    used = np.flatnonzero(stats.counts > _LEAST_COUNT)
    regression = family.regression_of_sums(used, stats.counts[used], stats.sums[used])
    return regression.statistics(family.num_classes, False)


class Stay:
    """The means stay where they are, as in plain MAP."""

    @property
    def identity(self) -> dict[str, Any]:
        """See `Predictor.identity`."""
        return {}

    def start(self) -> Arrays:
        """See `Predictor.start`."""
        return {}

    def predict(self, known: Arrays, stats: ModelStats) -> Prediction:
        """See `Predictor.predict`."""
        return Prediction(known["means"])


class TreeBias(Stay):
    """The ML bias of each class's nearest node that has enough frames in this step."""

    def __init__(self, gaussians: Gaussians, num_classes: int, min_count: float) -> None:
        self._gaussians, self._min_count = gaussians, min_count
        self._tree = RegressionClasses.grow(gaussians, num_classes)

    def predict(self, known: Arrays, stats: ModelStats) -> Prediction:
        """See `Predictor.predict`."""
        tree, inv_vars, means = self._tree, self._gaussians.inv_vars, known["means"]
        seen = np.flatnonzero(stats.counts)
        members = (tree.classes[seen] == np.arange(tree.num_classes)[:, None]).astype(np.float64)
        counts = stats.counts[seen, None]
        frames = tree.pool(members @ stats.counts[seen])
        precisions = tree.pool(members @ (counts * inv_vars[seen]))
        pulls = tree.pool(members @ ((stats.sums[seen] - counts * means[seen]) * inv_vars[seen]))
        nodes = tree.back_off((frames > 0) & (frames >= self._min_count / (means.shape[1] + 1)))
        biases = np.zeros((tree.num_classes, means.shape[1]))
        biases[nodes >= 0] = pulls[nodes[nodes >= 0]] / precisions[nodes[nodes >= 0]]
        return Prediction(means + biases[tree.classes])


class TreeMllr(TreeBias):
    """The same for a full transform. A class that no node can serve stays where it is."""

    def predict(self, known: Arrays, stats: ModelStats) -> Prediction:
        """See `Predictor.predict`."""
        means, matrices = known["means"].copy(), []
        if stats.counts.sum() >= self._min_count:
            for members, transform in self._transforms(known["means"], stats):
                means[members] = extend(means[members]) @ transform.T
                matrices.append((members, transform[:, :-1]))
        return Prediction(means, matrices)

    def _transforms(self, means: Floats, stats: ModelStats) -> Iterator[tuple[Ints, Floats]]:
        tree, free = self._tree, free_entries("full", means.shape[1])
        family = Mllr(self._gaussians.with_means(means), tree.classes, tree.num_classes)
        leaves = _transform_stats(family, stats)
        G, k, count = (tree.pool(each) for each in (leaves.G, leaves.k, leaves.count))
        usable, transforms = (count > 0) & (count >= self._min_count), dict[int, Floats]()
        while waiting := set(tree.back_off(usable).tolist()) - {-1, *transforms}:
            for node in waiting:
                own = TransformStats(G[node, None], k[node, None], count[node, None])
                flat, (backed_off,) = flat_prior(own, free, 0.0)
                if backed_off:
                    usable[node] = False
                else:
                    transforms[node] = flat.given(own).mean[0]
        nodes = tree.back_off(usable)[tree.classes]
        for node, transform in transforms.items():
            yield np.flatnonzero(nodes == node), transform


class BayesianTransform:
    """Each mean moves as far as the posterior mean of `W xi` does, with xi its initial value.

    The posterior is given all steps so far, so one utterance is enough for a step. A is I, and nu
    differs between Gaussians.
    """

    def __init__(
        self, gaussians: Gaussians, prior: Prior, weight: float, forgetting: float
    ) -> None:
        self._prior, self._weight, self._forgetting = prior, weight, forgetting
        self._family = Mllr(gaussians, prior.space.tree.classes, prior.space.tree.num_classes)

    @property
    def identity(self) -> dict[str, Any]:
        """See `Predictor.identity`."""
        return {"form of transform": self._prior.space.fingerprint}

    def start(self) -> Arrays:
        """See `Predictor.start`."""
        size = self._prior.space.shape[:2]
        return _carried(TransformStats.zeros(*size), identity_transform(*size))

    def predict(self, known: Arrays, stats: ModelStats) -> Prediction:
        """See `Predictor.predict`."""
        past = TransformStats(known["G"], known["k"], known["count"])
        total = past * self._forgetting + _transform_stats(self._family, stats) * self._weight
        transform = self._prior.distribution.given(total).mean
        shifts = self._family.adapt(transform - known["transform"]).means
        return Prediction(known["means"] + shifts, known=_carried(total, transform))


def _carried(stats: TransformStats, transform: Floats) -> Arrays:
    return {"G": stats.G, "k": stats.k, "count": stats.count, "transform": transform}
