"""Mixtures of Gaussian distributions over transforms. One component is the usual case."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.transforms.distribution import Start, TransformGaussian
from kaldi_bayes.transforms.statistics import TransformStats


@dataclass(frozen=True)
class TransformMixture:
    """What is believed about a transform, before or after seeing data."""

    components: tuple[TransformGaussian, ...]
    log_weights: Floats  # (components,)

    @classmethod
    def of(cls, component: TransformGaussian) -> "TransformMixture":
        """Return the mixture that has one component."""
        return cls((component,), np.zeros(1))

    @property
    def likeliest(self) -> TransformGaussian:
        """The component that has most weight. Its mean is the MAP estimate."""
        return self.components[int(self.log_weights.argmax())]

    @cached_property
    def mean(self) -> Floats:
        """The (classes, dim, dim + 1) mean."""
        return np.tensordot(np.exp(self.log_weights), [c.mean for c in self.components], 1)

    @cached_property
    def row_covariance(self) -> Floats:
        """The covariance of each row, which is all that an expected log-likelihood needs."""
        covariance = np.zeros_like(self.likeliest.precision)
        for weight, component in zip(np.exp(self.log_weights), self.components, strict=True):
            offset = component.mean - self.mean
            covariance += weight * component.row_covariance
            covariance += weight * offset[..., None] * offset[..., None, :]
        return covariance

    def given(self, stats: TransformStats, start: Start = None) -> "TransformMixture":
        """Return the posterior after seeing `stats`; see `TransformGaussian.given`."""
        return self.reweighted(stats, tuple(c.given(stats, start) for c in self.components))

    def reweighted(
        self, stats: TransformStats, posteriors: tuple[TransformGaussian, ...]
    ) -> "TransformMixture":
        """Return the posterior after seeing `stats`, given each component's."""
        if len(posteriors) == 1:
            return TransformMixture(posteriors, self.log_weights)
        joint = self._log_joint(stats, posteriors)
        return TransformMixture(posteriors, joint - np.logaddexp.reduce(joint))

    def log_evidence(self, stats: TransformStats, posterior: "TransformMixture") -> float:
        """Return the log of the mean of `exp(stats.gain(W))`, given `posterior = given(stats)`."""
        return float(np.logaddexp.reduce(self._log_joint(stats, posterior.components)))

    def _log_joint(
        self, stats: TransformStats, posteriors: tuple[TransformGaussian, ...]
    ) -> Floats:
        pairs = zip(self.components, posteriors, strict=True)
        return self.log_weights + [prior.log_evidence(stats, after) for prior, after in pairs]

    def divergence_from(self, prior: "TransformMixture") -> float:
        """Return KL(self || prior) over the component and the transform together."""
        pairs = zip(self.components, prior.components, strict=True)
        within = np.array([mine.divergence_from(theirs) for mine, theirs in pairs])
        return float(np.exp(self.log_weights) @ (self.log_weights - prior.log_weights + within))

    @cached_property
    def log_peaks(self) -> Floats:
        """The log of each component's weighted density at its mean, less the highest of those."""
        peaks = self.log_weights + [c.log_det_precision / 2 for c in self.components]
        return np.asarray(peaks - peaks.max())

    def log_density(self, transform: Floats) -> float:
        """Return `log p(W)`, less a constant that makes the highest component's peak 0."""
        within = [component.log_density(transform) for component in self.components]
        return float(np.logaddexp.reduce(self.log_peaks + within))
