"""Lattices and N-best lists, as arrays."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.api.checks import floats, ints
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm import nbest
from kaldi_bayes.hmm.lattice import SortedLattice

_ACWT = 1 / 12


@dataclass(frozen=True, repr=False, eq=False)
class NBest:
    """An utterance's hypotheses, in the order of their rank.

    Attributes:
        words: For each of the n hypotheses, its (words,) word-ids.
        alignments: (n, frames) transition-ids.
        graph_costs: (n,) LM, pronunciation and transition costs.
        acoustic_costs: (n,) unscaled.
    """

    words: list[Ints]
    alignments: Ints
    graph_costs: Floats
    acoustic_costs: Floats

    def __len__(self) -> int:
        return len(self.words)

    def __repr__(self) -> str:
        first = f", first {self.words[0].tolist()}" if self.words else ""
        return f"<NBest: {len(self)} hypotheses, {self.alignments.shape[1]} frames{first}>"


@dataclass(frozen=True, repr=False, eq=False)
class Lattice:
    """A compact lattice. Row `i` of each array is an arc or, if `dst[i]` is -1, a final weight.

    `dataclasses.replace(lattice, acoustic_cost=...)` gives a changed copy.

    Attributes:
        num_states: States are numbered from 0, in no particular order.
        start: The first state, or -1 if the lattice is empty.
        src: (rows,) states, sorted.
        dst: (rows,) states.
        word: (rows,) word-ids, where 0 is none. A label need not stand where its word is said.
        graph_cost: (rows,) LM, pronunciation and transition costs.
        acoustic_cost: (rows,) unscaled.
        offsets: (rows + 1,). Row `i` carries `tids[offsets[i]:offsets[i + 1]]`.
        tids: Transition-ids, one for each frame of each row.
    """

    num_states: int
    start: int
    src: Ints
    dst: Ints
    word: Ints
    graph_cost: Floats
    acoustic_cost: Floats
    offsets: Ints
    tids: Ints

    def __post_init__(self) -> None:
        states = self.num_states
        src = ints(self.src, "src", ("rows",), states, dtype=np.int32)
        tids, rows = ints(self.tids, "tids", ("ids",), dtype=np.int32), src.shape
        offsets = ints(self.offsets, "offsets", (len(src) + 1,), len(tids) + 1)
        if not -1 <= self.start < states:
            raise InputError(f"start must lie from -1 to {states - 1}, but it is {self.start}")
        if (np.diff(src) < 0).any():
            raise InputError("src must be sorted")
        if (np.diff(offsets) < 0).any() or offsets[0] or offsets[-1] != len(tids):
            raise InputError("offsets must rise from 0 to the length of tids")
        vars(self).update(
            src=src,
            dst=ints(self.dst, "dst", rows, states, -1, np.int32),
            word=ints(self.word, "word", rows, dtype=np.int32),
            graph_cost=floats(self.graph_cost, "graph_cost", rows, np.float32, False),
            acoustic_cost=floats(self.acoustic_cost, "acoustic_cost", rows, np.float32, False),
            offsets=offsets,
            tids=tids,
        )

    def best_words(self, acwt: float = _ACWT, word_penalty: float = 0.0) -> Ints:
        """Return the best path's (words,) word-ids. `acwt` is 1 over the LM weight."""
        return _sorted(self, acwt, word_penalty).best_words([acwt], [word_penalty])[0]

    def nbest(self, n: int, acwt: float = _ACWT) -> NBest:
        """Return the `n` best word sequences, or all if there are fewer."""
        if not isinstance(n, int | np.integer) or n < 1:
            raise InputError(f"n must be a whole number of at least 1, not {n!r}")
        best = nbest.NBest.of(_sorted(self, acwt), int(n), acwt)
        return NBest(best.words(), best.alignments(), best.graph_costs, best.acoustic_costs)

    def __repr__(self) -> str:
        sizes = f"{self.num_states} states, {np.count_nonzero(self.dst >= 0)} arcs"
        try:
            frames = _sorted(self).num_frames
            return f"<Lattice: {sizes}, {frames} frames, best {self.best_words().tolist()}>"
        except InputError as error:
            return f"<Lattice: {sizes}; {error}>"


def as_stored(lattice: Lattice) -> io.Lattice:
    """Return the same arrays as the layers below take them."""
    return io.Lattice(**vars(lattice))


def as_public(lattice: io.Lattice) -> Lattice:
    """Undo `as_stored`."""
    return Lattice(**vars(lattice))


def _sorted(lattice: Lattice, *weights: float) -> SortedLattice:
    floats(weights, "acwt or word_penalty", (len(weights),))
    return SortedLattice.of(as_stored(lattice))
