"""Lattices in OpenFst's binary vector format.

After the header everything is a 32-bit word. A state is its final weight, a 64-bit count of arcs,
and the arcs. An arc is two labels, a weight and a destination. A weight is two costs and, in a
compact lattice, a counted string of transition-ids.
"""

import struct

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Sink
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.io.source import Source, check_size, unexpected
from kaldi_bayes.ragged import offsets_of, ranges

MAGIC = struct.pack("<i", 2125659606)
_ARC_TYPES = {True: b"compactlattice44", False: b"lattice4"}
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_VERSION = 2
_EXPANDED_AND_MUTABLE = 3  # Claims nothing else, so Kaldi works out the properties it needs.
_INFINITY = int(np.float32(np.inf).view(np.int32))


def _read_name(source: Source, allowed: list[bytes]) -> bytes:
    size = int.from_bytes(source.take(4), "little")
    name = bytes(source.take(min(size, 40)))
    if name not in allowed:
        raise unexpected("a lattice with float costs in a vector FST", name)
    return name


def _walk_compact(source: Source, num_states: int) -> tuple[list[int], list[int], int]:
    """Return where each weight starts, each state's count of arcs, and the size, in words."""
    weights: list[int] = []
    counts: list[int] = []
    note = weights.append
    at = left = 0
    while True:
        size = len(source.buffer) // 4
        with memoryview(source.buffer) as view, view[: 4 * size].cast("I") as words:
            try:
                while True:
                    while left:
                        length = words[at + 4]
                        note(at + 2)
                        at += length + 6
                        left -= 1
                    if len(counts) == num_states:
                        return weights, counts, at
                    end = at + 5 + words[at + 2]
                    left = words[end - 2] | words[end - 1] << 32
                    note(at)
                    counts.append(left)
                    at = end
            except IndexError:  # The buffer ends within this item: resume from it with more.
                string = words[at + 2] if not left and at + 2 < size else 0
        source.need(4 * max(size + 1, at + string + 6 * left))


def _walk_state_level(source: Source, num_states: int) -> tuple[list[int], list[int], int]:
    """Do what `_walk_compact` does, for weights of a fixed size."""
    weights: list[int] = []
    counts: list[int] = []
    at = 0
    for _ in range(num_states):
        source.need(4 * at + 16)
        (count,) = struct.unpack_from("<Q", source.buffer, 4 * at + 8)
        end = at + 4 + 5 * count
        source.need(4 * end)
        weights.append(at)
        weights.extend(range(at + 6, end, 5))
        counts.append(count)
        at = end
    return weights, counts, at


def read_binary(source: Source) -> tuple[Lattice, bool]:
    """Read a lattice's rows as they are stored, and say whether it is compact."""
    if (magic := source.take(4)) != MAGIC:
        raise unexpected("a lattice", magic)
    _read_name(source, [b"vector"])
    compact = _read_name(source, list(_ARC_TYPES.values())) == _ARC_TYPES[True]
    version, flags, _, start, num_states, _ = _HEADER.unpack(source.take(_HEADER.size))
    if version != _VERSION or flags & 3:
        raise InputError("the lattice has symbol tables or an unknown version of the FST format")
    check_size(16 * num_states)
    if not -1 <= start < num_states:
        raise InputError(f"the lattice starts in state {start}, but has {num_states} states")
    weights, counts, size = (_walk_compact if compact else _walk_state_level)(source, num_states)
    words = source.array("<i4", size)

    at, rows = np.array(weights, np.int64), np.array(counts, np.int64) + 1
    src = np.repeat(np.arange(num_states, dtype=np.int32), rows)
    arc = np.ones(len(at), np.bool_)
    arc[offsets_of(rows)[:-1]] = False
    keep = arc | ((words[at] != _INFINITY) & (words[at + 1] != _INFINITY))
    at, src, arc = at[keep], src[keep], arc[keep]
    if compact:
        lengths = words[at + 2]
        offsets = offsets_of(lengths)
        tids, dst = words[ranges(at + 3, lengths)], words[at + 3 + lengths]
    else:
        labelled = arc & (words[at - 2] != 0)
        offsets = offsets_of(labelled.astype(np.int64))
        tids, dst = words[at[labelled] - 2], words[at + 2]
    if ((dst[arc] < 0) | (dst[arc] >= num_states)).any():
        raise InputError("an arc leads to a state that the lattice does not have")
    dst[~arc] = -1
    costs, word = words.view("<f4"), words[at - 1] * arc
    lattice = Lattice(num_states, start, src, dst, word, costs[at], costs[at + 1], offsets, tids)
    return lattice, compact


def write_binary(sink: Sink, lattice: Lattice) -> None:
    """Write a compact lattice."""
    states, src, lengths = lattice.num_states, lattice.src, np.diff(lattice.offsets)
    arc = lattice.dst >= 0
    final, arc_src = ~arc, src[arc]
    weight_sizes = lengths + 3
    head_sizes = np.full(states, 5)  # A final weight and a count of arcs.
    head_sizes[src[final]] = weight_sizes[final] + 2
    counts = np.bincount(arc_src, minlength=states)
    heads_before, arcs_before = offsets_of(head_sizes), offsets_of(weight_sizes[arc] + 3)
    state_at = heads_before[:-1] + arcs_before[offsets_of(counts)[:-1]]
    arc_at = heads_before[arc_src + 1] + arcs_before[:-1]
    at = np.empty(len(src), np.int64)
    at[arc], at[final] = arc_at + 2, state_at[src[final]]

    words = np.zeros(heads_before[-1] + arcs_before[-1], "<i4")
    words[state_at] = words[state_at + 1] = _INFINITY
    words[state_at + head_sizes - 2] = counts
    costs = words.view("<f4")
    costs[at], costs[at + 1] = lattice.graph_cost, lattice.acoustic_cost
    words[arc_at] = words[arc_at + 1] = lattice.word[arc]
    words[arc_at + 2 + weight_sizes[arc]] = lattice.dst[arc]
    words[at + 2] = lengths
    words[ranges(at + 3, lengths)] = lattice.tids

    sink.raw(MAGIC)
    for name in (b"vector", _ARC_TYPES[True]):
        sink.raw(struct.pack("<i", len(name)) + name)
    sink.raw(_HEADER.pack(_VERSION, 0, _EXPANDED_AND_MUTABLE, lattice.start, states, 0))
    sink.raw(words.tobytes())
