"""The conjugate posteriors of a Gaussian's mean and precision (Huo and Lee, section III-B)."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError


@dataclass(frozen=True)
class NormalGamma:
    """A distribution over diagonal Gaussians (eq. 52). Each field is (gaussians, dim).

    It holds `2 alpha - 1` and `2 beta`: a count of frames and their scatter. Forgetting (eq. 11)
    and refreshing (eqs. 48, 63 and 64) then multiply `tau`, `frames` and `scatter` alike.
    """

    tau: Floats
    mu: Floats
    frames: Floats
    scatter: Floats

    def scaled(self, weight: float) -> "NormalGamma":
        """Return the density raised to the power `weight`, which keeps its mode."""
        return NormalGamma(self.tau * weight, self.mu, self.frames * weight, self.scatter * weight)

    def given(self, counts: Floats, sums: Floats, squares: Floats) -> "NormalGamma":
        """Return the posterior after (gaussians,) counts and their moments (eqs. 53 to 56)."""
        tau, centred = self.tau + counts[:, None], sums - counts[:, None] * self.mu
        shift = centred / tau
        scatter = np.maximum(squares - self.mu * (sums + centred) - shift * centred, 0)
        return NormalGamma(
            tau, self.mu + shift, self.frames + counts[:, None], self.scatter + scatter
        )

    @property
    def variances(self) -> Floats:
        """The variances at the mode (eq. 60). The means there are `mu` (eq. 59)."""
        return self.scatter / self.frames


def _real(value: ArrayLike, name: str) -> Floats:
    """Return a float64 copy of a caller's numbers, or raise InputError."""
    with suppress(ValueError, TypeError):
        return np.asarray(value).astype(np.float64, casting="same_kind")
    raise InputError(f"{name} must hold real numbers, not {value!r:.80}")


def _one_real(value: float, name: str) -> float:
    if (array := _real(value, name)).ndim:
        raise InputError(f"{name} must be one number, not {value!r:.80}")
    return float(array)


@dataclass(frozen=True, eq=False)
class NormalWishart:
    """A distribution over one full-covariance Gaussian, in the symbols of Huo and Lee's eq. 8.

    Args:
        tau: The frames that the mean is worth; positive.
        mu: The (dim,) mean at the mode.
        alpha: The degrees of freedom; above dim - 1.
        u: The (dim, dim) scatter matrix; positive definite.
    """

    tau: float
    mu: Floats
    alpha: float
    u: Floats

    def __post_init__(self) -> None:
        mu, u = _real(self.mu, "mu"), _real(self.u, "u")
        tau, alpha = (_one_real(getattr(self, name), name) for name in ("tau", "alpha"))
        vars(self).update(tau=tau, mu=mu, alpha=alpha, u=u)
        if mu.ndim != 1 or not mu.size or u.shape != (mu.size, mu.size):
            raise InputError(f"mu must be (dim,) and u (dim, dim), not {mu.shape} and {u.shape}")
        if not (0 < self.tau < np.inf and mu.size - 1 < self.alpha < np.inf):
            raise InputError(f"tau must be positive, and alpha above {mu.size - 1}")
        finite = np.isfinite(mu).all() and np.isfinite(u).all()
        if not (finite and np.allclose(u, u.T) and np.linalg.eigvalsh(u)[0] > 0):
            raise InputError("mu must be finite, and u symmetric and positive definite")

    def given(
        self, frames: ArrayLike, weights: ArrayLike | None = None, forgetting: float = 1.0
    ) -> "NormalWishart":
        """Return the posterior after (n, dim) frames with (n,) occupancies (eqs. 16 to 19).

        With no frames, `forgetting` is the refreshing of eqs. 48 to 51.
        """
        x, dim = _real(frames, "frames"), len(self.mu)
        x = x if x.size else x.reshape(0, dim)
        zeta = np.ones(x.shape[:1]) if weights is None else _real(weights, "weights")
        if x.shape[1:] != (dim,) or zeta.shape != x.shape[:1]:
            raise InputError(
                f"expected (n, {dim}) frames and (n,) weights, not {x.shape}, {zeta.shape}"
            )
        if not (np.isfinite(x).all() and np.isfinite(zeta).all() and np.all(zeta >= 0)):
            raise InputError("frames and weights must be finite, and no weight negative")
        if not 0 < _one_real(forgetting, "forgetting") <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, not {forgetting}")
        kept, count = forgetting * self.tau, float(zeta.sum())
        shift = zeta @ (x - self.mu) / (kept + count)
        errors = x - self.mu - shift
        u = forgetting * self.u + kept * np.outer(shift, shift) + (errors.T * zeta) @ errors
        alpha = forgetting * (self.alpha - dim) + dim + count
        return NormalWishart(kept + count, self.mu + shift, alpha, u)

    def mode(self) -> tuple[Floats, Floats]:
        """Return the MAP mean and covariance (eqs. 29 and 30)."""
        if self.alpha <= len(self.mu):
            raise InputError(f"there is no mode until alpha is above {len(self.mu)}")
        return self.mu.copy(), self.u / (self.alpha - len(self.mu))
