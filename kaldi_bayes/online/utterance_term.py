"""An utterance's own departure from its speaker's transform: `W = S + D`.

S has the trained prior. D is drawn anew for each utterance, with independent rows of mean 0. It
integrates out in closed form, so the history stays one sum of statistics, about S.
"""

from dataclasses import dataclass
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

    covariance: Floats  # (classes, dim, dim + 1, dim + 1)

    @cached_property
    def _precision(self) -> Floats:
        return invert(self.covariance)[0]

    def widened(self, speaker: TransformMixture) -> TransformMixture:
        """Return the distribution of W, given that of S."""
        components = []
        for each in speaker.components:
            covariance = each.noise_covariance + self.covariance
            precision, log_det = invert(covariance)
            known = covariance, -log_det
            components.append(TransformGaussian(each.mean, precision, each.loading, known))
        return TransformMixture(tuple(components), speaker.log_weights)

    def about_speaker(self, stats: TransformStats) -> TransformStats:
        """Return what an utterance's quadratic statistics, which are about W, say of S.

        With P the precision of D, both G and k are multiplied by `P inv(P + G)`.
        """
        exact = stats.G.astype(np.float64)
        share = self._precision @ invert(self._precision + exact)[0]
        G = share @ exact
        return TransformStats((G + G.swapaxes(-1, -2)) / 2, matvec(share, stats.k), stats.count)
