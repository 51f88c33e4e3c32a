"""The E step of the methods that adapt a model's own parameters."""

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.hmm.paths import HmmPaths, StateGraph
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.kernels.transition_counts import count_transitions
from kaldi_bayes.settings.online import OnlineOptions
from kaldi_bayes.speaker.trust import without_gross_faults

_TOLERANCE = 1e-5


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
        arcs, posteriors = utterance.arcs(model), lattice.arc_posteriors(options.acwt)[0]
        scores, occupancy = arcs.cells.score(model.gaussians, features), arcs.occupancy(posteriors)
        tids, weights = lattice.tids, np.repeat(posteriors, np.diff(lattice.offsets))
    best = lattice.best_alignment(options.acwt)
    occupancy = without_gross_faults(model, scores, occupancy, best, utterance.key)
    stats = ModelStats.zeros(model)
    stats.add_frames(features, scores.occupancies(occupancy, tolerance))
    stats.transitions[:] = np.bincount(tids, weights, len(stats.transitions))
    return stats
