"""A model as it scores one speaker's frames, beside a background model that knows no words."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.transitions import Transitions


@dataclass(frozen=True)
class FrameScorer:
    """Gaussians, whose means may be a speaker's, and any (dim, dim + 1) fMLLR transform."""

    transitions: Transitions
    gaussians: Gaussians
    transform: Floats | None = None

    def transformed(self, transform: Floats) -> "FrameScorer":
        """Return the same Gaussians under an fMLLR transform. They share their tables."""
        other = replace(self, transform=transform)
        vars(other).update(_merged=self._merged, table=self.table)
        return other

    def features(self, features: Floats) -> Floats:
        """Return the features that the Gaussians score."""
        return features if self.transform is None else io.apply_transform(features, self.transform)

    @property
    def log_jacobian(self) -> float:
        """What the transform adds to each frame's log-likelihood."""
        return 0.0 if self.transform is None else np.linalg.slogdet(self.transform[:, :-1])[1]

    @cached_property
    def pdfs(self) -> Ints:
        """The pdf in `table` of each transition-id. That of a gap is the background."""
        return np.append(self.gaussians.num_pdfs, self.transitions.pdf[1:])

    @cached_property
    def table(self) -> Gaussians:
        """The model's pdfs, and then the background: all phones' states as one mixture."""
        own, (merged, _) = self.gaussians, self._merged
        return Gaussians(
            np.append(own.offsets, len(own) + len(merged)),
            np.concatenate([own.log_weights, merged.log_weights]),
            np.concatenate([own.means, merged.means]),
            np.concatenate([own.inv_vars, merged.inv_vars]),
        )

    @cached_property
    def without_context(self) -> "FrameScorer":
        """The same with one Gaussian for each state of each phone, whatever its neighbours."""
        merged, groups = self._merged
        single = replace(
            merged, offsets=np.arange(len(merged) + 1), log_weights=0 * merged.log_weights
        )
        other = FrameScorer(self.transitions, single, self.transform)
        pdfs = np.append(len(merged), groups[self.transitions.pdf[1:]])
        vars(other).update(_merged=self._merged, pdfs=pdfs)
        return other

    @cached_property
    def _merged(self) -> tuple[Gaussians, Ints]:
        gaussians, tables = self.gaussians, self.transitions
        # The forms of a phone in different places of a word share pdfs. The lowest stands for them.
        owners = np.full(gaussians.num_pdfs, np.iinfo(np.int64).max)
        states = tables.state_phone * (tables.hmm_state.max() + 1) + tables.hmm_state
        np.minimum.at(owners, tables.pdf[1:], states[tables.state[1:]])
        of_pdf = np.unique(owners, return_inverse=True)[1]
        groups = of_pdf[gaussians.pdfs]
        # Kaldi gives more Gaussians to the pdfs that have more frames.
        weights = np.exp(gaussians.log_weights) * np.diff(gaussians.offsets)[gaussians.pdfs]
        totals = np.bincount(groups, weights)

        def mean(values: Floats) -> Floats:
            return np.stack([np.bincount(groups, weights * each) / totals for each in values.T], 1)

        means = mean(gaussians.means)
        variances = mean(1 / gaussians.inv_vars + (gaussians.means - means[groups]) ** 2)
        offsets, log_weights = np.array([0, len(totals)]), np.log(totals / totals.sum())
        return Gaussians(offsets, log_weights, means, 1 / variances), of_pdf

    def along(self, features: Floats, tids: Ints) -> tuple[Floats, Floats]:
        """Return each frame's log-likelihood along an alignment, and under the background."""
        loglikes = np.empty((2, len(tids)))
        for start in range(0, len(tids), CHUNK):
            rows = slice(start, start + CHUNK)
            pdfs = self.pdfs[np.stack([tids[rows], np.zeros_like(tids[rows])])]
            cells, visited = Cells.covering(pdfs.ravel(), np.indices(pdfs.shape)[1].ravel())
            scores = cells.score(self.table, self.features(features[rows]))
            loglikes[:, rows] = scores.loglikes[visited].reshape(2, -1) + self.log_jacobian
        return loglikes[0], loglikes[1]


CHUNK = 4096  # frames that are scored at once, which bounds the memory


@dataclass(frozen=True)
class Fit:
    """How well aligned speech fits its transcript, as means over frames in nats.

    A likelihood says more about the voice and the noise than about the words, so each frame's is
    compared with the background's. Only frames that fall short of it count: how far the others
    exceed it depends on what their phones are.
    """

    overall: float  # the log-likelihood less the background's, where that is negative
    worst: float  # the same over the worst stretch
    worst_start: int  # that stretch's first frame
    loglike: float  # along the alignment, with any Jacobian

    @classmethod
    def of(cls, loglikes: Floats, background: Floats, stretch: int) -> "Fit":
        """Sum up an utterance's frames. A `stretch` is a number of them."""
        ratios = np.minimum(loglikes - background, 0)
        size, sums = min(stretch, len(ratios)), np.append(0, np.cumsum(ratios))
        means = (sums[size:] - sums[:-size]) / size
        return cls(float(ratios.mean()), means.min(), int(means.argmin()), float(loglikes.mean()))
