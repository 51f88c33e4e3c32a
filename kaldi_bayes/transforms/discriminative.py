"""The auxiliary function for discriminative mean transforms (Raut and Gales, eqs. 8 to 10)."""

from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.kernels.discriminative import reverse_jensen_terms
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.statistics import Regression


def weak_sense(
    gaussians: Gaussians,
    classes: Ints,
    rows: Ints,
    moments: tuple[Floats, Floats],
    smoothing: Floats,
    means: tuple[Floats, Floats],
) -> Regression:
    """Return `Q_num - Q_den + Q_sm` of eq. 8, for the Gaussians `rows`.

    Args:
        classes: The class of every Gaussian.
        moments: Occupancies (rows,) and sums of features (rows, dim), numerator less denominator.
        smoothing: D_m. It adds that many frames at the current mean, which leaves the gradient.
        means: What the transform acts on, and what it now makes of them; each (rows, dim).
    """
    (counts, sums), (inputs, current) = moments, means
    inv_vars, counts = gaussians.inv_vars[rows], counts + smoothing
    residuals = (sums + smoothing[:, None] * current - counts[:, None] * inputs) * inv_vars
    return Regression(extend(inputs), counts[:, None] * inv_vars, residuals, counts, classes[rows])


def reverse_jensen_smoothing(
    features: Floats, denominator: Occupancies, means: Floats, inv_vars: Floats
) -> Floats:
    """Return the D_m that make eq. 8 a lower bound (eq. 9), for (gaussians, dim) current means."""
    pairs = denominator.gaussians, denominator.frames, denominator.weights
    tables = (np.ascontiguousarray(x, np.float64) for x in (features, means, inv_vars))
    return replace(denominator, weights=reverse_jensen_terms(*pairs, *tables)).counts(len(means))
