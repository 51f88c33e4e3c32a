"""Minimum-Bayes-risk decoding of a lattice (Xu, Povey, Mangu and Zhu, 2011).

A transcript of n words is laid out in 2n + 1 slots, with an empty one around each word. A recursion
over the lattice bounds the expected edit distance from above, and tracing it back gives each slot's
posterior over words. Each slot then takes its likeliest word, until nothing changes.

That takes the product of the arcs and the words, so a long lattice is taken in parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.evaluation.posteriors import PathPosterior

_MAX_ITERATIONS = 100
_SLOTLESS = 1 + 1e-5  # A word outside every slot costs a little more, so that empty slots fill.
_TIE = 1e-9
_MOST_WORDS, _PART_WORDS = 150, 40  # in a lattice that stays whole, and in a part of another


@dataclass(frozen=True)
class MbrTranscript:
    """The words with the fewest expected errors that the search found."""

    words: Ints
    confidences: Floats  # (words,): the posterior of each in its slot
    support: list[tuple[Ints, Floats]]  # by word: its arcs, and the confidence that each gives
    risk: float  # A bound on the expected number of word errors.


def decode_mbr(posterior: PathPosterior) -> MbrTranscript:
    """Search from the best path's words."""
    parts = [(_search(part), arcs) for part, arcs in _parts(posterior)]
    return MbrTranscript(
        np.concatenate([each.words for each, _ in parts]),
        np.concatenate([each.confidences for each, _ in parts]),
        [(arcs[own], shares) for each, arcs in parts for own, shares in each.support],
        sum(each.risk for each, _ in parts),
    )


def _parts(posterior: PathPosterior) -> Iterator[tuple[PathPosterior, Ints]]:
    """Yield each part with its arcs. They meet at the states of the best path that are surest."""
    lattice, scale = posterior.lattice, posterior.acoustic_scale
    best = lattice.best_path(scale)
    if (counts := np.cumsum(lattice.word[best] != 0))[-1] <= _MOST_WORDS:
        yield posterior, np.arange(len(lattice.src))
        return
    states = lattice.dst[best]
    shares = np.bincount(lattice.dst, lattice.arc_posteriors(scale)[0])[states]
    edges = np.searchsorted(counts, np.arange(_PART_WORDS // 2, counts[-1], _PART_WORDS))
    cuts = (states[start + shares[start:stop].round(6).argmax()] for start, stop in pairwise(edges))
    for first, last in pairwise([0, *cuts, states[-1]]):
        part, arcs = lattice.between(int(first), int(last))
        yield PathPosterior(part, scale), arcs


def _search(posterior: PathPosterior) -> MbrTranscript:
    lattice = posterior.lattice
    vocabulary, labels = np.unique(np.append(lattice.word, 0), return_inverse=True)
    proposal = lattice.word[lattice.best_path(posterior.acoustic_scale)]
    for _ in range(_MAX_ITERATIONS):
        words = proposal[proposal != 0]
        slots = np.zeros(2 * len(words) + 1, np.int64)
        slots[1::2] = words
        risk, filling = _align(posterior, slots)
        gamma = np.zeros((len(vocabulary), len(slots)))
        np.add.at(gamma, labels[:-1], filling)
        gamma[0] = 1 - gamma[1:].sum(axis=0)
        held = gamma[np.searchsorted(vocabulary, slots), np.arange(len(slots))]
        better = gamma.max(axis=0) > held + _TIE
        if not better.any():
            break
        proposal = np.where(better, vocabulary[gamma.argmax(axis=0)], slots)
    shares = filling[:, 1::2].T * (words[:, None] == lattice.word)
    support: list[tuple[Ints, Floats]] = [(np.flatnonzero(own), own[own != 0]) for own in shares]
    return MbrTranscript(words, np.clip(held[1::2], 0, 1), support, risk)


def _align(posterior: PathPosterior, slots: Ints) -> tuple[float, Floats]:
    """Return the risk of `slots`, and the (arcs, slots) probability that an arc fills a slot."""
    lattice, columns = posterior.lattice, np.arange(len(slots) + 1)
    skipping = np.concatenate([[0.0], np.cumsum(slots != 0)])  # The cost of the first q slots.
    risk = np.zeros((lattice.num_states, len(columns)))  # Of reaching a state with q slots used.
    risk[0] = skipping
    moves = []
    for arcs in posterior.levels:
        before, word = risk[lattice.src[arcs]], lattice.word[arcs, None]
        passing = before + _SLOTLESS * (word != 0)
        placing = np.full_like(before, np.inf)
        placing[:, 1:] = before[:, :-1] + (word != slots)
        direct = np.minimum(passing, placing)
        after = skipping + np.minimum.accumulate(direct - skipping, axis=1)
        # The column at which the arc's own move ended. Slots after that one were left empty.
        origin = np.maximum.accumulate(np.where(direct <= after + _TIE, columns, 0), axis=1)
        moves.append((arcs, origin, placing <= passing + _TIE))
        np.add.at(risk, lattice.dst[arcs], after * posterior.arrivals[arcs, None])

    visits = np.zeros_like(risk)
    visits[-1, -1] = 1.0
    filling = np.zeros((len(lattice.src), len(slots)))
    for arcs, origin, is_placed in reversed(moves):
        flow = np.zeros(origin.shape)
        arriving = visits[lattice.dst[arcs]] * posterior.arrivals[arcs, None]
        np.add.at(flow, (np.arange(len(arcs))[:, None], origin), arriving)
        filling[arcs] = (flow * is_placed)[:, 1:]
        flow *= ~is_placed
        flow[:, :-1] += filling[arcs]
        np.add.at(visits, lattice.src[arcs], flow)
    return float(risk[-1, -1]), filling
