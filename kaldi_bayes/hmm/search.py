"""Search a decoding graph for the paths that are near the best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.fsts import Fst
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.io.source import located
from kaldi_bayes.kernels import search as kernels
from kaldi_bayes.kernels.lattice import topological_order
from kaldi_bayes.kernels.simd import LANES

_CHUNK = 256  # frames between prunings
_REACH = 512  # Each pruning goes back this many frames. Earlier ones have little left to lose.
_FIRST_ROOM = 1 << 19  # tokens, and links
# The links that a frame may keep, on average. Clean speech keeps about 20, and babble 200.
_MOST_LINKS, _UNSETTLED, _LEAST_BEAM = 1000, 128, 0.1


@dataclass(frozen=True)
class Beams:
    """How widely to search. The names and meanings are those of Kaldi's decoders."""

    acwt: float
    beam: float
    max_active: int
    lattice_beam: float


@dataclass(frozen=True)
class Survivors:
    """The paths that a search has kept. Each arc has at most one frame."""

    paths: SortedLattice
    lattice_beam: float  # It is narrower than was asked if some frames had too many.
    is_partial: bool  # None reached a final state, so any state may end one.


@dataclass(frozen=True)
class DecodingGraph:
    """An `HCLG.fst`, laid out for searching."""

    table: Ints  # see `kernels/search.py`. Its rows stand for the states and the arcs.
    start: int
    tids: Ints  # (rows,)
    words: Ints  # (rows,)
    finals: Ints  # the rows of the final states, sorted, and then one that is too large
    final_costs: Floats

    @classmethod
    def of(cls, fst: Fst, transitions: Transitions) -> "DecodingGraph":
        """Lay out a graph whose input labels are these transitions."""
        if fst.start < 0:
            raise InputError("the graph is empty")
        if (largest := fst.inputs.max(initial=0)) >= len(transitions.pdf):
            raise InputError(f"the graph has the transition-id {largest}, which the model lacks")
        _check_epsilons(fst)
        size = len(fst.final_costs) + len(fst.inputs)
        arcs = (fst.inputs, fst.outputs, fst.costs, fst.targets)
        tids, words = _like(fst.inputs, size), _like(fst.outputs, size)
        table = kernels.lay_out(fst.offsets, arcs, transitions.pdf, (tids, words))
        finals = np.flatnonzero(np.isfinite(fst.final_costs))
        ends = np.append(fst.offsets[finals] + finals, size), np.append(fst.final_costs[finals], 0)
        return cls(table, int(fst.offsets[fst.start] + fst.start), tids, words, *ends)

    def ending(self, states: Ints) -> Floats:
        """Return the final cost of each state, which is infinite unless it is final."""
        places = np.searchsorted(self.finals, states)
        return np.where(self.finals[places] == states, self.final_costs[places], np.inf)

    def search(self, scores: FrameScores, beams: Beams) -> Survivors:
        """Return the paths within the lattice beam, as Kaldi does with `--allow-partial`."""
        trellis = _Trellis(self, scores, beams)
        for start in range(0, scores.shape[0], _CHUNK):
            trellis.advance(min(start + _CHUNK, scores.shape[0]))
        return trellis.survivors()


def _check_epsilons(fst: Fst) -> None:
    """Refuse a graph in which a path could go round, take no frame, and grow ever cheaper."""
    is_epsilon = fst.inputs == 0
    if not len(after := fst.targets[is_epsilon & (fst.costs < 0)]):
        return
    # Walk the epsilons from one more state, which leads wherever those of negative cost do.
    targets = np.concatenate([fst.targets[is_epsilon], after], dtype=np.int64)
    first = np.append(np.searchsorted(np.flatnonzero(is_epsilon), fst.offsets), len(targets))
    if topological_order(first, targets, len(fst.final_costs))[1]:
        raise InputError(
            "the graph has a cycle of epsilons, with a negative cost on it or just before it, so "
            "a search might never end"
        )


def _like(labels: Ints, size: int) -> Ints:
    """Return zeros of the shorter type that holds these labels."""
    return np.zeros(size, np.uint16 if labels.max(initial=0) < 1 << 16 else np.uint32)


