"""Macroscopic time evolution of the means (Watanabe and Nakamura), and its baselines."""

from dataclasses import replace
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.io.container import Arrays
from kaldi_bayes.online.predictors import Prediction, Predictor
from kaldi_bayes.online.stepped import Learner
from kaldi_bayes.settings.online import MacroscopicOptions
from kaldi_bayes.transforms.algebra import invert, matvec, pack, unpack

_CHUNK = 256  # Full covariances are unpacked this many at a time.
_COPIES = 3  # of the covariances, at most: the last step's and two iterations'


class Serial(Learner):
    """A transform and then MAP, from the last step's means. A `tau` of infinity leaves MAP out."""

    def __init__(self, model: AcousticModel, predictor: Predictor, tau: float = np.inf) -> None:
        self.initial, self._predictor, self._tau = model, predictor, max(tau, 1e-10)

    @property
    def identity(self) -> dict[str, Any]:
        """See `Learner.identity`."""
        return self._predictor.identity

    def start(self) -> Arrays:
        """See `Learner.start`."""
        return {"means": self.initial.gaussians.means, **self._predictor.start()}

    def step(self, known: Arrays, stats: ModelStats) -> Arrays:
        """See `Learner.step`."""
        prediction, counts = self._predictor.predict(known, stats), stats.counts[:, None]
        residuals = stats.sums - counts * prediction.means
        return {"means": prediction.means + residuals / (self._tau + counts), **prediction.known}

    def model(self, known: Arrays) -> AcousticModel:
        """See `Learner.model`."""
        return replace(self.initial, gaussians=self.initial.gaussians.with_means(known["means"]))


class Macroscopic(Serial):
    """Eq. 11 with the diagonal of each Q, which is all of it while A is I. At first Q is 0."""

    def __init__(
        self, model: AcousticModel, predictor: Predictor, options: MacroscopicOptions
    ) -> None:
        super().__init__(model, predictor)
        self._options, self._inv_vars = options, model.gaussians.inv_vars
        self._noise = 1 / (options.u0 * self._inv_vars)  # the diagonal of U

    @property
    def identity(self) -> dict[str, Any]:
        """See `Learner.identity`."""
        options = self._options
        return {
            "predictor": options.predictor,
            "covariance": options.covariance,
            **super().identity,
        }

    def start(self) -> Arrays:
        """See `Learner.start`."""
        return {**super().start(), "Q": np.zeros_like(self._noise)}

    def step(self, known: Arrays, stats: ModelStats) -> Arrays:
        """See `Learner.step`. The gain times the residual is `Q inv(Sigma) (M - zeta mu)`."""
        prediction, seen = self._predictor.predict(known, stats), np.flatnonzero(stats.counts)
        means, counts = prediction.means.copy(), stats.counts[seen, None]
        pulls = (stats.sums[seen] - counts * means[seen]) * self._inv_vars[seen]
        Q = self._spread(known["Q"], prediction)
        means[seen] += self._correct(Q, seen, counts * self._inv_vars[seen], pulls)
        return {"means": means, "Q": Q, **prediction.known}

    def _spread(self, before: Floats, prediction: Prediction) -> Floats:
        """Return `U + A Q A'`."""
        Q = before.copy()
        for members, A in prediction.matrices:
            Q[members] = before[members] @ (A * A).T
        return Q + self._noise

    def _correct(self, Q: Floats, seen: Ints, precisions: Floats, pulls: Floats) -> Floats:
        """Add `precisions` to the inverse of each `seen` Q, in place; return Q times `pulls`."""
        Q[seen] = 1 / (1 / Q[seen] + precisions)
        return Q[seen] * pulls


class FullMacroscopic(Macroscopic):
    """Eq. 11 with all of each Q, kept as a lower triangle in float32."""

    def __init__(
        self, model: AcousticModel, predictor: Predictor, options: MacroscopicOptions
    ) -> None:
        super().__init__(model, predictor, options)
        size, dim = self._noise.shape
        self._shape, self._diagonal = (
            (size, dim * (dim + 1) // 2),
            np.cumsum(np.arange(dim) + 1) - 1,
        )
        if (megabytes := _COPIES * 4 * size * self._shape[1] / 2**20) > options.max_memory:
            raise InputError(
                f"Full covariances for the {size} Gaussians of {model.name} need {megabytes:.0f} "
                "MB. Use --covariance=diagonal, or raise --max-memory."
            )

    def start(self) -> Arrays:
        """See `Learner.start`."""
        return {**super().start(), "Q": np.zeros(self._shape, np.float32)}

    def _spread(self, before: Floats, prediction: Prediction) -> Floats:
        Q, dim = before.copy(), len(self._diagonal)
        for members, A in prediction.matrices:
            A = A.astype(np.float32)
            for start in range(0, len(members), _CHUNK):
                chunk = members[start : start + _CHUNK]
                Q[chunk] = pack(A @ (unpack(Q[chunk]).reshape(-1, dim) @ A.T).reshape(-1, dim, dim))
        Q[:, self._diagonal] += self._noise
        return Q

    def _correct(self, Q: Floats, seen: Ints, precisions: Floats, pulls: Floats) -> Floats:
        shifts, diagonal = np.empty_like(pulls), np.arange(pulls.shape[1])
        for start in range(0, len(seen), _CHUNK):
            part = slice(start, start + _CHUNK)
            inverse = invert(unpack(Q[seen[part]]))[0]
            inverse[:, diagonal, diagonal] += precisions[part]
            covariance = invert(inverse)[0]
            Q[seen[part]], shifts[part] = pack(covariance), matvec(covariance, pulls[part])
        return shifts
