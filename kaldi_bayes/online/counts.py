"""The statistics of a model's own parameters (Huo and Lee, eqs. 20 to 25 and 33 to 35)."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm import ragged
from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import HmmPaths, LatticeCells
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.kernels.transition_counts import count_transitions
from kaldi_bayes.settings.online import OnlineOptions

_TOLERANCE = 1e-5


@dataclass(frozen=True)
class ModelStats:
    """Each Gaussian's moments, and each transition's count."""

    counts: Floats  # (gaussians,)
    sums: Floats  # (gaussians, dim)
    squares: Floats  # (gaussians, dim)
    transitions: Floats  # (transition-ids + 1,)

    @classmethod
    def zeros(cls, model: AcousticModel) -> "ModelStats":
        """Return the statistics of no data."""
        shape, ids = model.gaussians.means.shape, len(model.transitions.pdf)
        return cls(np.zeros(shape[0]), np.zeros(shape), np.zeros(shape), np.zeros(ids))

    @classmethod
    def of(
        cls, pairs: Occupancies, features: Floats, transitions: Floats, size: int
    ) -> "ModelStats":
        """Sum (frames, dim) features into a model of `size` Gaussians."""
        squares = pairs.sums(np.square(features, dtype=np.float64), size)
        return cls(pairs.counts(size), pairs.sums(features, size), squares, transitions)

    def __add__(self, other: "ModelStats") -> "ModelStats":
        return ModelStats(**{name: own + vars(other)[name] for name, own in vars(self).items()})

    def __mul__(self, weight: float) -> "ModelStats":
        return ModelStats(**{name: own * weight for name, own in vars(self).items()})


class CountedPaths(HmmPaths):
    """The state sequences of one hypothesis, with the transitions that they take."""

    def count(self, loglikes: Floats, viterbi: bool) -> tuple[Floats, Floats]:
        """Return each cell's occupancy and each transition-id's count, from cells' scores."""
        tables, present = self._transitions, self._states >= 0
        phones, states = np.nonzero(present)[0], self._states[present]
        node_of = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
        first_node = ragged.offsets_of(present.sum(1))

        fan_out = np.diff(tables.first_id)[states]
        tids = ragged.ranges(tables.first_id[states], fan_out)
        source, target = np.repeat(np.arange(len(states)), fan_out), tables.target[tids]
        to = np.where(target < 0, first_node[phones[source] + 1], node_of[phones[source], target])
        first_arc = ragged.offsets_of(fan_out)

        spans = self._spans[phones].astype(np.int64)
        lengths = spans[:, 1] - spans[:, 0]
        cells = ragged.ranges(self._first_cells[present], lengths)
        bases = ragged.offsets_of(lengths)[:-1] - spans[:, 0]
        graph = first_arc, to, np.log(tables.probability[tids])
        for free_end_from in (len(states), int(first_node[-2])):  # A decoder may cut speech off.
            total, occupancy, counts = count_transitions(
                spans, bases, loglikes[cells].astype(np.float64), *graph, free_end_from, viterbi
            )
            if np.isfinite(total):
                break
        by_cell = np.bincount(cells, occupancy, len(self.cells)).astype(np.float64)
        return by_cell, np.bincount(tids, counts, len(tables.pdf)).astype(np.float64)


def expect(
    model: AcousticModel,
    utterance: Utterance,
    options: OnlineOptions,
    tolerance: float = _TOLERANCE,
) -> ModelStats:
    """The E step. A lattice of several paths keeps its alignments and its arcs' posteriors."""
    lattice, features = utterance.lattice, utterance.transformed
    if options.alignment != "fixed" and len(lattice.tids) == lattice.num_frames:
        paths = CountedPaths(model, lattice.tids[None], options.band)
        scores = paths.cells.score(model.gaussians, features)
        occupancy, transitions = paths.count(scores.loglikes, options.alignment == "viterbi")
    else:
        arcs, posteriors = LatticeCells(model, lattice), lattice.arc_posteriors(options.acwt)[0]
        scores = arcs.cells.score(model.gaussians, features)
        occupancy, weights = (
            arcs.occupancy(posteriors),
            np.repeat(posteriors, np.diff(lattice.offsets)),
        )
        transitions = np.bincount(lattice.tids, weights, len(model.transitions.pdf)).astype(float)
    pairs = scores.occupancies(occupancy, tolerance)
    return ModelStats.of(pairs, features, transitions, len(model.gaussians))
