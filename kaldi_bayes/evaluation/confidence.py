"""Calibrate word confidences. Pruned lattices lack rivals, so their posteriors are too sure."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from kaldi_bayes.arrays import Bools, Floats

_MARGIN = 1e-3  # A CTM has three decimals, and no word is certain.


def bounded(confidences: Floats) -> Floats:
    """Keep confidences away from 0 and 1."""
    return np.clip(confidences, _MARGIN, 1 - _MARGIN)


def normalised_cross_entropy(confidences: Floats, correct: Bools) -> float:
    """Return NIST's NCE: 1 is perfect, and 0 is no better than the share of right words.

    Some words must be right and some wrong.
    """
    given = np.log(np.where(correct, confidences, 1 - confidences)).mean()
    share = correct.mean()
    return float(1 + given / (special.entr(share) + special.entr(1 - share)))


@dataclass(frozen=True)
class Calibration:
    """A straight line from the log-odds of a posterior to those of being right."""

    slope: float
    offset: float

    @classmethod
    def fit(cls, posteriors: Floats, correct: Bools) -> "Calibration":
        """Fit by logistic regression, with a unit Gaussian prior around no change."""
        inputs = np.stack([special.logit(bounded(posteriors)), np.ones(len(posteriors))], axis=1)
        unchanged = np.array([1.0, 0.0])

        def loss(line: Floats) -> tuple[float, Floats]:
            odds, change = inputs @ line, line - unchanged
            value = np.logaddexp(0, odds).sum() - odds[correct].sum() + change @ change / 2
            return value, (special.expit(odds) - correct) @ inputs + change

        slope, offset = optimize.minimize(loss, unchanged, jac=True).x
        return cls(round(float(slope), 3), round(float(offset), 3))

    def apply(self, posteriors: Floats) -> Floats:
        """Return calibrated confidences."""
        return bounded(special.expit(self.slope * special.logit(bounded(posteriors)) + self.offset))
