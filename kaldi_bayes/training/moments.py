"""The moments of transforms over speakers, and the priors that can be made from them."""

from dataclasses import dataclass, fields

import numpy as np

from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.training.refinement import principal_axes
from kaldi_bayes.transforms.algebra import identity_transform, invert
from kaldi_bayes.transforms.distribution import JointPosterior, TransformGaussian
from kaldi_bayes.transforms.space import with_fixed
from kaldi_bayes.transforms.statistics import TransformStats


@dataclass(frozen=True)
class Metric:
    """E[xi xi' / variance] for each class and row: the G of an average frame.

    A change x to a row costs `x'Gx / 2` a frame, so this measures transforms in the same units
    whatever the scale of the features.
    """

    G: Floats  # (classes, dim, dim + 1, dim + 1), with the identity at fixed entries
    free: Bools

    @classmethod
    def of(cls, total: TransformStats, free: Bools) -> "Metric":
        """Average the statistics, with a little smoothing for a class that is rare or narrow."""
        pooled = total.G.sum(0) / total.count.sum()
        G = (total.G + pooled) / (total.count[:, None, None, None] + 1) + 1e-3 * pooled
        diagonal = np.diagonal(G, axis1=2, axis2=3)[..., None]
        ridge = 1e-3 * diagonal + 1e-9 * diagonal.mean(2, keepdims=True)
        return cls(with_fixed(G + ridge * np.eye(G.shape[-1]), free, 1.0), free)

    def prior(self, frames: float | Floats, mean: Floats | None = None) -> TransformGaussian:
        """Return the prior that is worth this many average frames, at `mean` or the identity."""
        mean = identity_transform(*self.G.shape[:2]) if mean is None else mean
        return TransformGaussian.of_rows(mean, with_fixed(frames * self.G, self.free))

    def shrink(self, covariance: Floats, share: float) -> Floats:
        """Move each row's covariance towards the multiple of `inv(G)` that has the same size."""
        covariance = with_fixed(covariance, self.free, 0.0)
        size = np.einsum("cdij,cdij->cd", covariance, self.G) / self.free.sum(1)
        target = np.maximum(size, 1e-9)[..., None, None] * invert(self.G)[0]
        return np.asarray((1 - share) * covariance + share * target)


@dataclass(frozen=True)
class Moments:
    """The mean of W, the whole covariance of each row, and the loading of a shared factor."""

    mean: Floats
    row_covariance: Floats
    loading: Floats

    def on_principal_axes(self, metric: Metric) -> "Moments":
        """Rotate the factor so that its dimensions come in order of size."""
        axes = principal_axes(self.loading, metric.G)
        return Moments(self.mean, self.row_covariance, self.loading @ axes)

    def prior(
        self, metric: Metric, rank: int, shrinkage: float, inflation: float = 1.0
    ) -> TransformGaussian:
        """Keep the first `rank` factors. The rest, times `inflation`, is row noise."""
        loading = self.loading[..., :rank] * metric.free[..., None]
        noise: Floats = self.row_covariance - loading @ loading.swapaxes(2, 3)
        noise = with_fixed(inflation * metric.shrink(noise, shrinkage), metric.free, 1.0)
        mean = np.where(metric.free, self.mean, identity_transform(*self.mean.shape[:2]))
        return TransformGaussian(mean, with_fixed(invert(noise)[0], metric.free), loading)


@dataclass
class PosteriorSums:
    """Sums over blocks of the posterior expectations that the M step needs."""

    count: Floats  # ()
    w: Floats  # (classes, dim, dim + 1)
    z: Floats  # (rank,)
    ww: Floats  # each row's second moment
    wz: Floats  # (classes, dim, dim + 1, rank)
    zz: Floats  # (rank, rank)

    @classmethod
    def like(cls, prior: TransformGaussian) -> "PosteriorSums":
        """Return empty sums."""
        w, z = prior.mean.shape, (prior.rank,)
        return cls(*(np.zeros(shape) for shape in ((), w, z, (*w, w[-1]), (*w, *z), (*z, *z))))

    def add(self, joint: JointPosterior, weight: float = 1.0) -> None:
        """Add one block's posterior."""
        w, z = joint.posterior.mean, joint.factor_mean
        w_parts = np.concatenate([w[..., None], joint.posterior.loading], -1)
        z_parts = np.concatenate([z[:, None], joint.factor_root], -1)
        ww = joint.posterior.noise_covariance + w_parts @ w_parts.swapaxes(2, 3)
        self._add(weight, w, z, ww, w_parts @ z_parts.T, z_parts @ z_parts.T)

    def add_imaginary(
        self, source: TransformGaussian, prior: TransformGaussian, weight: float
    ) -> None:
        """Add `weight` blocks whose transforms are drawn from `source`, and known exactly.

        Each one's z is what `prior` makes of its transform.
        """
        w, shape = source.mean, (source.mean.size, prior.rank)
        z_covariance = np.linalg.inv(prior.factor_precision)
        regression = prior.coupling @ z_covariance  # of z on W
        flat, loading = regression.reshape(shape), source.loading
        z = (w - prior.mean).ravel() @ flat
        overlap = loading.reshape(w.size, source.rank).T @ flat
        cross = source.noise_covariance @ regression + loading @ overlap
        ww = source.row_covariance + w[..., None] * w[..., None, :]
        zz = z_covariance + flat.T @ cross.reshape(shape) + np.outer(z, z)
        self._add(weight, w, z, ww, cross + w[..., None] * z, zz)

    def _add(self, weight: float, *terms: Floats) -> None:
        for entry, term in zip(fields(self), (np.ones(()), *terms), strict=True):
            getattr(self, entry.name)[...] += weight * term

    def moments(self) -> Moments:
        """Regress W on z, then rescale z to N(0, I), which speeds EM up (parameter expansion)."""
        w, z = self.w / self.count, self.z / self.count
        covariance = self.ww / self.count - w[..., None] * w[..., None, :]
        root = np.linalg.cholesky(self.zz / self.count - np.outer(z, z))
        loading = (self.wz / self.count - w[..., None] * z) @ np.linalg.inv(root).T
        return Moments(w, covariance, loading)
