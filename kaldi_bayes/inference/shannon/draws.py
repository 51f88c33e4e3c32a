"""Drawing mean transforms from a prior or a posterior (Shannon, section 5.3.3 and appendix A)."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference import lanes
from kaldi_bayes.kernels import draws as kernels
from kaldi_bayes.kernels.cholesky import BLOCK, add_gram, factorise
from kaldi_bayes.kernels.simd import LANES
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.statistics import Regression


@dataclass(frozen=True)
class Draw:
    """A transform, with the value of the prior's shared factor that goes with it."""

    transform: Floats  # (classes, dim, dim + 1)
    offsets: Floats  # from the prior's mean, in lanes: (blocks, size, 16)
    z: Floats  # (rank,)


@dataclass(frozen=True)
class Factored:
    """A Gaussian over W and z, as an invertible linear map from standard normal noise.

    The map is made of Cholesky factors, so two posteriors that have much the same statistics take
    the same noise to much the same transform.
    """

    origin: Floats  # the prior's mean
    factors: Floats  # of the rows' precisions: see `kernels.draws`
    z_mean: Floats
    z_factor: Floats  # of z's precision
    z_root: Floats  # the inverse of that factor's transpose
    log_volume: float  # the log-determinant of the map

    @property
    def size(self) -> int:
        """The length of the noise. Some of it is padding, which no transform depends on."""
        return int(self.factors[:, 0].size + len(self.z_mean))

    def colour(self, noise: Floats) -> Draw:
        """Return the draw that `noise` stands for. Zeros give the mean."""
        rank, (classes, _, _) = len(self.z_mean), self.origin.shape
        z = self.z_mean + self.z_root @ noise[:rank]
        offsets = noise[rank:].astype(np.float32).reshape(len(self.factors), -1, LANES)
        kernels.colour(self.factors, _after_one(z), offsets)
        rows = offsets.swapaxes(1, 2).reshape(classes, -1, offsets.shape[1])
        return Draw(self.origin + rows[tuple(map(slice, self.origin.shape))], offsets, z)

    def whiten(self, draw: Draw) -> Floats:
        """Return the noise that stands for `draw`."""
        noise = draw.offsets.copy()
        kernels.whiten(self.factors, _after_one(draw.z), noise)
        return np.concatenate([(draw.z - self.z_mean) @ self.z_factor, noise.ravel()])

    def log_density(self, draw: Draw) -> float:
        """Return the log-density, less a constant that a prior and its posteriors share."""
        noise = self.whiten(draw)
        return -float(noise @ noise) / 2 - self.log_volume

    def sample(self, rng: np.random.Generator) -> Draw:
        """Return a random draw."""
        return self.colour(rng.standard_normal(self.size, np.float32))


class FactoredPrior:
    """A prior, laid out so that the posterior after any data takes one pass of the kernels."""

    def __init__(self, prior: TransformGaussian) -> None:
        self.source = prior
        classes, dim, width = prior.mean.shape
        self._size = size = lanes.round_up(width, BLOCK)
        self._rows = lanes.round_up(dim, LANES)
        extra = lanes.round_up(1 + prior.rank, BLOCK)
        base = np.zeros((classes, self._rows, size + extra, size), np.float32)
        base[:, :, :size] = np.eye(size)
        base[:, :dim, :width, :width] = prior.precision
        base[:, :dim, size + 1 : size + 1 + prior.rank, :width] = prior.coupling.swapaxes(2, 3)
        self._base = np.moveaxis(base.reshape(-1, LANES, size + extra, size), 1, 3).copy()
        self._shift = (prior.mean - identity_transform(classes, dim)).swapaxes(1, 2)
        nothing = np.zeros((0, dim))
        self.unseen = self.given(
            Regression(np.zeros((0, width)), nothing, nothing, np.zeros(0), np.zeros(0, np.int64))
        )

    def draw_at(self, transform: Floats) -> Draw:
        """Return a given transform as a draw, with the likeliest z."""
        prior = self.source
        change = transform - prior.mean
        z = np.linalg.solve(prior.factor_precision, np.tensordot(change, prior.coupling, 3))
        rows = np.zeros((len(change), self._rows, self._size), np.float32)
        rows[tuple(map(slice, change.shape))] = change
        return Draw(transform, rows.reshape(-1, LANES, self._size).swapaxes(1, 2).copy(), z)

    def given(self, data: Regression) -> Factored:
        """Return the posterior (Shannon, eq. 3.9), with the rows integrated out to give z's."""
        prior, size, vectors = self.source, self._size, self._rows // LANES
        classes, dim, width = prior.mean.shape
        factors, work = lanes.zeros(*self._base.shape), lanes.zeros(*self._base.shape[1:])
        gram, log_det = np.zeros((len(work) - size,) * 2), 0.0
        for c in range(classes):
            own = np.flatnonzero(data.classes == c)
            vectors_in, weights = data.xi[own], data.precisions[own]
            xi, precisions = lanes.padded(vectors_in, BLOCK), lanes.padded(weights, LANES)
            k = np.zeros((size, self._rows))
            residuals = data.residuals[own] - weights * (vectors_in @ self._shift[c])
            k[:width, :dim] = vectors_in.T @ residuals
            scratch = lanes.zeros(len(own), BLOCK, LANES)
            for block, lane in enumerate(range(0, self._rows, LANES), c * vectors):
                work[:] = self._base[block]
                work[size] = k[:, lane : lane + LANES]
                log_det += factorise(work, xi, precisions, lane, len(own), factors[block], scratch)
                add_gram(factors[block], gram)
        shared = slice(1, 1 + prior.rank)
        z_factor = np.linalg.cholesky(prior.factor_precision - gram[shared, shared])
        z_root = np.linalg.inv(z_factor).T
        z_mean = z_root @ (gram[shared, 0] @ z_root)
        log_volume = -log_det / 2 - float(np.log(z_factor.diagonal()).sum())
        return Factored(prior.mean, factors, z_mean, z_factor, z_root, log_volume)


def _after_one(z: Floats) -> Floats:
    weights = np.ones(1 + len(z), np.float32)
    weights[1:] = z
    return weights
