"""Gaussian distributions over transforms. A prior and a posterior are one type."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.transforms.algebra import invert, matvec
from kaldi_bayes.transforms.statistics import TransformStats, log_det_gradient

# The precision of an entry that a diagonal, block or bias transform holds fixed. No data moves it,
# so one set of formulas serves every structure.
PINNED = 1e14

_MAX_ASCENTS = 200
_CONVERGED = 5e-3  # The search for a constrained mode ends when under this much is left to gain.


@dataclass(frozen=True)
class TransformGaussian:
    """`W = mean + loading @ z + row noise`, with one `z ~ N(0, I)` for all rows and classes.

    At rank 0 the rows are independent, as in Yu and Gales, eq. 34.
    """

    mean: Floats  # (classes, dim, dim + 1)
    precision: Floats  # (classes, dim, dim + 1, dim + 1), of the row noise
    loading: Floats  # (classes, dim, dim + 1, rank)
    known_inverse: tuple[Floats, float] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of_rows(cls, mean: Floats, precision: Floats) -> "TransformGaussian":
        """Return the distribution with independent rows."""
        return cls(mean, precision, np.zeros((*mean.shape, 0)))

    @property
    def rank(self) -> int:
        """The dimension of the shared factor."""
        return int(self.loading.shape[-1])

    @cached_property
    def _inverse(self) -> tuple[Floats, float]:
        return self.known_inverse or invert(self.precision)

    @property
    def noise_covariance(self) -> Floats:
        """The covariance of each row, given z."""
        return self._inverse[0]

    @cached_property
    def row_covariance(self) -> Floats:
        """The covariance of each row, with z integrated out."""
        return self.noise_covariance + self.loading @ self.loading.swapaxes(-1, -2)

    @cached_property
    def coupling(self) -> Floats:
        """`precision @ loading`, which ties each row to z in the joint precision."""
        return self.precision @ self.loading

    @cached_property
    def _single(self) -> tuple[Floats, Floats]:
        return self.precision.astype(np.float32), self.coupling.astype(np.float32)

    @cached_property
    def factor_precision(self) -> Floats:
        """The (rank, rank) precision of z, given W."""
        return np.eye(self.rank) + self._flat(self.loading).T @ self._flat(self.coupling)

    @cached_property
    def _factor_inverse(self) -> tuple[Floats, float]:
        return np.linalg.inv(self.factor_precision), np.linalg.slogdet(self.factor_precision)[1]

    @property
    def log_det_precision(self) -> float:
        """The log-determinant of the precision of all of W."""
        return self._inverse[1] - self._factor_inverse[1]

    def _flat(self, columns: Floats) -> Floats:
        return columns.reshape(self.mean.size, self.rank)

    def covariance_times(self, direction: Floats) -> Floats:
        """Multiply an array of W's shape by the covariance of all of W."""
        loading = self._flat(self.loading)
        shared = loading @ (direction.ravel().astype(loading.dtype) @ loading)
        return matvec(self.noise_covariance, direction) + shared.reshape(direction.shape)

    def precision_times(self, direction: Floats) -> Floats:
        """Multiply an array of W's shape by the precision of all of W (Woodbury's identity)."""
        coupling = self._flat(self.coupling)
        shared = coupling @ (self._factor_inverse[0] @ (direction.ravel() @ coupling))
        return matvec(self.precision, direction) - shared.reshape(direction.shape)

    def log_density(self, transform: Floats) -> float:
        """Return `log p(W) - log p(mean)`."""
        change = transform - self.mean
        return -float(np.vdot(change, self.precision_times(change))) / 2

    def divergence_from(self, prior: "TransformGaussian") -> float:
        """Return KL(self || prior) (Yu and Gales, eq. 40, for any two ranks)."""
        coupling = prior._flat(prior.coupling)
        overlap = coupling.T @ self._flat(self.loading)
        spread = coupling.T @ prior._flat(self.noise_covariance @ prior.coupling)
        trace = np.vdot(prior.precision, self.row_covariance) - np.vdot(
            prior._factor_inverse[0], spread + overlap @ overlap.T
        )
        log_dets = self.log_det_precision - prior.log_det_precision
        return float(trace - self.mean.size + log_dets) / 2 - prior.log_density(self.mean)

    def given(self, stats: TransformStats, start: "Start" = None) -> "TransformGaussian":
        """Return the posterior after seeing `stats` (Yu and Gales, eqs. 37 and 39).

        For a constrained transform it is Laplace's approximation about the mode, which is sought
        from `start`, or else from the mean. The best start is the posterior after much the same
        statistics, whose covariance then guides the search.
        """
        return self.jointly_given(stats, start).posterior

    def jointly_given(self, stats: TransformStats, start: "Start" = None) -> "JointPosterior":
        """Do as `given` does, and keep the posterior of z too."""
        if not stats.constrained:
            return self.condition(stats)
        if isinstance(start, TransformGaussian):
            guess, start = start, start.mean
        else:
            start = self.mean if start is None else start
            guess = self.condition(stats.linearised(start)).posterior
        return self.condition(stats.linearised(self.mode(stats, start, guess)))

    def log_evidence(self, stats: TransformStats, posterior: "TransformGaussian") -> float:
        """Return the log of the mean of `exp(stats.gain(W))`, given `posterior = given(stats)`."""
        log_dets = self.log_det_precision - posterior.log_det_precision
        return stats.gain(posterior.mean) + self.log_density(posterior.mean) + log_dets / 2

    def condition(self, stats: TransformStats) -> "JointPosterior":
        """Return the posterior of W and z after quadratic statistics: rows first, and then z."""
        dtype = stats.G.dtype
        precision, coupling = (
            self._single if dtype == np.float32 else (self.precision, self.coupling)
        )
        precision = precision + stats.G
        covariance, log_det = invert(precision)
        pull = matvec(covariance, stats.k_at(self.mean))
        response = self._flat(covariance @ coupling)  # of each row's mean to z
        coupling = self._flat(coupling)
        factor_covariance = np.linalg.inv(self.factor_precision - coupling.T @ response)
        factor_mean = factor_covariance @ (pull.ravel() @ coupling)
        root = np.linalg.cholesky(factor_covariance)
        mean = self.mean + pull + (response @ factor_mean.astype(dtype)).reshape(pull.shape)
        loading = (response @ root.astype(dtype)).reshape(self.loading.shape)
        posterior = TransformGaussian(mean, precision, loading, (covariance, log_det))
        return JointPosterior(posterior, factor_mean, root)

    def mode(self, stats: TransformStats, start: Floats, guess: "TransformGaussian") -> Floats:
        """Maximise the posterior of a constrained transform, by conjugate gradients from `start`.

        The covariance of `guess`, a rough posterior, is the preconditioner.
        """
        transform, count = start, stats.count[:, None, None]
        quadratic_slope = stats.k_at(start) - self.precision_times(start - self.mean)
        direction, last_slope, last_size = np.zeros_like(start), np.zeros_like(start), np.inf
        for _ in range(_MAX_ASCENTS):
            jacobian_slope = log_det_gradient(transform)
            slope = quadratic_slope + count * jacobian_slope
            step = guess.covariance_times(slope)
            size = float(np.vdot(slope, step))
            if size < _CONVERGED:
                break
            direction = step + max(0.0, (size - np.vdot(last_slope, step)) / last_size) * direction
            if np.vdot(slope, direction) <= 0:
                direction = step
            last_slope, last_size = slope, size
            bend = matvec(stats.G, direction) + self.precision_times(direction)
            relative = direction @ jacobian_slope.swapaxes(1, 2)  # dA inv(A)
            rise, curvature = np.vdot(quadratic_slope, direction), np.vdot(direction, bend)
            length = _step_length(float(rise), float(curvature), relative, stats.count)
            transform = transform + length * direction
            quadratic_slope = quadratic_slope - length * bend
        return transform


Start = Floats | TransformGaussian | None  # of the search for a constrained mode


def _step_length(slope: float, curvature: float, relative: Floats, count: Floats) -> float:
    """Return an `a` that raises `a slope - a^2 curvature / 2 + count log det(I + a relative)`."""
    rise = slope + count @ np.trace(relative, axis1=1, axis2=2)
    bend = curvature + count @ (relative * relative.swapaxes(1, 2)).sum((1, 2))
    length = float(rise / max(bend, curvature / 10))
    if bend > curvature / 10 and length * np.linalg.norm(relative) < 0.25:
        return length  # So short a step is safe: the determinant is near its quadratic model.
    for _ in range(30):
        sign, log_det = np.linalg.slogdet(np.eye(relative.shape[1]) + length * relative)
        if np.all(sign > 0) and length * (slope - length * curvature / 2) + count @ log_det > 0:
            return length
        length /= 2
    return 0.0


@dataclass(frozen=True)
class JointPosterior:
    """The posterior of W with that of z: `z = factor_mean + factor_root @ u`, for W's factor u."""

    posterior: TransformGaussian
    factor_mean: Floats  # (rank,)
    factor_root: Floats  # (rank, rank)
