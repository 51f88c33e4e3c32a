"""FSTs with standard arcs, in OpenFst's binary formats: `L.fst`, `fsts.JOB.gz` and `HCLG.fst`."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.binary_lattices import MAGIC
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.inputs import open_file
from kaldi_bayes.io.source import Source, check_size, located

_VECTOR = MAGIC + b"\6\0\0\0vector\10\0\0\0standard"
_CONST = MAGIC + b"\5\0\0\0const\10\0\0\0standard"
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_ALIGNED, _MUTABLE = 4, 3  # a flag, and the properties that every vector FST has
_COUNT = struct.Struct("<Q")
_STATE_WORDS, _ARC_WORDS = 3, 4  # of 32 bits: a final cost and a count; labels, cost and target
_CONST_WORDS = 5  # a final cost, the first arc, the number of arcs, and two counts of epsilons
_ALL_STATES = 2**31
_LEAST_COST = -1e6  # Beside such a cost, float32 would lose the acoustic ones.


class UnknownFstError(InputError):
    """The data is not a binary FST of a kind that can be read."""


@dataclass(frozen=True)
class Fst:
    """State s owns arcs `offsets[s]:offsets[s + 1]`. Without states, `start` is -1."""

    start: int
    final_costs: Floats  # (states,); infinite where a state is not final
    offsets: Ints
    inputs: Ints
    outputs: Ints
    costs: Floats
    targets: Ints


class _Header(NamedTuple):
    start: int
    states: int
    arcs: int
    is_aligned: bool

    def fst(self, finals: Ints, offsets: Ints, arcs: Ints) -> Fst:
        """Return the FST of these final costs' bits and (arcs, 4) words, if they make one."""
        inputs, outputs, costs, targets = arcs.T
        fst = Fst(
            self.start, finals.view("<f4"), offsets, inputs, outputs, costs.view("<f4"), targets
        )
        if not -1 <= fst.start < self.states or targets.max(initial=-1) >= self.states:
            raise InputError("the FST has an arc to a state that it lacks")
        if min(column.min(initial=0) for column in (inputs, outputs, targets)) < 0:
            raise InputError("the FST has a negative label or state")
        if not all(each.min(initial=0) > _LEAST_COST for each in (fst.costs, fst.final_costs)):
            raise InputError(
                f"the FST has a cost that is not a number, or is below {_LEAST_COST:g}"
            )
        return fst


def read_graph(path: Path, most_states: int = _ALL_STATES) -> Fst:
    """Read a const or a vector FST, or only its first states. Their arcs may lead to later ones."""
    with located(path), open_file(path) as file:
        source = Source(file.read)
        if source.accept(_CONST):
            return _read_const(_read_header(source), file, source.offset, most_states)
        return _read_vector(source, most_states)


def _read_header(source: Source) -> _Header:
    def skip_string(and_more: int) -> None:
        check_size(size := int.from_bytes(source.take(4), "little"))
        source.take(size + and_more)

    version, flags, _, start, states, arcs = _HEADER.unpack(source.take(_HEADER.size))
    for _ in range((flags & 1) + (flags >> 1 & 1)):  # tables of symbols
        source.take(4)
        skip_string(8)
        for _ in range(_COUNT.unpack(source.take(8))[0]):
            skip_string(8)
    return _Header(start, max(states, 0), arcs, bool(flags & _ALIGNED or version == 1))


def _read_const(header: _Header, file: IO[bytes], offset: int, most_states: int) -> Fst:
    """Map the file, so that a large graph is not copied."""
    offset += -offset % 16 * header.is_aligned
    size, first_arc = (file.seek(0, 2) - offset) // 4, _CONST_WORDS * header.states
    first_arc += -first_arc % 4 * header.is_aligned
    if size <= 0 or not 0 <= header.arcs <= (size - first_arc) // _ARC_WORDS:
        raise InputError("the FST ends too early. The file is cut short or corrupt")
    words = np.asarray(np.memmap(file, "<i4", "r", offset, (size,)))
    table = words[: _CONST_WORDS * min(header.states, most_states)].reshape(-1, _CONST_WORDS)
    if (offsets := ragged.offsets_of(table[:, 2].view("<u4")))[-1] > header.arcs:
        raise InputError("the FST's states have more arcs than it has")
    arcs = words[first_arc : first_arc + _ARC_WORDS * offsets[-1]].reshape(-1, _ARC_WORDS)
    return header.fst(table[:, 0].copy(), offsets, arcs)


def _places(offsets: Ints) -> tuple[Ints, Ints]:
    """Return where each state starts among a vector FST's words, and where each arc's words are."""
    states = _STATE_WORDS * np.arange(len(offsets) - 1) + _ARC_WORDS * offsets[:-1]
    arcs = _STATE_WORDS * (ragged.row_numbers(offsets) + 1) + _ARC_WORDS * np.arange(offsets[-1])
    return states, arcs[:, None] + np.arange(_ARC_WORDS)


def _read_vector(source: Source, most_states: int = _ALL_STATES) -> Fst:
    if not source.accept(_VECTOR):
        source.need(len(MAGIC))
        found = repr(source.peek(len(_VECTOR)))[1:]
        raise UnknownFstError(f"expected a binary FST with standard arcs, but found {found}")
    header, counts, size = _read_header(source), [], 0
    for _ in range(min(header.states, most_states)):
        if len(source.buffer) < size + 4 * _STATE_WORDS:
            source.need(size + 4 * _STATE_WORDS)
        counts.append(count := _COUNT.unpack_from(source.buffer, size + 4)[0])
        size += 4 * (_STATE_WORDS + _ARC_WORDS * count)
    words, offsets = source.array("<i4", size // 4), ragged.offsets_of(counts)
    states, arcs = _places(offsets)
    return header.fst(words[states], offsets, words[arcs])


def _write(sink: Sink, fst: Fst) -> None:
    states, arcs = _places(fst.offsets)
    words = np.zeros(_STATE_WORDS * len(states) + arcs.size, "<i4")
    words[states] = fst.final_costs.astype("<f4").view("<i4")
    words[states + 1] = np.diff(fst.offsets)
    columns = fst.inputs, fst.outputs, fst.costs.astype("<f4").view("<i4"), fst.targets
    words[arcs] = np.column_stack(columns)
    sink.raw(_VECTOR + _HEADER.pack(2, 0, _MUTABLE, fst.start, len(states), 0) + words.tobytes())


FST: Codec[Fst] = Codec("FST", _read_vector, _write, marked=False)
