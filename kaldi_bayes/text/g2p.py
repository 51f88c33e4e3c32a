"""Spelling to sound, learnt from a dictionary: a joint n-gram (Bisani and Ney, 2008).

Each letter of an entry takes a run of its phones, which may be empty, and the two make a graphone.
An n-gram over graphones then gives the likeliest phones for other letters.
"""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Ints
from kaldi_bayes.kernels.graphones import Nodes, best_sequences, share_phones
from kaldi_bayes.text.lexicon import Phones

_ORDER, _ROUNDS, _WIDTH = 8, 5, 64
_SLOTS = 262_139  # for the hashes of graphones. The rare ones that collide share a weight.
_LONGEST_RUN, _LONGEST_WORD = 6, 60
_UNEVEN = 0.2  # A run starts this much less likely for each phone that it has more or less than 1.
_EDGE = 0  # The token before a word and after it.


class G2p:
    """The model of one dictionary."""

    def __init__(self, entries: Iterable[tuple[str, Phones]]) -> None:
        """Learn from spellings, in one case, and their phones."""
        pairs = [
            (unicodedata.normalize("NFD", word), phones)  # This takes Hangul apart too.
            for word, phones in dict.fromkeys(entries)
            if 0 < len(word) <= _LONGEST_WORD and 0 < len(phones) <= _LONGEST_WORD
        ]
        self._tokens: dict[str, tuple[int, int]] = {}  # the range of each letter's
        if not pairs:
            return
        (alphabet, letters, words), (names, phones, said) = map(_numbered, zip(*pairs, strict=True))
        taken = _run_lengths(letters, words, phones, said)
        usable = taken[words[:-1]] >= 0
        words, rows = ragged.select_rows(words, np.flatnonzero(usable))
        phones, taken = phones[ragged.select_rows(said, np.flatnonzero(usable))[1]], taken[rows]
        if not len(taken):
            return
        starts, tokens = ragged.offsets_of(taken)[:-1], letters[rows]
        for at in range(taken.max() + 1):  # They stay in the order of their letters.
            own = np.where(at < taken, phones.take(starts + at, mode="clip") + 1, 0)
            tokens = ragged.distinct(tokens * (len(names) + 1) + own)[1]
        examples = np.unique(tokens, return_index=True)[1]
        self._runs: list[Phones] = [()]
        for token, at in enumerate(examples.tolist(), 1):
            self._runs.append(tuple(names[each] for each in phones[starts[at] :][: taken[at]]))
            letter = alphabet[letters[rows[at]]]
            self._tokens[letter] = self._tokens.get(letter, (token,))[0], token + 1
        self._nodes = kneser_ney(tokens + 1, words, _ORDER)

    def guess(self, word: str, most: int, whole: bool = True) -> dict[Phones, float]:
        """Return the likeliest pronunciations and their costs, where the best has 0.

        Unless it is `whole`, the letters only start a word. Accents and signs that the dictionary
        never uses are passed over, and there is no guess for other letters that it never uses.
        """
        letters = unicodedata.normalize("NFD", word)
        unseen = (unicodedata.category(each)[0] for each in letters if each not in self._tokens)
        ranges = [self._tokens[each] for each in letters if each in self._tokens]
        if not 0 < len(ranges) <= _LONGEST_WORD or not {"L", "N"}.isdisjoint(unseen):
            return {}
        firsts, stops = np.array(ranges + [(_EDGE, _EDGE + 1)] * whole).T.copy()
        rows, scores = best_sequences(self._nodes, 1, firsts, stops, _WIDTH)
        found: dict[Phones, float] = {}
        for row, share in zip(rows.tolist(), np.exp(scores - scores[0]).tolist(), strict=True):
            if share and (phones := tuple(chain(*(self._runs[token] for token in row)))):
                found[phones] = found.get(phones, 0.0) + share
        best = sorted(found, key=lambda phones: -found[phones])[:most]
        return {phones: math.log(found[best[0]] / found[phones]) for phones in best}


def _numbered(rows: Sequence[Sequence[str]]) -> tuple[list[str], Ints, Ints]:
    """Return the symbols that occur, each one's number, and the rows' offsets."""
    numbers = {name: number for number, name in enumerate(sorted(set(chain(*rows))))}
    own = np.fromiter(map(numbers.__getitem__, chain(*rows)), np.int64)
    return list(numbers), own, ragged.offsets_of([len(row) for row in rows])


def _run_lengths(letters: Ints, words: Ints, phones: Ints, said: Ints) -> Ints:
    """Return how many phones each letter takes, by EM. It is -1 in a word that has too many."""
    usual = np.quantile(np.diff(said) / np.diff(words), 0.9)
    sizes = np.arange(min(round(usual) + 1, _LONGEST_RUN) + 1)
    weights = np.repeat(_UNEVEN ** np.abs(sizes - 1.0)[:, None], _SLOTS, 1)
    taken = np.empty(len(letters), np.int64)
    for _ in range(_ROUNDS):
        counts = np.zeros_like(weights)
        share_phones(letters, words, phones, said, weights, counts, taken)
        weights = counts / max(counts.max(), 1e-300)
    return taken


def kneser_ney(tokens: Ints, offsets: Ints, order: int) -> Nodes:
    """Return the interpolated n-gram of rows of tokens above 0 (Chen and Goodman, 1999).

    Node 0 is the empty context, and node 1 the edge of a row. A node's children are in order.
    """
    lengths = np.diff(offsets) + 2
    tokens = np.insert(tokens, np.repeat(offsets, 2)[1:-1], _EDGE)
    places, size = ragged.ranges(0 * lengths, lengths), int(tokens.max()) + 1
    ending = np.zeros(len(tokens), np.int64)  # the node of the n-gram that ends at each token
    levels, total = [np.array([[-1], [_EDGE], [-1], [0]])], 1
    for n in range(order):
        at = np.flatnonzero(places >= n)
        keys, own, counts = np.unique(
            ending[at - 1] * size + tokens[at], return_inverse=True, return_counts=True
        )
        shorter = np.empty(len(keys), np.int64)
        shorter[own], ending[at] = ending[at], total + own
        levels.append(np.stack([*np.divmod(keys, size), shorter, counts]))
        total += len(keys)
    parents, last, shorter, counts = np.concatenate(levels, 1)
    before = np.bincount(shorter[1:], minlength=total)  # A shorter n-gram counts its contexts.
    counts = np.where(before > 0, before, counts)
    probabilities, spare = np.full(total, 1 / size), np.ones(total)
    firsts = ragged.offsets_of([level.shape[1] for level in levels])
    for own in map(np.arange, firsts[1:-1], firsts[2:]):
        ranks, parent = np.minimum(counts[own], 3), parents[own]
        n1, n2, *_ = rare = np.bincount(np.minimum(counts[own], 5), minlength=5)[1:5] + 1.0
        discounts = np.arange(1, 4) - np.arange(2, 5) * rare[1:] / rare[:-1] * n1 / (n1 + 2 * n2)
        taken = np.clip(discounts, 0.1, np.arange(1, 4) - 0.01)[ranks - 1]
        sums = ragged.row_totals(parent, counts[own].astype(np.float64))
        spare[parent] = ragged.row_totals(parent, taken) / sums
        probabilities[own] = (counts[own] - taken) / sums + spare[parent] * probabilities[
            shorter[own]
        ]
    children = np.searchsorted(parents, np.arange(total + 1))
    return last, children, shorter, np.log(probabilities), np.log(spare)
