"""Lattices and N-best lists, as arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.api.checks import floats, ints, number, whole_number
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm import nbest
from kaldi_bayes.hmm.lattice import SortedLattice

_ACWT = 1 / 12
_UNUSED_STATES = 1 << 20  # States that no row mentions cost memory, and mean nothing.
_LONGEST_LIST = 2**31 - 1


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
        first = f", first {np.asarray(self.words[0]).tolist()}" if len(self) else ""
        return f"<NBest: {len(self)} hypotheses, {np.shape(self.alignments)[-1]} frames{first}>"


@dataclass(frozen=True, repr=False, eq=False)
class Lattice:
    """A compact lattice. Row `i` of each array is an arc or, if `dst[i]` is -1, a final weight.

    `dataclasses.replace(lattice, acoustic_cost=...)` gives a changed copy. The arrays may also be
    changed in place, since they are checked at each use.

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
        voices: Who speaks when, if `Decoder` found several people: a name, a first frame and an end
            for each turn. Kaldi's archives do not hold this.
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
    voices: tuple[tuple[str, int, int], ...] = ()

    def __post_init__(self) -> None:
        most = 2 * len(ints(self.src, "src", ("rows",))) + _UNUSED_STATES
        states = whole_number(self.num_states, "num_states", 0, most)
        src = ints(self.src, "src", ("rows",), states, dtype=np.int32)
        tids, rows = ints(self.tids, "tids", ("ids",), dtype=np.int32), src.shape
        offsets = ints(self.offsets, "offsets", (len(src) + 1,), len(tids) + 1)
        if not -1 <= (start := whole_number(self.start, "start", -1)) < states:
            raise InputError(f"start must lie from -1 to {states - 1}, but it is {start}")
        if (np.diff(src) < 0).any():
            raise InputError("src must be sorted")
        dst = ints(self.dst, "dst", rows, states, -1, np.int32)
        word = ints(self.word, "word", rows, dtype=np.int32)
        if word[dst < 0].any() or (np.diff(src[dst < 0]) == 0).any():
            raise InputError("a state may have only one final weight, and its word must be 0")
        if (np.diff(offsets) < 0).any() or offsets[0] or offsets[-1] != len(tids):
            raise InputError("offsets must rise from 0 to the length of tids")
        vars(self).update(
            voices=_checked_turns(self.voices),
            num_states=states,
            start=start,
            src=src,
            dst=dst,
            word=word,
            graph_cost=floats(self.graph_cost, "graph_cost", rows, np.float32, False),
            acoustic_cost=floats(self.acoustic_cost, "acoustic_cost", rows, np.float32, False),
            offsets=offsets,
            tids=tids,
        )

    def best_words(self, acwt: float = _ACWT, word_penalty: float = 0.0) -> Ints:
        """Return the best path's (words,) word-ids. `acwt` is 1 over the LM weight."""
        scale, penalty = number(acwt, "acwt"), number(word_penalty, "word_penalty")
        return as_sorted(self).best_words([scale], [penalty])[0]

    def nbest(self, n: int, acwt: float = _ACWT) -> NBest:
        """Return the `n` best word sequences, or all if there are fewer."""
        size = min(whole_number(n, "n", 1), _LONGEST_LIST)
        best = nbest.NBest.of(as_sorted(self), size, number(acwt, "acwt"))
        return NBest(best.words(), best.alignments(), best.graph_costs, best.acoustic_costs)

    def __repr__(self) -> str:
        sizes = f"{self.num_states} states, {np.count_nonzero(self.dst >= 0)} arcs"
        try:
            frames = as_sorted(self).num_frames
            return f"<Lattice: {sizes}, {frames} frames, best {self.best_words().tolist()}>"
        except InputError as error:
            return f"<Lattice: {sizes}; {error}>"


def _checked_turns(voices: Any) -> tuple[tuple[str, int, int], ...]:
    is_listed = isinstance(voices, tuple | list) and all(isinstance(t, tuple) for t in voices)
    if not is_listed or any(tuple(map(type, turn)) != (str, int, int) for turn in voices):
        raise InputError("voices must hold tuples of a name, a first frame and an end")
    return tuple(sorted(voices, key=lambda turn: turn[1]))


def as_stored(lattice: Lattice) -> io.Lattice:
    """Return a checked copy, as the layers below take it."""
    return io.Lattice(**{k: v for k, v in vars(replace(lattice)).items() if k != "voices"})


def as_public(lattice: io.Lattice) -> Lattice:
    """Undo `as_stored`."""
    return Lattice(**vars(lattice))


def as_sorted(lattice: Lattice) -> SortedLattice:
    """Return a checked copy, in the order that searches need."""
    return SortedLattice.of(as_stored(lattice))
