"""The codec for lattices. It reads every form, and writes the compact one."""

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.binary_lattices import MAGIC, read_binary, write_binary
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.io.source import Source
from kaldi_bayes.io.text_lattices import read_text, write_text
from kaldi_bayes.ragged import offsets_of


def _check(lattice: Lattice) -> None:
    if lattice.word.min(initial=0) < 0 or lattice.tids.min(initial=0) < 0:
        raise InputError("the lattice has a negative word or transition-id")
    if (np.diff(lattice.src) < 0).any():
        raise InputError("the lattice's rows are not sorted by state")
    if (np.diff(lattice.src[lattice.dst < 0]) == 0).any():
        raise InputError("a state of the lattice has two final weights")


def _read(source: Source) -> Lattice:
    binary = source.binary or source.peek(1) == MAGIC[:1]
    lattice, compact = read_binary(source) if binary else read_text(source)
    _check(lattice)
    return lattice if compact else join_chains(lattice)


def _write(sink: Sink, lattice: Lattice) -> None:
    _check(lattice)
    (write_binary if sink.binary else write_text)(sink, lattice)


LATTICE: Codec[Lattice] = Codec("lattice", _read, _write, marked=False)


def join_chains(lattice: Lattice) -> Lattice:
    """Merge each unbranched run of a state-level lattice's arcs, up to the next word, into one."""
    src, dst, states = lattice.src, lattice.dst, lattice.num_states
    arcs = np.flatnonzero(dst >= 0)
    inner = np.bincount(dst[arcs], minlength=states) == 1
    inner &= np.bincount(src, minlength=states) == 1
    inner[src[(dst < 0) | (lattice.word != 0)]] = False
    if lattice.start < 0 or not inner.any():
        return lattice
    inner[lattice.start] = False

    # Pointer doubling finds each row's first arc in its run, and its distance from that arc.
    entering = np.zeros(states, np.int64)
    entering[dst[arcs]] = arcs
    follows = inner[src]
    head = np.where(follows, entering[src], np.arange(len(src)))
    depth = follows.astype(np.int64)
    for _ in range(len(src).bit_length() + 1):
        if not follows[head].any():
            break
        depth, head = depth + depth[head], head[head]
    else:
        raise InputError("the lattice has a cycle")

    order = np.lexsort((depth, head))
    firsts = np.flatnonzero(~follows[order])
    heads, tails = order[firsts], order[np.append(firsts[1:], len(order)) - 1]
    lengths = np.diff(lattice.offsets)[order]
    number = np.append(np.cumsum(~inner) - 1, -1).astype(np.int32)  # A dst of -1 stays -1.
    with np.errstate(all="ignore"):
        graph, acoustic = (
            np.add.reduceat(cost[order], firsts, dtype=np.float64).astype(np.float32)
            for cost in (lattice.graph_cost, lattice.acoustic_cost)
        )
    return Lattice(
        num_states=int((~inner).sum()),
        start=int(number[lattice.start]),
        src=number[src[heads]],
        dst=number[dst[tails]],
        word=lattice.word[heads],
        graph_cost=graph,
        acoustic_cost=acoustic,
        offsets=offsets_of(np.add.reduceat(lengths, firsts)),
        tids=lattice.tids[lattice.offsets[order[lengths > 0]]],
    )
