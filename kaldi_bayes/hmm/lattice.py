"""A lattice in the order that searches and sums need."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.kernels import lattice as kernels


def costs_from_start(src: Ints, dst: Ints, cost: Floats, num_states: int) -> tuple[Floats, Ints]:
    """Return the lowest cost of reaching each state, and the arc by which that enters it."""
    order, end = np.argsort(-dst, kind="stable"), num_states - 1
    costs, taken = kernels.costs_to_end(end - dst[order], end - src[order], cost[order], num_states)
    return costs[::-1], order[taken[::-1]]


@dataclass(frozen=True)
class SortedLattice:
    """A lattice whose states run in topological order from the start, 0, to a single end state.

    Kaldi's final weights are the arcs into the end state. Every arc lies on a complete path.
    """

    num_states: int
    src: Ints  # (arcs,), sorted
    dst: Ints
    word: Ints
    graph_cost: Floats
    acoustic_cost: Floats  # unscaled
    offsets: Ints  # (arcs + 1,) into tids
    tids: Ints

    @classmethod
    def of(cls, lattice: Lattice) -> "SortedLattice":
        """Sort a lattice as it was read. One that is empty or cyclic raises UtteranceError."""
        if lattice.start < 0:
            raise UtteranceError("the lattice is empty")
        graph = lattice.graph_cost.astype(np.float64)
        acoustic = lattice.acoustic_cost.astype(np.float64)
        if not (np.all(graph > -np.inf) and np.all(acoustic > -np.inf)):
            raise UtteranceError("the lattice has a cost that is NaN or minus infinity")
        rows = np.flatnonzero(np.isfinite(graph + acoustic))
        end = lattice.num_states
        src = lattice.src[rows]
        dst = np.where(lattice.dst[rows] < 0, end, lattice.dst[rows]).astype(np.int64)
        first = np.searchsorted(src, np.arange(end + 2))
        order, cyclic = kernels.topological_order(first, dst, int(lattice.start))
        if cyclic:
            raise UtteranceError("the lattice has a cycle")
        if not len(order):
            raise UtteranceError("the lattice has no complete path")
        number = np.full(end + 1, -1)
        number[order] = np.arange(len(order))
        src, dst = number[src], number[dst]
        kept = np.flatnonzero((src >= 0) & (dst >= 0))
        kept = kept[np.argsort(src[kept], kind="stable")]
        rows = rows[kept]
        offsets, positions = ragged.select_rows(lattice.offsets, rows)
        word, tids = lattice.word[rows].astype(np.int64), lattice.tids[positions]
        return cls(
            len(order), src[kept], dst[kept], word, graph[rows], acoustic[rows], offsets, tids
        )

    @classmethod
    def of_path(cls, tids: Ints) -> "SortedLattice":
        """Return the lattice of one alignment, with no words and no costs."""
        none, offsets = np.zeros(1, np.int64), np.array([0, len(tids)])
        return cls(2, none, none + 1, none, np.zeros(1), np.zeros(1), offsets, tids)

    @classmethod
    def chain(cls, lattices: Iterable["SortedLattice"]) -> "SortedLattice":
        """Return the lattice whose paths go through each of these in turn."""
        parts = list(lattices)
        firsts = ragged.offsets_of([each.num_states - 1 for each in parts])
        columns = (
            (
                x.src + n,
                x.dst + n,
                x.word,
                x.graph_cost,
                x.acoustic_cost,
                np.diff(x.offsets),
                x.tids,
            )
            for x, n in zip(parts, firsts, strict=False)
        )
        src, dst, word, graph, acoustic, lengths, tids = map(
            np.concatenate, zip(*columns, strict=True)
        )
        offsets = ragged.offsets_of(lengths)
        return cls(int(firsts[-1]) + 1, src, dst, word, graph, acoustic, offsets, tids)

    def to_lattice(self) -> Lattice:
        """Return the form that is written to files."""
        end = self.num_states - 1
        return Lattice(
            num_states=end,
            start=0,
            src=self.src.astype(np.int32),
            dst=np.where(self.dst == end, -1, self.dst).astype(np.int32),
            word=self.word.astype(np.int32),
            graph_cost=self.graph_cost.astype(np.float32),
            acoustic_cost=self.acoustic_cost.astype(np.float32),
            offsets=self.offsets,
            tids=self.tids,
        )

    @cached_property
    def state_frames(self) -> Ints:
        """The frame at which each state stands; the last is the number of frames."""
        if not len(self.tids):
            raise UtteranceError("the lattice has no alignments; were they lost in LM rescoring?")
        lengths = np.diff(self.offsets)
        frames = kernels.state_frames(self.src, self.dst, lengths, self.num_states)
        if np.any(frames[self.src] + lengths != frames[self.dst]):
            raise UtteranceError("the lattice's paths differ in their numbers of frames")
        return frames

    @property
    def num_frames(self) -> int:
        """The length of every path."""
        return int(self.state_frames[-1])

    @cached_property
    def tid_frames(self) -> Ints:
        """The frame of each entry of `tids`."""
        return ragged.ranges(self.state_frames[self.src], np.diff(self.offsets))

    def with_loglikes(self, loglikes: Floats) -> "SortedLattice":
        """Return the lattice rescored with one log-likelihood for each entry of `tids`."""
        return replace(self, acoustic_cost=-ragged.row_sums(self.offsets, loglikes))

    def costs(self, acoustic_scale: float, word_penalty: float = 0.0) -> Floats:
        """Return each arc's total cost."""
        penalties: Floats = word_penalty * (self.word != 0)
        return self.graph_cost + acoustic_scale * self.acoustic_cost + penalties

    def arc_posteriors(self, acoustic_scale: float) -> tuple[Floats, float]:
        """Return each arc's posterior and the lattice's total log-probability."""
        cost = self.costs(acoustic_scale)
        return kernels.arc_posteriors(self.src, self.dst, cost, self.num_states)

    def best_path(self, acoustic_scale: float) -> Ints:
        """Return the arcs of the best path."""
        cost = self.costs(acoustic_scale)
        _, taken = kernels.costs_to_end(self.src, self.dst, cost, self.num_states)
        return kernels.follow(self.dst, taken)

    def best_alignment(self, acoustic_scale: float) -> Ints:
        """Return the (frames,) transition-ids of the best path."""
        return self.alignment(self.best_path(acoustic_scale))

    def alignment(self, arcs: Ints) -> Ints:
        """Return the transition-ids along some arcs."""
        return self.tids[ragged.select_rows(self.offsets, arcs)[1]]

    def taking(self, arcs: Ints, src: Ints, dst: Ints) -> "SortedLattice":
        """Return a lattice of some of these arcs, between new states."""
        offsets, places = ragged.select_rows(self.offsets, arcs)
        labels = self.word[arcs], self.graph_cost[arcs], self.acoustic_cost[arcs]
        return SortedLattice(int(dst.max()) + 1, src, dst, *labels, offsets, self.tids[places])

    def pieces(self, count: int) -> list["SortedLattice"]:
        """Cut the lattice into at most `count` of about one length, where all its paths meet."""
        frames, reach = self.state_frames, np.zeros(self.num_states, np.int64)
        np.maximum.at(reach, self.src, self.dst)
        meetings = 1 + np.flatnonzero(np.maximum.accumulate(reach) == 1 + np.arange(len(reach)))
        cuts, length = [0], self.num_frames / count
        for wanted in length * np.arange(1, count):
            state = meetings[np.abs(frames[meetings] - wanted).argmin()]
            if frames[cuts[-1]] + length / 2 < frames[state] < self.num_frames - length / 2:
                cuts.append(int(state))
        return [self.between(*each)[0] for each in pairwise([*cuts, self.num_states - 1])]

    def between(self, first: int, last: int) -> tuple["SortedLattice", Ints]:
        """Return the lattice of the paths from one state to a later one, and its arcs here."""
        arcs = np.arange(*np.searchsorted(self.src, [first, last]))
        arcs, size = arcs[self.dst[arcs] <= last], last - first + 1
        src, dst, free = self.src[arcs] - first, self.dst[arcs] - first, np.zeros(len(arcs))
        to_end, _ = kernels.costs_to_end(src, dst, free, size)
        is_used = np.isfinite(to_end + costs_from_start(src, dst, free, size)[0])
        kept, numbers = is_used[src] & is_used[dst], np.cumsum(is_used) - 1
        return self.taking(arcs[kept], numbers[src[kept]], numbers[dst[kept]]), arcs[kept]

    def best_words(
        self, acoustic_scales: Sequence[float], word_penalties: Sequence[float]
    ) -> list[Ints]:
        """Return the best path's words for each pair of a scale and a penalty."""
        arcs = self.src, self.dst, self.word, self.graph_cost, self.acoustic_cost
        weights = np.stack([acoustic_scales, word_penalties], 1, dtype=np.float64)
        offsets, words = kernels.best_words(arcs, self.num_states, weights)
        return [words[start:stop] for start, stop in pairwise(offsets.tolist())]

    def best_paths(self, n: int, acoustic_scale: float) -> tuple[Ints, Ints]:
        """Return the best path of each of the `n` best word sequences, as offsets and arcs."""
        cost = self.costs(acoustic_scale)
        remaining, _ = kernels.costs_to_end(self.src, self.dst, cost, self.num_states)
        first = np.searchsorted(self.src, np.arange(self.num_states + 1))
        return kernels.best_paths(first, self.dst, self.word, cost, remaining, n)
