"""Regression classes: which Gaussians share a transform."""

import heapq
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians


@dataclass(frozen=True)
class RegressionClasses:
    """A binary tree over the Gaussians, numbered as Kaldi's: leaves first, the root last.

    The leaves are the regression classes. A parent's number is above its children's, and the root
    is its own parent.
    """

    classes: Ints  # (gaussians,)
    parents: Ints  # (2 * classes - 1,)

    @property
    def num_classes(self) -> int:
        """The number of leaves."""
        return (len(self.parents) + 1) // 2

    @classmethod
    def grow(
        cls,
        gaussians: Gaussians,
        max_classes: int,
        is_silence: Bools | None = None,
        occupancies: Floats | None = None,
    ) -> "RegressionClasses":
        """Part speech from silence, then go on halving the class whose means are most spread out.

        `is_silence` and `occupancies` have an entry for each Gaussian. One class is a global
        transform, and two are speech (0) and silence (1).
        """
        weights = np.exp(gaussians.log_weights) if occupancies is None else occupancies
        weights = weights + 1e-6 * (weights.mean() or 1.0)
        points = gaussians.means * np.sqrt(np.average(gaussians.inv_vars, 0, weights))
        members, parents = [np.arange(len(gaussians))], [0]
        waiting = [(0.0, 0)]
        while waiting and len(members) < 2 * max_classes - 1:
            _, node = heapq.heappop(waiting)
            own = members[node]
            if node == 0 and is_silence is not None and is_silence.any() and not is_silence.all():
                side = is_silence
            else:
                side = _halve(points[own], weights[own])
            if side.all() or not side.any():
                continue
            for half in (own[~side], own[side]):
                heapq.heappush(waiting, (-_spread(points[half], weights[half]), len(members)))
                members.append(half)
                parents.append(node)
        inner = sorted(set(parents[1:]), reverse=True)
        leaves = sorted(set(range(len(members))) - set(inner))
        number = np.argsort(leaves + inner)
        classes = np.empty(len(gaussians), np.int64)
        for leaf in leaves:
            classes[members[leaf]] = number[leaf]
        return cls(classes, number[np.array(parents)[leaves + inner]])

    def pool(self, by_class: Floats) -> Floats:
        """Return, for every node, the sum of `by_class` over the leaves below it."""
        by_node = np.zeros((len(self.parents), *by_class.shape[1:]))
        by_node[: self.num_classes] = by_class
        for node, parent in enumerate(self.parents[:-1]):
            by_node[parent] += by_node[node]
        return by_node

    def back_off(self, usable: Bools) -> Ints:
        """Return each class's nearest node that is `usable`, itself included, or -1 if none is."""
        chosen = np.where(usable, np.arange(len(self.parents)), -1)
        for node in range(len(self.parents) - 2, -1, -1):
            if chosen[node] < 0:
                chosen[node] = chosen[self.parents[node]]
        return chosen[: self.num_classes]


def _spread(points: Floats, weights: Floats) -> float:
    return float(weights @ ((points - np.average(points, 0, weights)) ** 2).sum(1))


def _halve(points: Floats, weights: Floats) -> Bools:
    """Two-means clustering, started from a cut across the principal axis."""
    centred = points - np.average(points, 0, weights)
    axis = np.linalg.eigh((centred.T * weights) @ centred)[1][:, -1]
    side: Bools = centred @ (axis * np.sign(axis[np.abs(axis).argmax()])) > 0
    for _ in range(20):
        if side.all() or not side.any():
            break
        near, far = (np.average(centred[s], 0, weights[s]) for s in (side, ~side))
        side, before = (centred - (near + far) / 2) @ (near - far) > 0, side
        if np.array_equal(side, before):
            break
    return side


def regression_tree(tree: RegressionClasses, gaussians: Gaussians) -> io.RegressionTree:
    """Return the classes as Kaldi's programs take them."""
    within = np.arange(len(gaussians)) - gaussians.offsets[gaussians.pdfs]
    pairs = np.stack([gaussians.pdfs, within], 1).astype(np.int32)
    members = tuple(pairs[tree.classes == c] for c in range(tree.num_classes))
    return io.RegressionTree(len(tree.parents), tree.parents.astype(np.int32), members)