class _Trellis:
    """The tokens and links of one search. See `kernels/search.py`."""

    def __init__(self, graph: DecodingGraph, scores: FrameScores, beams: Beams) -> None:
        self._graph, self._beams, self._frame = graph, beams, 0
        self._lattice_beam = float(beams.lattice_beam)
        frames, pdfs = scores.shape
        ring = np.full((LANES, pdfs), -np.inf, np.float32)
        self._scores = scores.times(-beams.acwt), ring, np.empty(pdfs + 1, np.uint32)
        self._marks = np.zeros((frames + 2, 3), np.int64)
        self._levels = np.zeros(frames + 1, np.float32)
        room = min(_FIRST_ROOM, _CHUNK * len(graph.tids))
        self._tokens: Any = np.empty(room, np.uint32), np.empty(room, np.float32)
        self._links: Any = (
            *(np.empty(room, np.uint32) for _ in range(3)),
            np.empty(room, np.float32),
        )
        while True:
            self._tokens[0][0], self._tokens[1][0], self._marks[1, 0] = graph.start, 0, 1
            if kernels.follow_epsilons(*self._tables(), self._marks, float(beams.beam)):
                break
            self._grow()

    def _tables(self) -> tuple[Ints, kernels.Tokens, kernels.Links]:
        return self._graph.table, self._tokens, self._links

    def _grow(self) -> None:
        def doubled(column: Any) -> Any:
            grown = np.empty(2 * len(column), column.dtype)  # Its new half is not touched yet.
            grown[: len(column)] = column
            return grown

        self._tokens, self._links = (tuple(map(doubled, t)) for t in (self._tokens, self._links))

    def _last_tokens(self) -> slice:
        start, stop = self._marks[self._frame : self._frame + 2, 0]
        if start == stop:
            raise UtteranceError(f"every path through the graph ends before frame {self._frame}")
        return slice(start, stop)

    def _prune(self, since: int, ending: Callable[[Ints], Floats] | None = None) -> None:
        """Prune from a frame on. If the search is over, each state has a cost of `ending`.

        Too many links narrow the beam for these frames alone, for as long as that helps.
        """
        marks, beam = self._marks[since : self._frame + 2], float(self._beams.lattice_beam)
        # The last frames lead to every token that is still active, so they always have many.
        settled, before = max(len(marks) - 1 - _UNSETTLED * (ending is None), 0), np.inf
        while True:
            states, costs = (column[self._last_tokens()] for column in self._tokens)
            totals = np.zeros(len(costs)) if ending is None else costs + ending(states)
            kernels.prune(self._tokens, self._links, marks, totals - totals.min(), beam)
            kept = marks[settled, 1] - marks[0, 1]
            is_stuck = beam < _LEAST_BEAM or (kept > 0.95 * before and ending is None)
            if kept <= _MOST_LINKS * max(settled, _UNSETTLED) or is_stuck:
                break
            beam, before = min(beam, self._beams.beam) * 0.8, kept
        self._lattice_beam = min(self._lattice_beam, beam)

    def advance(self, stop: int) -> None:
        """Go on to a later frame."""
        if self._frame:
            self._prune(max(self._frame - _REACH, 0))
        beams = float(self._beams.beam), self._beams.max_active
        while self._frame < stop:
            rest = self._marks, self._levels, self._scores, (self._frame, stop), beams
            self._frame = kernels.advance(self._graph.table, self._tokens, self._links, *rest)
            self._last_tokens()
            if self._frame < stop:
                self._grow()

    def survivors(self) -> Survivors:
        """Return what is left of the paths after the last frame."""
        graph, (states, costs) = self._graph, self._tokens
        is_partial = not np.isfinite(graph.ending(states[self._last_tokens()])).any()
        cost_of_ending: Any = np.zeros_like if is_partial else graph.ending
        self._prune(0, cost_of_ending)

        last, marks = self._last_tokens(), self._marks[: self._frame + 2]
        finals = cost_of_ending(states[last])
        ending = np.flatnonzero(np.isfinite(finals))
        sources, arcs, ends, totals = (column[: marks[-1, 1]] for column in self._links)
        weights = graph.table[arcs, kernels.WEIGHT].view(np.float32)
        levels = np.repeat(self._levels, np.diff(marks[:, 0]))[sources].astype(np.float64)
        acoustic = (levels + totals - costs[sources] - weights) * (graph.tids[arcs] > 0)
        order = np.argsort(np.concatenate([sources, last.start + ending]), kind="stable")

        def rows(of_links: Ints | Floats, of_finals: Ints | Floats | int, dtype: type) -> Any:
            both = of_links, np.broadcast_to(of_finals, ending.shape)
            return np.concatenate(both, dtype=dtype, casting="unsafe")[order]

        tids = rows(graph.tids[arcs], 0, np.int32)
        lattice = Lattice(
            num_states=int(last.stop),
            start=0,
            src=rows(sources, last.start + ending, np.int32),
            dst=rows(ends, -1, np.int32),
            word=rows(graph.words[arcs], 0, np.int32),
            graph_cost=rows(weights, finals[ending], np.float32),
            acoustic_cost=rows(acoustic / self._beams.acwt, 0, np.float32),
            offsets=ragged.offsets_of(tids != 0),
            tids=tids[tids != 0],
        )
        with located("the search of the graph"):
            return Survivors(SortedLattice.of(lattice), self._lattice_beam, is_partial)
