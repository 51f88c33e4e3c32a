"""The state sequences that each hypothesis of an utterance may take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.kernels import trellis as kernels


@dataclass(frozen=True)
class StatePosteriors:
    """Each hypothesis's log-likelihood and cell occupancies; h owns `offsets[h]:offsets[h + 1]`."""

    loglikes: Floats  # (hypotheses,)
    offsets: Ints
    cells: Ints
    weights: Floats

    def occupancy(self, hypothesis: int, num_cells: int) -> Floats:
        """Return one hypothesis's occupancy of every cell."""
        own = slice(self.offsets[hypothesis], self.offsets[hypothesis + 1])
        return np.bincount(self.cells[own], self.weights[own], num_cells).astype(np.float64)

    def mean_occupancy(self, posteriors: Floats, num_cells: int) -> Floats:
        """Return every cell's occupancy, averaged over hypotheses that have these posteriors."""
        weights = self.weights * np.repeat(posteriors, np.diff(self.offsets))
        return np.bincount(self.cells, weights, num_cells).astype(np.float64)


@dataclass(frozen=True)
class StateGraph:
    """One hypothesis's emitting states as nodes, in order. Its paths start at node 0."""

    spans: Ints  # (nodes, 2): the first frame that a node may hold, and the one after its last
    first_cells: Ints  # (nodes,): its cell at that first frame
    sources: Ints  # (arcs,), sorted
    targets: Ints  # (arcs,); the number after the last node's is the exit
    tids: Ints  # (arcs,)
    probabilities: Floats  # (arcs,)
    last_phone: int  # its first node. If no path can reach the exit, any may stop in this phone.
    counted: float  # the transitions' log-probability that the graph cost stands for already


class Paths(Protocol):
    """Hypotheses that can be aligned to the features."""

    @property
    def cells(self) -> Cells:
        """The cells that any hypothesis can visit."""

    def align(self, loglikes: Floats, tolerance: float = 0.0) -> StatePosteriors:
        """Sum over each hypothesis's state sequences, given every cell's log-likelihood."""

    def graph(self, hypothesis: int) -> StateGraph:
        """Write out the state sequences that `align` sums over."""


class FixedPaths:
    """Each hypothesis keeps its alignment."""

    def __init__(self, model: AcousticModel, alignments: Ints) -> None:
        model.transitions.check(alignments)
        n, frames = alignments.shape
        pdfs = model.transitions.pdf[alignments.ravel()]
        self.cells, self._visited = Cells.covering(pdfs, np.tile(np.arange(frames), n))
        self._alignments, self._offsets = alignments, frames * np.arange(n + 1)

    def align(self, loglikes: Floats, tolerance: float = 0.0) -> StatePosteriors:
        """Add up the log-likelihoods along each alignment."""
        totals = loglikes[self._visited].reshape(len(self._offsets) - 1, -1).sum(1, np.float64)
        return StatePosteriors(totals, self._offsets, self._visited, np.ones(len(self._visited)))

    def graph(self, hypothesis: int) -> StateGraph:
        """Return the one path, with a node for each frame."""
        cells = self._visited[self._offsets[hypothesis] : self._offsets[hypothesis + 1]]
        nodes, tids = np.arange(len(cells)), self._alignments[hypothesis]
        spans = np.stack([nodes, nodes + 1], axis=1)
        return StateGraph(spans, cells, nodes, nodes + 1, tids, np.ones(len(cells)), 0, 0.0)


