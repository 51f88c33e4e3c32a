"""Whole FSTs in OpenFst's binary vector format, as `L.fst` and `fsts.JOB.gz` have them."""

import struct
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.binary_lattices import MAGIC
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.source import Source, check_size, unexpected

_KIND = b"\6\0\0\0vector\10\0\0\0standard"
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_COUNT = struct.Struct("<Q")
_STATE_WORDS, _ARC_WORDS = 3, 4  # of 32 bits: a final cost and a count; labels, cost and target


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


def _skip_symbols(source: Source) -> None:
    def skip_string(and_more: int) -> None:
        check_size(size := int.from_bytes(source.take(4), "little"))
        source.take(size + and_more)

    source.take(4)
    skip_string(8)
    for _ in range(_COUNT.unpack(source.take(8))[0]):
        skip_string(8)


def _read(source: Source) -> Fst:
    if (found := source.take(len(MAGIC + _KIND))) != MAGIC + _KIND:
        raise unexpected("a binary vector FST with standard arcs", found)
    _, flags, _, start, states, _ = _HEADER.unpack(source.take(_HEADER.size))
    for _ in range((flags & 1) + (flags >> 1 & 1)):
        _skip_symbols(source)
    counts, size = [], 0
    for _ in range(states):
        if len(source.buffer) < size + 4 * _STATE_WORDS:
            check_size(size)
            source.need(size + 4 * _STATE_WORDS)
        counts.append(count := _COUNT.unpack_from(source.buffer, size + 4)[0])
        size += 4 * (_STATE_WORDS + _ARC_WORDS * count)
    check_size(size)
    words, offsets = source.array("<i4", size // 4), ragged.offsets_of(counts)
    at = _STATE_WORDS * (ragged.row_numbers(offsets) + 1) + _ARC_WORDS * np.arange(offsets[-1])
    finals = words.view("<f4")[_STATE_WORDS * np.arange(len(counts)) + _ARC_WORDS * offsets[:-1]]
    costs, targets = words.view("<f4")[at + 2], words[at + 3]
    if not -1 <= start < states or ((targets < 0) | (targets >= states)).any():
        raise InputError("the FST has an arc to a state that it lacks")
    if not ((costs > -np.inf).all() and (finals > -np.inf).all()):
        raise InputError("the FST has a cost that is not a number")
    return Fst(start, finals, offsets, words[at], words[at + 1], costs, targets)


def _write(sink: Sink, fst: Fst) -> None:
    raise NotImplementedError("Kaldi's programs write FSTs")


FST: Codec[Fst] = Codec("FST", _read, _write, marked=False)
