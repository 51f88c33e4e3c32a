"""The first arcs of a decoding graph: enough to tell which model it was made for."""

import os
import struct
from pathlib import Path
from typing import IO

import numpy as np

from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.binary_lattices import MAGIC
from kaldi_bayes.io.inputs import open_file
from kaldi_bayes.io.source import located

_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_VECTOR_STATE = struct.Struct("<fq")  # final weight, arcs
_CONST_STATE_BYTES = 20  # final weight, first arc, arcs, input and output epsilons
_ARC_BYTES = 16  # input label, output label, weight, destination
_MOST_STATES, _MOST_ARCS = 20_000, 1_000_000
_CUT = "the graph ends too early. The file is cut short"


def read_first_arcs(path: Path) -> Ints | None:
    """Return (arcs, 4) sources, destinations, input and output labels, of the first states.

    The result is None for any form but those that `utils/mkgraph.sh` writes: a const or vector FST
    with standard arcs, without symbol tables or padding.
    """
    with located(path), open_file(path) as file:
        if _take(file, len(MAGIC)) != MAGIC:
            return None
        kind, arc_type = _name(file), _name(file)
        version, flags, _, _, states, arcs = _HEADER.unpack(_take(file, _HEADER.size))
        if arc_type != b"standard" or version != 2 or flags or states <= 0:
            return None
        if kind == b"const":
            counts, data = _read_const(file, states, arcs)
        elif kind == b"vector":
            counts, data = _read_vector(file, states)
        else:
            return None
    rows = np.frombuffer(data, "<i4").reshape(-1, 4)
    sources = np.searchsorted(np.cumsum(counts), np.arange(len(rows)), side="right")
    return np.column_stack([sources, rows[:, 3], rows[:, 0], rows[:, 1]]).astype(np.int64)


def _take(file: IO[bytes], size: int) -> bytes:
    if size < 0 or len(data := file.read(size)) < size:
        raise InputError(_CUT)
    return data


def _name(file: IO[bytes]) -> bytes:
    return _take(file, min(int.from_bytes(_take(file, 4), "little"), 40))


def _read_const(file: IO[bytes], states: int, arcs: int) -> tuple[list[int], bytes]:
    """All the states come first, and then all the arcs."""
    first_arc = file.tell() + _CONST_STATE_BYTES * states
    if os.fstat(file.fileno()).st_size < first_arc + _ARC_BYTES * max(arcs, 0):
        raise InputError(_CUT)
    table = _take(file, _CONST_STATE_BYTES * min(states, _MOST_STATES))
    counts = np.frombuffer(table, "<u4")[2::5].tolist()
    file.seek(first_arc)
    return counts, _take(file, _ARC_BYTES * min(sum(counts), _MOST_ARCS))


def _read_vector(file: IO[bytes], states: int) -> tuple[list[int], bytes]:
    """Each state is followed by its arcs."""
    counts: list[int] = []
    data = bytearray()
    while len(counts) < min(states, _MOST_STATES) and len(data) < _ARC_BYTES * _MOST_ARCS:
        counts.append(min(_VECTOR_STATE.unpack(_take(file, _VECTOR_STATE.size))[1], _MOST_ARCS))
        data += _take(file, _ARC_BYTES * counts[-1])
    return counts, bytes(data)
