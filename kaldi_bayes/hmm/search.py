"""Search a decoding graph for the paths that are near the best."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.fsts import Fst
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.kernels import search as kernels

_CHUNK = 256  # frames between prunings
_REACH = 512  # Each pruning goes back this many frames. Earlier ones have little left to lose.
_FIRST_ROOM = 1 << 21  # tokens, and links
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
    lattice_beam: float  # It is narrower than was asked if they were too many.
    is_partial: bool  # None reached a final state, so any state may end one.


@dataclass(frozen=True)
class DecodingGraph:
    """An `HCLG.fst`, laid out for searching."""

    start: int
    finals: Floats  # (states,)
    arcs: kernels.Arcs
    tids: Ints  # (arcs,)
    words: Ints  # (arcs,)

    @classmethod
    def of(cls, fst: Fst, transitions: Transitions) -> "DecodingGraph":
        """Lay out a graph whose input labels are these transitions."""
        if fst.start < 0:
            raise InputError("the graph is empty")
        firsts, order = kernels.arrange_arcs(fst.offsets, fst.inputs != 0)
        tids, weights = fst.inputs[order], fst.costs[order].astype(np.float32, copy=False)
        if tids.max(initial=0) >= len(transitions.pdf):
            raise InputError(f"the graph has the transition-id {tids.max()}, which the model lacks")
        pdfs = transitions.pdf.astype(np.uint32)[tids]
        arcs = firsts, pdfs, fst.targets[order].astype(np.uint32), weights
        return cls(fst.start, fst.final_costs, arcs, tids, fst.outputs[order])

    def search(self, scores: FrameScores, beams: Beams) -> Survivors:
        """Return the paths within the lattice beam, as Kaldi does with `--allow-partial`."""
        trellis = _Trellis(self, scores.shape[0], beams)
        for loglikes in scores.chunks(_CHUNK):
            trellis.advance(loglikes)
        return trellis.survivors()


class _Trellis:
    """The tokens and links of one search. See `kernels/search.py`."""

    def __init__(self, graph: DecodingGraph, frames: int, beams: Beams) -> None:
        self._graph, self._beams, self._frame = graph, beams, 0
        self._lattice_beam = beams.lattice_beam
        self._marks = np.zeros((frames + 2, 3), np.int64)
        self._slots = np.zeros(len(graph.finals), np.uint32)
        room = min(_FIRST_ROOM, _CHUNK * len(graph.tids))
        self._tokens: Any = np.empty(room, np.uint32), np.empty(room)
        self._links: Any = (
            *(np.empty(room, np.uint32) for _ in range(3)),
            np.empty(room, np.float32),
        )
        while True:
            self._tokens[0][0], self._tokens[1][0] = graph.start, 0
            self._slots[graph.start] = self._marks[1, 0] = 1
            if kernels.follow_epsilons(*self._tables(), self._marks, beams.beam):
                break
            self._grow()

    def _tables(self) -> tuple[kernels.Arcs, kernels.Tokens, kernels.Links, Ints]:
        return self._graph.arcs, self._tokens, self._links, self._slots

    def _grow(self) -> None:
        self._tokens, self._links = (
            tuple(np.concatenate([column, np.empty_like(column)]) for column in table)
            for table in (self._tokens, self._links)
        )

    def _last_tokens(self) -> slice:
        start, stop = self._marks[self._frame : self._frame + 2, 0]
        if start == stop:
            raise UtteranceError(f"every path through the graph ends before frame {self._frame}")
        return slice(start, stop)

    def _prune(self, since: int, finals: Floats | None = None) -> None:
        """Prune from a frame on, with the graph's `finals` if the search is over."""
        marks, (arcs, tokens, links, _) = self._marks[since : self._frame + 2], self._tables()
        while True:
            states, costs = tokens[0][self._last_tokens()], tokens[1][self._last_tokens()]
            totals = np.zeros(len(costs)) if finals is None else costs + finals[states]
            kernels.prune(arcs[3], tokens, links, marks, totals - totals.min(), self._lattice_beam)
            # The last frames lead to every token that is still active, so they always have many.
            settled = len(marks) - 1 - _UNSETTLED * (finals is None)
            kept = marks[max(settled, 0), 1] - marks[0, 1]
            if kept <= _MOST_LINKS * max(settled, _UNSETTLED) or self._lattice_beam < _LEAST_BEAM:
                return
            self._lattice_beam = min(self._lattice_beam, self._beams.beam) * 0.8

    def advance(self, loglikes: Floats) -> None:
        """Take in some more frames' (frames, pdfs) log-likelihoods."""
        if self._frame:
            self._prune(max(self._frame - _REACH, 0))
        beams = self._beams.acwt, self._beams.beam, self._beams.max_active
        while len(loglikes):
            done = kernels.advance(*self._tables(), self._marks[self._frame :], loglikes, beams)
            self._frame, loglikes = self._frame + done, loglikes[done:]
            self._last_tokens()
            if len(loglikes):
                self._grow()

    def survivors(self) -> Survivors:
        """Return what is left of the paths after the last frame."""
        graph, states = self._graph, self._tokens[0]
        is_partial = not np.isfinite(graph.finals[states[self._last_tokens()]]).any()
        finals = np.zeros_like(graph.finals) if is_partial else graph.finals
        self._prune(0, finals)

        last, used = self._last_tokens(), self._marks[self._frame + 1, 1]
        finals = finals[states[last]]
        ending = np.flatnonzero(np.isfinite(finals))
        sources, arcs, ends, acoustic = (column[:used] for column in self._links)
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
            graph_cost=rows(graph.arcs[3][arcs], finals[ending], np.float32),
            acoustic_cost=rows(acoustic / self._beams.acwt, 0, np.float32),
            offsets=ragged.offsets_of(tids != 0),
            tids=tids[tids != 0],
        )
        return Survivors(SortedLattice.of(lattice), self._lattice_beam, is_partial)
