"""The posterior over word sequences that a lattice defines."""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest


@dataclass(frozen=True)
class Hypotheses:
    """The best word sequences of a lattice, in the order of their best paths."""

    words: list[Ints]
    posteriors: Floats  # Of all paths with those words. The rest of the lattice has the remainder.
    loglikes: Floats  # The unscaled acoustic score of each one's best path.


@dataclass(frozen=True)
class PathPosterior:
    """The distribution in which a path's probability is proportional to exp(-cost)."""

    lattice: SortedLattice
    acoustic_scale: float

    @classmethod
    def of(
        cls, lattice: SortedLattice, lmwt: float, penalty: float = 0.0, scale: float = 1.0
    ) -> "PathPosterior":
        """Weigh a path by `scale * (graph cost + acoustic cost / lmwt + penalty * words)`."""
        graph_cost = scale * lattice.costs(0.0, penalty)
        return cls(replace(lattice, graph_cost=graph_cost), scale / lmwt)

    @cached_property
    def costs(self) -> Floats:
        """Each arc's cost."""
        return self.lattice.costs(self.acoustic_scale)

    @cached_property
    def levels(self) -> list[Ints]:
        """The arcs in groups, in order: those into a state are together, before any out of it."""
        depth = [0] * self.lattice.num_states
        for src, dst in zip(self.lattice.src.tolist(), self.lattice.dst.tolist(), strict=True):
            depth[dst] = max(depth[dst], depth[src] + 1)
        level = np.array(depth)[self.lattice.dst]
        return np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[1:-1])

    @cached_property
    def log_forward(self) -> Floats:
        """For each state, the log of the summed weight of the paths that lead to it."""
        alpha = np.full(self.lattice.num_states, -np.inf)
        alpha[0] = 0.0
        for arcs in self.levels:
            arriving = alpha[self.lattice.src[arcs]] - self.costs[arcs]
            np.logaddexp.at(alpha, self.lattice.dst[arcs], arriving)
        return alpha

    @cached_property
    def arrivals(self) -> Floats:
        """Each arc's probability, given that the path passes through the state that it enters."""
        alpha = self.log_forward
        return np.exp(alpha[self.lattice.src] - self.costs - alpha[self.lattice.dst])

    def hypotheses(self, n: int) -> Hypotheses:
        """Return the `n` best word sequences, or all if there are fewer."""
        nbest = NBest.of(self.lattice, n, self.acoustic_scale)
        words = nbest.words()
        if self._is_deterministic():
            costs = ragged.row_sums(nbest.offsets, self.costs[nbest.arcs])
            posteriors = np.exp(-costs - self.log_forward[-1])
        else:
            posteriors = np.array([self._probability(sequence) for sequence in words])
        return Hypotheses(words, posteriors, -nbest.acoustic_costs)

    def _is_deterministic(self) -> bool:
        """Say whether each word sequence surely has one path, as in most of Kaldi's lattices."""
        lattice = self.lattice
        choices = lattice.src * (lattice.word.max() + 1) + lattice.word
        forks = np.bincount(lattice.src)[lattice.src] > 1
        ends = lattice.dst == lattice.num_states - 1
        silent_forks = forks & ~ends & (lattice.word == 0)
        return len(np.unique(choices)) == len(choices) and not silent_forks.any()

    def _probability(self, words: Ints) -> float:
        """Sum over the paths that have exactly these words."""
        lattice, wanted = self.lattice, [*words.tolist(), -1]
        first = np.searchsorted(lattice.src, np.arange(lattice.num_states + 1))
        said, waiting = {(0, 0): 1.0}, [(0, 0)]  # P(first k words | state), where that is not 0
        while waiting:
            state, done = heapq.heappop(waiting)
            for arc in range(first[state], first[state + 1]):
                if (word := lattice.word[arc]) in (0, wanted[done]):
                    if (key := (int(lattice.dst[arc]), done + bool(word))) not in said:
                        heapq.heappush(waiting, key)
                    said[key] = said.get(key, 0.0) + said[state, done] * self.arrivals[arc]
        return float(said.get((lattice.num_states - 1, len(words)), 0.0))
