"""Lattices small enough to enumerate."""

from collections import Counter

import numpy as np

from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.hmm.lattice import SortedLattice


def lattice_of(arcs):
    """Build one from (src, dst, word, cost) or (src, dst, word, cost, tids), sorted by src."""
    src, dst, word, cost = (np.array([arc[i] for arc in arcs]) for i in range(4))
    tids = [arc[4] if len(arc) > 4 else [] for arc in arcs]
    offsets = np.cumsum([0, *map(len, tids)])
    flat = np.array([tid for row in tids for tid in row], np.int32)
    return SortedLattice(int(dst.max()) + 1, src, dst, word, cost / 2, cost / 2, offsets, flat)


def random_lattice(seed):
    """One with empty labels, and several paths for some word sequences."""
    rng = np.random.default_rng(seed)
    return lattice_of(
        [
            (src, dst, rng.integers(4), rng.exponential())
            for src in range(4)
            for dst in (src + 1, *rng.integers(src + 1, 5, rng.integers(3)))
        ]
    )


def separate_paths(probabilities):
    """One whose paths share only their first and last states."""
    arcs, end = [], 1 + sum(map(len, probabilities))
    for words, probability in probabilities.items():
        first = 1 + sum(bool(arc[0]) for arc in arcs)
        states = [0, *range(first, first + len(words)), end]
        costs = [-np.log(probability), *[0.0] * len(words)]
        arcs += zip(states[:-1], states[1:], [*words, 0], costs, strict=True)
    return lattice_of(sorted(arcs))


def enumerated(lattice, lmwt=1, penalty=0, scale=1):
    """Return the posterior of every word sequence."""
    weights, stack = Counter(), [(0, (), 0.0)]
    while stack:
        state, words, cost = stack.pop()
        if state == lattice.num_states - 1:
            weights[words] += np.exp(-scale * (cost + penalty * len(words)))
        for arc in np.flatnonzero(lattice.src == state):
            word, step = int(lattice.word[arc]), lattice.graph_cost[arc]
            step += lattice.acoustic_cost[arc] / lmwt
            stack.append((lattice.dst[arc], words + (word,) * (word > 0), cost + step))
    return {words: weight / weights.total() for words, weight in weights.items()}


def word_errors(reference, hypothesis):
    return sum(Edits.of(reference, hypothesis).slot_errors)


def best_of_each_slot(sausage):
    """Return the posterior of each word of the transcript, from `lattice-mbr-decode`'s slots."""
    firsts = sausage.offsets[:-1]
    return sausage.weights[firsts][sausage.ids[firsts] != 0]
