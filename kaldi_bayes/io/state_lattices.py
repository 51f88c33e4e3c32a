"""Conversion between compact lattices and those with at most one transition-id on an arc."""

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.ragged import offsets_of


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


def split_chains(lattice: Lattice) -> Lattice:
    """Give each transition-id its own arc. A run's word and costs go on its first arc."""
    lengths = np.diff(lattice.offsets)
    pieces = np.where(lattice.dst < 0, lengths + 1, np.maximum(lengths, 1))
    row = np.repeat(np.arange(len(pieces)), pieces)
    step = np.arange(len(row)) - offsets_of(pieces)[row]
    first, last = step == 0, step == pieces[row] - 1
    new_state = lattice.num_states + np.cumsum(~last) - 1
    src = np.where(first, lattice.src[row], np.roll(new_state, 1))
    order = np.argsort(src, kind="stable")
    carries = (step < lengths[row])[order]
    return Lattice(
        num_states=lattice.num_states + int((~last).sum()),
        start=lattice.start,
        src=src[order].astype(np.int32),
        dst=np.where(last, lattice.dst[row], new_state)[order].astype(np.int32),
        word=np.where(first, lattice.word[row], 0)[order].astype(np.int32),
        graph_cost=np.where(first, lattice.graph_cost[row], 0)[order].astype(np.float32),
        acoustic_cost=np.where(first, lattice.acoustic_cost[row], 0)[order].astype(np.float32),
        offsets=offsets_of(carries.astype(np.int64)),
        tids=lattice.tids[(lattice.offsets[row] + step)[order][carries]],
    )
