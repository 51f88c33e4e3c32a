"""MPE, sMBR and MMI: a reference alignment against the paths of a lattice.

As in Kaldi, a path's accuracy is counted frame by frame: by phone for MPE, and by pdf for sMBR.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.kernels.discriminative import accuracy_through
from kaldi_bayes.kernels.lattice import arc_posteriors
from kaldi_bayes.settings.training import CriterionOptions
from kaldi_bayes.training.block_model import TOLERANCE, BlockModel


@dataclass(frozen=True)
class Example:
    """A training utterance."""

    features: Floats
    alignment: Ints
    lattice: SortedLattice


@dataclass(frozen=True)
class Contrast:
    """Sums over some utterances. A frame's numerator and denominator have cancelled."""

    numerator: ModelStats
    denominator: ModelStats
    reference: ModelStats  # the ML statistics
    objective: float
    frames: int

    @property
    def rows(self) -> Ints:
        """The Gaussians that have any occupancy."""
        return np.flatnonzero(
            self.numerator.counts + self.denominator.counts + self.reference.counts
        )

    def moments(self, rows: Ints, ml_weight: float) -> tuple[Floats, Floats]:
        """Return occupancies and sums of features: numerator less denominator, with I-smoothing."""
        num, den, ml = self.numerator, self.denominator, self.reference
        counts = num.counts[rows] - den.counts[rows] + ml_weight * ml.counts[rows]
        return counts, num.sums[rows] - den.sums[rows] + ml_weight * ml.sums[rows]


@dataclass(frozen=True)
class Criterion:
    """A discriminative objective."""

    options: CriterionOptions
    silence_phones: Sequence[int]

    def describe(self, objective: float, frames: float) -> str:
        """Return the objective in words, for a log."""
        name = self.options.criterion
        return f"{name} objective {objective / frames:.4f} a frame over {frames:.0f} frames"

    def accuracies(self, transitions: Transitions, lattice: SortedLattice, truth: Ints) -> Floats:
        """Return the number of frames that each arc has right."""
        ours, theirs = lattice.tids, truth[lattice.tid_frames]
        phones = transitions.state_phone[transitions.state]
        labels = transitions.pdf if self.options.criterion == "smbr" else phones
        silent, right = np.isin(phones, self.silence_phones), labels[ours] == labels[theirs]
        if self.options.one_silence_class:
            right |= silent[ours] & silent[theirs]
        else:
            right &= ~silent[ours]
        return ragged.row_sums(lattice.offsets, right)

    def arc_weights(
        self, transitions: Transitions, lattice: SortedLattice, truth: Ints
    ) -> tuple[float, Floats]:
        """Return the lattice's part of the objective, and its slope in each arc's log-probability.

        That part is the expected accuracy or, for MMI, minus the log of the sum over paths.
        """
        accuracy = self.accuracies(transitions, lattice, truth)
        errors = np.diff(lattice.offsets) - accuracy
        costs = lattice.costs(self.options.acwt) - self.options.boost * errors
        posteriors, total = arc_posteriors(lattice.src, lattice.dst, costs, lattice.num_states)
        if self.options.criterion == "mmi":
            return -total, -posteriors
        expected = float(posteriors @ accuracy)
        through = accuracy_through(
            lattice.src, lattice.dst, posteriors, accuracy, lattice.num_states
        )
        return expected, posteriors * (through - expected)

    def contrast(
        self,
        transitions: Transitions,
        model: BlockModel,
        examples: Iterable[Example],
        tolerance: float = TOLERANCE,
    ) -> Contrast:
        """Rescore each lattice with the model, and sum the statistics.

        MMI's objective lacks the reference's graph cost, which is constant.
        """
        sums = [ModelStats.zeros(model.family.gaussians) for _ in range(3)]
        objective, frames = 0.0, 0
        for example in examples:
            lattice, truth = example.lattice, example.alignment
            cells, places = Cells.covering(
                transitions.pdf[np.concatenate([truth, lattice.tids])],
                np.concatenate([np.arange(len(truth)), lattice.tid_frames]),
            )
            on_truth, on_arcs = places[: len(truth)], places[len(truth) :]
            features = model.features(example.features)
            scores = model.score(cells, features)
            lattice = lattice.with_loglikes(scores.loglikes[on_arcs])
            value, by_arc = self.arc_weights(transitions, lattice, truth)
            by_frame = np.repeat(by_arc, np.diff(lattice.offsets))
            signed = np.bincount(on_arcs, by_frame, len(cells)).astype(np.float64)
            reference = np.bincount(on_truth, minlength=len(cells)).astype(np.float64)
            if self.options.criterion == "mmi":
                value += self.options.acwt * float(scores.loglikes[on_truth].sum(dtype=np.float64))
                signed = signed + reference
                if self.options.drop_frames:
                    absent = np.flatnonzero(~np.isin(on_truth, on_arcs))
                    signed[np.isin(cells.frames(np.arange(len(cells))), absent)] = 0
            weights = np.maximum(signed, 0), np.maximum(-signed, 0), reference
            for total, by_cell in zip(sums, weights, strict=True):
                total.add_frames(features, scores.occupancies(by_cell, tolerance))
            objective, frames = objective + value, frames + len(truth)
        return Contrast(sums[0], sums[1], sums[2], objective, frames)
