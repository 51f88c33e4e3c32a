"""N-best lists: out of a lattice, and back into one."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.lattice import SortedLattice


@dataclass(frozen=True)
class NBest:
    """Some paths of a lattice. Hypothesis h is `arcs[offsets[h]:offsets[h + 1]]`."""

    lattice: SortedLattice
    offsets: Ints
    arcs: Ints

    @classmethod
    def of(cls, lattice: SortedLattice, n: int, acoustic_scale: float) -> "NBest":
        """Return exactly the `n` best word sequences, best first, or all if there are fewer."""
        return cls(lattice, *lattice.best_paths(n, acoustic_scale))

    @classmethod
    def of_alignments(
        cls, alignments: Ints, graph_costs: Floats, acoustic_costs: Floats
    ) -> "NBest":
        """Return hypotheses that are given as (n, frames) transition-ids and their costs.

        They keep their order, and each has one word: its rank, from 1.
        """
        n, frames = alignments.shape
        zeros, ranks = np.zeros(n, np.int64), np.arange(1, n + 1)
        lattice = SortedLattice(
            num_states=n + 2,
            src=np.concatenate([zeros, ranks]),
            dst=np.concatenate([ranks, zeros + n + 1]),
            word=np.concatenate([ranks, zeros]),
            graph_cost=np.concatenate([graph_costs, zeros], dtype=np.float64),
            acoustic_cost=np.concatenate([acoustic_costs, zeros], dtype=np.float64),
            offsets=ragged.offsets_of(np.concatenate([zeros + frames, zeros])),
            tids=alignments.astype(np.int32).ravel(),
        )
        return cls(lattice, 2 * np.arange(n + 1), np.stack([ranks - 1, ranks - 1 + n], 1).ravel())

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def head(self, n: int) -> "NBest":
        """Return the first `n` hypotheses."""
        return NBest(self.lattice, self.offsets[: n + 1], self.arcs[: self.offsets[n]])

    @cached_property
    def graph_costs(self) -> Floats:
        """Each hypothesis's LM, pronunciation and transition cost."""
        return ragged.row_sums(self.offsets, self.lattice.graph_cost[self.arcs])

    @cached_property
    def acoustic_costs(self) -> Floats:
        """Each hypothesis's unscaled acoustic cost in the lattice."""
        return ragged.row_sums(self.offsets, self.lattice.acoustic_cost[self.arcs])

    def alignments(self) -> Ints:
        """Return the (n, frames) transition-ids."""
        _, positions = ragged.select_rows(self.lattice.offsets, self.arcs)
        return self.lattice.tids[positions].reshape(len(self), self.lattice.num_frames)

    def words(self) -> list[Ints]:
        """Return each hypothesis's word-ids."""
        labels = np.split(self.lattice.word[self.arcs], self.offsets[1:-1])
        return [words[words != 0] for words in labels]

    def to_lattice(self, acoustic_costs: Floats) -> SortedLattice:
        """Return a prefix tree of the hypotheses, with these total acoustic costs.

        Arcs keep their words, alignments and costs, and so the words keep their times. Each
        hypothesis's final weight takes the change to its acoustic cost.
        """
        children: dict[tuple[int, int], int] = {}
        last = []
        arcs, offsets = self.arcs.tolist(), self.offsets.tolist()
        for start, stop in pairwise(offsets):
            node = 0
            for arc in arcs[start:stop]:
                node = children.setdefault((node, arc), len(children) + 1)
            last.append(node - 1)
        parent, origin = np.array(list(children)).T  # Row i leads to node i + 1.
        acoustic = self.lattice.acoustic_cost[origin]
        acoustic[last] += acoustic_costs - self.acoustic_costs
        is_inner = np.ones(len(origin), bool)
        is_inner[last] = False
        state = np.concatenate([[0], np.cumsum(is_inner)])
        end = int(state[-1]) + 1
        order = np.argsort(parent, kind="stable")
        ends = state[parent][order], np.where(is_inner, state[1:], end)[order]
        return replace(self.lattice.taking(origin[order], *ends), acoustic_cost=acoustic[order])
