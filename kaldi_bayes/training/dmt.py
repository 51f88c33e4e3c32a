"""Estimate discriminative mapping transforms (Raut and Gales, eq. 12)."""

from dataclasses import fields

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.kernels.products import outer_products
from kaldi_bayes.training.block_model import BlockModel, chunks
from kaldi_bayes.training.criteria import Contrast
from kaldi_bayes.transforms.algebra import identity_transform, matvec, unpack
from kaldi_bayes.transforms.discriminative import weak_sense
from kaldi_bayes.transforms.regression import RegressionClasses
from kaldi_bayes.transforms.statistics import Regression

_WAITING = 50_000  # Items that are held back, so that each class's G is touched seldom.


def tie_classes(tree: RegressionClasses, occupancies: Floats, min_count: float) -> Ints:
    """Return each Gaussian's transform, numbered from 0, after backing off by occupancy.

    A node gets a transform if the classes under it that still lack one have `min_count` frames. The
    root takes the rest. So every frame trains exactly the transform that it is scored with.
    """
    unclaimed = np.bincount(tree.classes, occupancies, len(tree.parents))
    usable = np.ones(len(tree.parents), bool)
    for node, parent in enumerate(tree.parents[:-1]):
        if unclaimed[node] < min_count:
            usable[node] = False
            unclaimed[parent] += unclaimed[node]
    return np.unique(tree.back_off(usable)[tree.classes], return_inverse=True)[1]


def grow_classes(
    gaussians: Gaussians, is_silence: Bools, occupancies: Floats, leaves: int, min_count: float
) -> Ints:
    """Grow a regression tree, and return each Gaussian's transform."""
    tree = RegressionClasses.grow(gaussians, leaves, is_silence, occupancies)
    return tie_classes(tree, occupancies, min_count)


class DmtSums:
    """The weak-sense auxiliary function of all speakers, with each G packed."""

    def __init__(self, num_classes: int, dim: int) -> None:
        self._G = np.zeros((num_classes, dim, (dim + 1) * (dim + 2) // 2))
        self._k, self._count = np.zeros((num_classes, dim, dim + 1)), np.zeros(num_classes)
        self._waiting: list[Regression] = []

    def add(
        self, model: BlockModel, contrast: Contrast, smoothing: float, ml_weight: float
    ) -> None:
        """Add a block. The DMT acts on that block's adapted means (eq. 11)."""
        assert model.dmt is not None
        rows = contrast.rows if ml_weight else _contested(contrast)
        inputs = model.means(rows)
        self._waiting.append(
            weak_sense(
                model.family.gaussians,
                model.dmt.classes,
                rows,
                contrast.moments(rows, ml_weight),
                smoothing * contrast.denominator.counts[rows],
                (inputs, model.dmt.map_means(inputs, rows)),
            )
        )
        if sum(len(each.counts) for each in self._waiting) > _WAITING:
            self._flush()

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        names = (entry.name for entry in fields(Regression))
        items = Regression(*(np.concatenate([getattr(x, n) for x in waiting]) for n in names))
        for c in np.unique(items.classes):
            members = np.flatnonzero(items.classes == c)
            for own in (members[chunk] for chunk in chunks(len(members))):
                self._G[c] += items.precisions[own].T @ outer_products(items.xi[own])
                self._k[c] += items.residuals[own].T @ items.xi[own]
        self._count += np.bincount(items.classes, items.counts, len(self._count))

    def arrays(self) -> dict[str, Floats]:
        """Return the packed G, the k centred on the identity, and the count of each class."""
        self._flush()
        return {"G": self._G, "k": self._k, "count": self._count}


def _contested(contrast: Contrast) -> Ints:
    return np.flatnonzero(contrast.numerator.counts + contrast.denominator.counts)


def maximise(current: Floats, G: Floats, k: Floats, count: Floats, tau: float) -> Floats:
    """Return each class's next transform, which `tau` frames hold to its `current` one.

    They are average frames of all classes, so the step is bounded even where a class is narrow.
    """
    transforms, identity = current.copy(), identity_transform(1, k.shape[1])[0]
    if not count.sum() > 0:
        return transforms
    prior = tau * unpack(G.sum(0)) / count.sum()
    prior += 1e-6 * prior * np.eye(k.shape[2])
    for c, transform in enumerate(transforms):
        own = unpack(G[c])
        slope = k[c] - matvec(own, transform - identity)
        transform += np.linalg.solve(own + prior, slope[..., None])[..., 0]
    return transforms
