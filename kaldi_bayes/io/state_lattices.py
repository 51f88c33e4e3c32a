"""Make a compact lattice of one that has at most one transition-id on an arc."""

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
