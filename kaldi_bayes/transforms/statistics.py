"""The sufficient statistics of a linear transform."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.products import outer_products
from kaldi_bayes.transforms.algebra import identity_transform, matvec, unpack

_CHUNK = 512  # Outer products of this many vectors stay in the processor's cache.


@dataclass(frozen=True)
class TransformStats:
    """G and k for each class and row (Yu and Gales, eqs. 35 and 36), with k centred on identity.

    With `x` a row's difference from the identity's, a transform raises the expected log-likelihood
    by the sum over rows of `k'x - x'Gx / 2`. A constrained transform adds `count * log|det A|`.

    One utterance's G may be float32, and then its posterior is worked out in float32. Sums are not.
    """

    G: Floats  # (classes, dim, dim + 1, dim + 1)
    k: Floats  # (classes, dim, dim + 1)
    count: Floats  # (classes,)
    constrained: bool = False

    @classmethod
    def zeros(cls, num_classes: int, dim: int, constrained: bool = False) -> "TransformStats":
        """Return the statistics of no data."""
        k = np.zeros((num_classes, dim, dim + 1))
        return cls(np.zeros((*k.shape, dim + 1)), k, np.zeros(num_classes), constrained)

    def __add__(self, other: "TransformStats") -> "TransformStats":
        if self.constrained != other.constrained or self.k.shape != other.k.shape:
            raise ValueError("these statistics are for different kinds of transform")
        G = np.add(self.G, other.G, dtype=np.float64)
        return TransformStats(G, self.k + other.k, self.count + other.count, self.constrained)

    def __sub__(self, other: "TransformStats") -> "TransformStats":
        return self + other * -1.0

    def __mul__(self, weight: float) -> "TransformStats":
        G, k, count = self.G * weight, self.k * weight, self.count * weight
        return TransformStats(G, k, count, self.constrained)

    def k_at(self, transform: Floats) -> Floats:
        """Return k centred on `transform`: the gradient of the quadratic part there."""
        return self.k - matvec(self.G, transform - identity_transform(*self.k.shape[:2]))

    def gain(self, transform: Floats) -> float:
        """Return the expected log-likelihood under `transform`, less that under the identity."""
        change = transform - identity_transform(*self.k.shape[:2])
        gain = np.vdot(change, self.k - matvec(self.G, change) / 2)
        if self.constrained:
            gain += self.count @ np.linalg.slogdet(transform[..., :-1])[1]
        return float(gain)

    def linearised(self, transform: Floats) -> "TransformStats":
        """Return quadratic statistics that have this gradient at `transform`.

        The Jacobian adds its curvature within each row. Its coupling between rows is left out.
        """
        if not self.constrained:
            return self
        slope = log_det_gradient(transform)
        counted = self.count[:, None, None] * slope
        change = transform - identity_transform(*self.k.shape[:2])
        k = self.k + counted * (1 + (slope * change).sum(-1, keepdims=True))
        G = counted.astype(self.G.dtype)[..., None] * slope.astype(self.G.dtype)[..., None, :]
        G += self.G
        return TransformStats(G, k, self.count)


Statistics = tuple[TransformStats, ...]  # one for each stream; empty for no speech


def add_statistics(total: Statistics, more: Statistics) -> Statistics:
    """Add each stream's statistics to a total, which may still be empty."""
    return tuple(a + b for a, b in zip(total, more, strict=True)) if total else more


def log_det_gradient(transform: Floats) -> Floats:
    """Return the gradient of `log|det A|` with respect to each (dim, dim + 1) transform."""
    gradient = np.zeros_like(transform)
    gradient[..., :-1] = np.linalg.inv(transform[..., :-1]).swapaxes(-1, -2)
    return gradient


@dataclass(frozen=True)
class Regression:
    """Adaptation data as weighted least squares, which both kinds of transform come to.

    An item is a Gaussian for MLLR and a frame for fMLLR. Row d of its class's transform gains
    `precisions[d] * xi xi'` in G, and `residuals[d] * xi` in k.
    """

    xi: Floats  # (items, dim + 1)
    precisions: Floats  # (items, dim)
    residuals: Floats  # (items, dim)
    counts: Floats  # (items,)
    classes: Ints  # (items,)

    def scaled(self, weight: float) -> "Regression":
        """Return the problem with every item counted `weight` times."""
        parts = self.precisions * weight, self.residuals * weight, self.counts * weight
        return Regression(self.xi, *parts, self.classes)

    def statistics(
        self, num_classes: int, constrained: bool, dtype: type[np.floating] = np.float64
    ) -> TransformStats:
        """Sum over the items. G is one matrix product for all rows, taken in `dtype`."""
        dim = self.precisions.shape[1]
        packed = np.zeros((num_classes, dim, (dim + 1) * (dim + 2) // 2), dtype)
        k = np.zeros((num_classes, dim, dim + 1))
        for c in np.unique(self.classes):
            members = np.flatnonzero(self.classes == c)
            for start in range(0, len(members), _CHUNK):
                chunk = members[start : start + _CHUNK]
                xi = self.xi[chunk]
                packed[c] += self.precisions[chunk].T.astype(dtype) @ outer_products(
                    xi.astype(dtype)
                )
                k[c] += self.residuals[chunk].T @ xi
        count = np.bincount(self.classes, self.counts, num_classes).astype(np.float64)
        return TransformStats(unpack(packed), k, count, constrained)
