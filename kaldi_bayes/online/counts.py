"""The statistics of a model's own parameters (Huo and Lee, eqs. 20 to 25 and 33 to 35)."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import HmmPaths, LatticeCells, StateGraph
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


def _count(graph: StateGraph, loglikes: Floats, viterbi: bool) -> tuple[Floats, Floats]:
    """Return each cell's occupancy and each arc's count, given every cell's log-likelihood."""
    spans, nodes = graph.spans.astype(np.int64), len(graph.spans)
    lengths = spans[:, 1] - spans[:, 0]
    cells = ragged.ranges(graph.first_cells, lengths)
    bases, scores = ragged.offsets_of(lengths)[:-1] - spans[:, 0], loglikes[cells].astype(float)
    first_arc = np.searchsorted(graph.sources, np.arange(nodes + 1))
    arcs = first_arc, graph.targets, np.log(graph.probabilities)
    for free_end_from in (nodes, graph.last_phone):  # A decoder may cut speech off.
        total, occupancy, counts = count_transitions(
            spans, bases, scores, *arcs, free_end_from, viterbi
        )
        if np.isfinite(total):
            break
    return np.bincount(cells, occupancy, len(loglikes)).astype(np.float64), counts


def expect(
    model: AcousticModel,
    utterance: Utterance,
    options: OnlineOptions,
    tolerance: float = _TOLERANCE,
) -> ModelStats:
    """The E step. A lattice of several paths keeps its alignments and its arcs' posteriors."""
    lattice, features = utterance.lattice, utterance.transformed
    if options.alignment != "fixed" and len(lattice.tids) == lattice.num_frames:
        paths = HmmPaths(model, lattice.tids[None], options.band)
        scores, graph = paths.cells.score(model.gaussians, features), paths.graph(0)
        occupancy, weights = _count(graph, scores.loglikes, options.alignment == "viterbi")
        tids = graph.tids
    else:
        arcs, posteriors = LatticeCells(model, lattice), lattice.arc_posteriors(options.acwt)[0]
        scores, occupancy = arcs.cells.score(model.gaussians, features), arcs.occupancy(posteriors)
        tids, weights = lattice.tids, np.repeat(posteriors, np.diff(lattice.offsets))
    transitions = np.bincount(tids, weights, len(model.transitions.pdf)).astype(np.float64)
    pairs = scores.occupancies(occupancy, tolerance)
    return ModelStats.of(pairs, features, transitions, len(model.gaussians))
