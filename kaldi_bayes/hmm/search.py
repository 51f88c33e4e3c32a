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


@dataclass(frozen=True)
class Beams:
    """How widely to search. The names and meanings are those of Kaldi's decoders."""

    acwt: float
    beam: float
    max_active: int
    lattice_beam: float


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

    def search(self, scores: FrameScores, beams: Beams) -> SortedLattice:
        """Return the paths within the lattice beam. Each arc has at most one frame.

        If no path reaches a final state, any state may end one, as with `--allow-partial`.
        """
        trellis = _Trellis(self, scores.shape[0], beams)
        for loglikes in scores.chunks(_CHUNK):
            trellis.advance(loglikes)
        return SortedLattice.of(trellis.lattice())


class _Trellis:
    """The tokens and links of one search. See `kernels/search.py`."""

    def __init__(self, graph: DecodingGraph, frames: int, beams: Beams) -> None:
        self._graph, self._beams, self._frame = graph, beams, 0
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

    def _prune(self, since: int, behind: Floats) -> None:
        marks, beam = self._marks[since : self._frame + 2], self._beams.lattice_beam
        arcs, tokens, links, _ = self._tables()
        kernels.prune(arcs[3], tokens, links, marks, behind, beam)

    def advance(self, loglikes: Floats) -> None:
        """Take in some more frames' (frames, pdfs) log-likelihoods."""
        if self._frame:
            last = self._last_tokens()
            self._prune(max(self._frame - _REACH, 0), np.zeros(last.stop - last.start))
        beams = self._beams.acwt, self._beams.beam, self._beams.max_active
        while len(loglikes):
            done = kernels.advance(*self._tables(), self._marks[self._frame :], loglikes, beams)
            self._frame, loglikes = self._frame + done, loglikes[done:]
            self._last_tokens()
            if len(loglikes):
                self._grow()

    def lattice(self) -> Lattice:
        """Return what is left of the paths after the last frame."""
        graph, (states, costs), last = self._graph, self._tokens, self._last_tokens()
        finals = graph.finals[states[last]]
        finals = finals if np.isfinite(finals).any() else np.zeros_like(finals)
        behind = costs[last] + finals - (costs[last] + finals).min()
        frontier = dict(zip(states[last].tolist(), finals.tolist(), strict=True))
        self._prune(0, behind)

        last, used = self._last_tokens(), self._marks[self._frame + 1, 1]
        finals = np.array([frontier[state] for state in states[last].tolist()], np.float32)
        ending = np.flatnonzero(np.isfinite(finals))
        sources, arcs, ends, acoustic = (column[:used] for column in self._links)
        order = np.argsort(np.concatenate([sources, last.start + ending]), kind="stable")

        def rows(of_links: Ints | Floats, of_finals: Ints | Floats | int, dtype: type) -> Any:
            both = of_links, np.broadcast_to(of_finals, ending.shape)
            return np.concatenate(both, dtype=dtype, casting="unsafe")[order]

        tids = rows(graph.tids[arcs], 0, np.int32)
        return Lattice(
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
