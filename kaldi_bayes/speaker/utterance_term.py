"""An utterance's own departure from its speaker's transform: `W = S + D`.

S has the trained prior. D is drawn anew for each utterance, with mean 0 and a multiple of the
prior's covariance. It integrates out in closed form, so the history stays one sum of statistics,
about S. That is exact for a prior of rank 0. A shared factor takes two approximations, below.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.transforms.algebra import invert, matvec
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import TransformStats


@dataclass(frozen=True)
class UtteranceTerm:
    """The distribution of D."""

    prior: TransformMixture
    scale: float

    @cached_property
    def _row_precision(self) -> Floats:
        weights, parts = np.exp(self.prior.log_weights), self.prior.components
        noise = np.tensordot(weights, [part.noise_covariance for part in parts], 1)
        return invert(self.scale * noise)[0]

    def widened(self, speaker: TransformMixture, times: float = 1.0) -> TransformMixture:
        """Return the distribution of W given that of S, if D has so many `times` its variance."""
        if times != 1:
            return replace(self, scale=self.scale * times).widened(speaker)
        pairs = zip(speaker.components, self.prior.components, strict=True)
        return TransformMixture(tuple(self._widened(*pair) for pair in pairs), speaker.log_weights)

    def _widened(self, speaker: TransformGaussian, prior: TransformGaussian) -> TransformGaussian:
        """The two factors would double the rank, so only the stronger half is kept."""
        covariance = speaker.noise_covariance + self.scale * prior.noise_covariance
        precision, log_det = invert(covariance)
        both = np.concatenate([speaker.loading, np.sqrt(self.scale) * prior.loading], axis=-1)
        flat = both.reshape(speaker.mean.size, 2 * prior.rank)
        directions = np.linalg.eigh(flat.T @ (precision @ both).reshape(flat.shape))[1]
        loading = (flat @ directions[:, prior.rank :]).reshape(prior.loading.shape)
        return TransformGaussian(speaker.mean, precision, loading, (covariance, -log_det))

    def about_speaker(self, stats: TransformStats) -> TransformStats:
        """Return what an utterance's quadratic statistics, which are about W, say of S.

        With P the precision of D's row noise, G and k are multiplied by `P inv(P + G)`. D's factor
        is left to average out over utterances.
        """
        precision = self._row_precision.astype(stats.G.dtype)
        share = precision @ invert(precision + stats.G)[0]
        G = share @ stats.G
        return TransformStats((G + G.swapaxes(-1, -2)) / 2, matvec(share, stats.k), stats.count)

    def strays(self, stats: TransformStats, speaker: Floats) -> Floats:
        """Return the squared size of D's posterior mean, and what the model expects of that.

        The size is in units of D's row noise. `speaker` is S, and the statistics are quadratic.
        """
        precision = self._row_precision.astype(stats.G.dtype)
        covariance = invert(precision + stats.G)[0]
        step = matvec(covariance, stats.k_at(speaker))
        return np.array(
            [np.vdot(step, matvec(precision, step)), np.vdot(covariance, stats.G)], float
        )
