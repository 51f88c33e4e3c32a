"""How well an aligned utterance fits its transcript.

A likelihood says more about the voice and the noise than about the words. So each frame's is
compared with that under a background model, which knows all the phones but not their order. Only
frames that fall short of it count: how far the others exceed it depends on what their phones are.
"""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.families import Family, Fmllr, Mllr


@dataclass(frozen=True)
class Fit:
    """Means over frames, in nats."""

    overall: float  # the log-likelihood less the background's, where that is negative
    worst: float  # the same over the worst stretch
    worst_start: int  # that stretch's first frame
    loglike: float  # along the alignment, with any Jacobian


class FitMeter:
    """Measures utterances under their transforms. A `stretch` is a number of frames."""

    def __init__(self, model: AcousticModel, family: Family, stretch: int) -> None:
        self._pdfs, self._family, self._stretch = model.transitions.pdf, family, stretch
        self._background = _background(model, family)

    def measure(self, features: Floats, alignment: Ints, transform: Floats) -> Fit:
        """Score (frames, dim) features along their alignment, under a transform of the family."""

        def along(family: Family, pdfs: Ints) -> Floats:
            cells, visited = Cells.covering(pdfs, np.arange(len(pdfs)))
            return family.score(cells, features, transform).loglikes[visited].astype(np.float64)

        loglikes = along(self._family, self._pdfs[alignment])
        background = along(self._background, np.zeros(len(alignment), np.int64))
        ratios = np.minimum(loglikes - background, 0)
        size, sums = min(self._stretch, len(ratios)), np.append(0, np.cumsum(ratios))
        means = (sums[size:] - sums[:-size]) / size
        return Fit(float(ratios.mean()), means.min(), int(means.argmin()), float(loglikes.mean()))


def _background(model: AcousticModel, family: Family) -> Family:
    """Return one mixture: a Gaussian for each state of each phone, with its contexts merged."""
    gaussians, tables = model.gaussians, model.transitions
    # The forms of a phone in different places of a word share pdfs. The lowest stands for them.
    owners = np.full(gaussians.num_pdfs, np.iinfo(np.int64).max)
    states = tables.state_phone * (tables.hmm_state.max() + 1) + tables.hmm_state
    np.minimum.at(owners, tables.pdf[1:], states[tables.state[1:]])
    _, first, groups = np.unique(owners[gaussians.pdfs], return_index=True, return_inverse=True)
    # Kaldi gives more Gaussians to the pdfs that have more frames.
    weights = np.exp(gaussians.log_weights) * np.diff(gaussians.offsets)[gaussians.pdfs]
    totals = np.bincount(groups, weights)

    def merged(values: Floats) -> Floats:
        return np.stack([np.bincount(groups, weights * each) / totals for each in values.T], 1)

    means = merged(gaussians.means)
    variances = merged(1 / gaussians.inv_vars + (gaussians.means - means[groups]) ** 2)
    offsets, log_weights = np.array([0, len(totals)]), np.log(totals / totals.sum())
    mixture = Gaussians(offsets, log_weights, means, 1 / variances)
    if isinstance(family, Mllr):
        return replace(family, gaussians=mixture, classes=family.classes[first])
    return Fmllr(mixture)