class HmmPaths:
    """Each hypothesis keeps its phones, and may take any path through their HMMs.

    A phone's ends may move by up to `band` frames, which keeps the work linear in the utterance's
    length. The given alignment's transition probabilities are divided out of the likelihood, since
    a lattice's graph cost already holds them.
    """

    def __init__(self, model: AcousticModel, alignments: Ints, band: int) -> None:
        self._transitions = tables = model.transitions
        tables.check(alignments)
        if np.any(tables.source.tuples[:, 2] != tables.source.tuples[:, 3]):
            raise InputError(
                f"{model.name} gives self-loops their own pdfs. Use --realign=false, or "
                "--alignment=fixed in adapt-online."
            )
        self._offsets, phones = kernels.split_to_phones(
            np.ascontiguousarray(alignments, np.int32),
            tables.state,
            tables.target,
            tables.is_self_loop,
            tables.state_phone,
            tables.hmm_state,
            tables.sole_states.shape[1],
        )
        if not len(self._offsets):
            raise UtteranceError(
                f"an alignment is no path through the HMMs of {model.name}; "
                "was it made with another model?"
            )
        self._spans: Ints = np.clip(phones[:, 1:3] + [-band, band], 0, alignments.shape[1])
        self._states = _with_skipped_states(model, self._offsets, phones[:, 0], phones[:, 3:])
        rows, columns = np.nonzero(self._states >= 0)
        pdfs = tables.state_pdf[self._states[rows, columns]]
        self.cells, first_cells = Cells.covering(pdfs, self._spans[rows, 0], self._spans[rows, 1])
        self._first_cells = np.zeros_like(self._states)
        self._first_cells[rows, columns] = first_cells
        self._counted = tables.log_prob[alignments].sum(1)

    def align(self, loglikes: Floats, tolerance: float = 0.0) -> StatePosteriors:
        """Run forward-backward. Occupancies under a hundredth of `tolerance` are dropped."""
        tables = self._transitions
        likelihoods, log_scale = kernels.emissions(
            np.asarray(loglikes, np.float32), self.cells.tile_block, int(self._spans[-1, 1])
        )
        totals, offsets, cells, weights = kernels.forward_backward(
            self._offsets,
            self._spans,
            self._states,
            self._first_cells,
            tables.first_id,
            tables.target,
            tables.probability,
            likelihoods,
            tolerance / 100,
        )
        return StatePosteriors(totals + log_scale - self._counted, offsets, cells, weights)

    def graph(self, hypothesis: int) -> StateGraph:
        """See `Paths.graph`."""
        own = slice(self._offsets[hypothesis], self._offsets[hypothesis + 1])
        tables, states = self._transitions, self._states[own]
        phones, columns = np.nonzero(states >= 0)
        nodes, present = np.arange(len(phones)), states[phones, columns]
        node_of = np.full((len(states) + 1, states.shape[1]), -1)
        node_of[phones, columns], node_of[-1, 0] = nodes, len(nodes)
        fan_out = np.diff(tables.first_id)[present]
        tids, sources = ragged.ranges(tables.first_id[present], fan_out), np.repeat(nodes, fan_out)
        leaves = tables.target[tids] < 0
        targets = node_of[phones[sources] + leaves, np.maximum(tables.target[tids], 0)]
        known = targets >= 0
        return StateGraph(
            self._spans[own][phones],
            self._first_cells[own][phones, columns],
            sources[known],
            targets[known],
            tids[known],
            tables.probability[tids[known]],
            int(node_of[-2, 0]),
            float(self._counted[hypothesis]),
        )


class LatticeCells:
    """The cells along a lattice's arcs, which keep their alignments."""

    def __init__(self, model: AcousticModel, lattice: SortedLattice) -> None:
        self.lattice = lattice
        pdfs = model.transitions.pdf[lattice.tids]
        self.cells, self._visited = Cells.covering(pdfs, lattice.tid_frames)

    @cached_property
    def used(self) -> tuple[Ints, Ints]:
        """The cells that lie on an arc, and the place among them of each of the arcs' frames."""
        return ragged.distinct(self._visited)

    def rescored(self, loglikes: Floats) -> SortedLattice:
        """Return the lattice with the acoustic costs that every cell's log-likelihood gives."""
        return self.lattice.with_loglikes(loglikes[self._visited])

    def occupancy(self, arc_weights: Floats) -> Floats:
        """Return every cell's occupancy, given every arc's."""
        weights = np.repeat(arc_weights, np.diff(self.lattice.offsets))
        return np.bincount(self._visited, weights, len(self.cells)).astype(np.float64)


def _with_skipped_states(model: AcousticModel, offsets: Ints, phones: Ints, visited: Ints) -> Ints:
    """Fill in the transition-states that the alignments did not visit, where they can be known."""
    tables, tree = model.transitions, model.tree
    states = np.where(visited >= 0, visited, tables.sole_states[phones])
    if tree is not None:
        hypothesis = ragged.row_numbers(offsets)
        for row, column in np.argwhere(states == tables.AMBIGUOUS).tolist():
            start, stop = offsets[hypothesis[row]], offsets[hypothesis[row] + 1]
            left = row - tree.central_position
            window = range(left, left + tree.context_width)
            context = [int(phones[i]) if start <= i < stop else 0 for i in window]
            phone = int(phones[row])
            pdf = tree.pdf(context, tables.source.topology[phone][column].forward_pdf_class)
            if (phone, column, pdf) not in tables.state_numbers:
                raise InputError(f"The tree does not belong to {model.name}.")
            states[row, column] = tables.state_numbers[phone, column, pdf]
    return np.ascontiguousarray(np.maximum(states, -1))
