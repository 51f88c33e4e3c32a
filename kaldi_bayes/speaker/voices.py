"""Find who speaks when, from the voiceprints of short segments, with no number of speakers given.

A segment's print is its voice's, plus an error whose size is known. So the evidence that two groups
of segments have one voice has a closed form. Groups are merged for as long as that favours it, and
an HMM over the voices then moves their edges, as in VBx (Landini, Profant, Diez and Burget, 2022).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.clusters import distances, sums

# The squared distance between two stretches of one voice, however long they are, and what another
# voice adds to that. The first is why much speech does not split a speaker by their moods.
_SAME, _OTHER = 3.0, 6.0
_LEAST_ERROR = 3.0  # A segment's halves share this much error, which their difference cannot show.
_DIMENSIONS = 70.0  # A print's entries are correlated, and count as this many independent ones.
# The prior log odds of one voice for two groups. They grow with the log of the smaller's size.
_ODDS, _ODDS_BY_SIZE = 2.0, 1.5
# They grow with the log of the ratio of the sizes too, since the more a person says, the odder is
# their oddest stretch. A label that might be one person gets the second value, and more odds.
_BY_RATIO, _TRUSTED_BY_RATIO, _TRUSTED_ODDS = 3.0, 10.0, 2.0
_CHANGE, _CLEAREST = 4.5, 1.2  # The cost of a change of voice falls from this, as a pause clears.
_ROUNDS = 2
_COPY = 0.8  # Two prints that are nearer than this share of either's error are of the same sound.


@dataclass(frozen=True)
class Segments:
    """Segments in the order of time. A phrase is a few in a row, which lie between pauses."""

    prints: Floats  # (segments, size)
    errors: Floats  # their squared sizes
    phrases: Ints  # numbered from 0
    pauses: Floats  # how clear a pause comes before each. It is infinite before an utterance.

    @property
    def weights(self) -> Floats:
        """The precision of each print."""
        return 1 / (self.errors.astype(np.float64) + _LEAST_ERROR)

    def without_copies(self) -> tuple["Segments", Ints]:
        """Return the first of each sound that is played again, and each segment's place there.

        Copies share their errors, so they would pass for a very steady voice of their own.
        """
        limits = _COPY * np.minimum(self.errors, self.errors[:, None])
        firsts = (
            np.tril(distances(self.prints, self.prints) < limits) | np.eye(len(limits), dtype=bool)
        ).argmax(1)
        for row, first in enumerate(firsts):
            firsts[row] = firsts[first]
        kept, places = ragged.distinct(firsts)
        phrases = ragged.distinct(self.phrases[kept])[1]
        return Segments(self.prints[kept], self.errors[kept], phrases, self.pauses[kept]), places

    def grouped(self, numbers: Ints) -> "Groups":
        """Return the statistics of the groups that the segments have these numbers in."""
        totals, weights = sums(numbers, self.prints, self.weights), self.weights
        return Groups(totals, sums(numbers, weights[:, None])[:, 0], np.bincount(numbers) * 1.0)

    def moved(self, voices: Ints) -> Ints:
        """Return the likeliest sequence of some voices. No phrase is compared with itself."""
        groups, weights, rows = self.grouped(voices), self.weights, np.arange(len(voices))
        squares = distances(self.prints, groups.means) - 1 / groups.weights
        own = np.unique(self.phrases * len(groups.weights) + voices, return_inverse=True)[1]
        parts = self.grouped(own)
        rest = np.maximum(groups.weights[voices] - parts.weights[own], 1e-9)
        others = (groups.totals[voices] - parts.totals[own]) / rest[:, None].astype(np.float32)
        left_out = np.square(self.prints - others).sum(1) - 1 / rest
        squares[rows, voices] = np.where(parts.sizes[own] < groups.sizes[voices], left_out, np.inf)
        loglikes = -_DIMENSIONS / 2 * weights[:, None] * np.minimum(squares, 1e6)
        priors = np.log(groups.weights / groups.weights.sum())

        best, sources = np.zeros(len(priors)), np.zeros(loglikes.shape, np.int64)
        for row, pause in enumerate(self.pauses):
            is_new = pause == np.inf
            changed = best.max() + priors - _CHANGE * (not is_new) * (_CLEAREST - min(pause, 1))
            stays = (best > changed) & (not is_new)
            sources[row] = np.where(stays, np.arange(len(priors)), best.argmax())
            best = np.where(stays, best, changed) + loglikes[row]
        path = [int(best.argmax())]
        for own_sources in sources[:0:-1]:
            path.append(own_sources[path[-1]])
        return ragged.distinct(np.array(path[::-1]))[1]


@dataclass(frozen=True)
class Groups:
    """The sufficient statistics of some groups of segments."""

    totals: Floats  # (groups, size): the prints, each times its precision
    weights: Floats  # the sum of the precisions
    sizes: Floats  # the number of segments

    @property
    def means(self) -> Floats:
        """Each group's print."""
        return np.asarray(self.totals / self.weights[:, None], np.float32)

    def regrouped(self, numbers: Ints) -> "Groups":
        """Return the groups that these form, when they have such numbers."""
        weights, sizes = sums(numbers, np.column_stack([self.weights, self.sizes])).T
        return Groups(sums(numbers, self.totals), weights, sizes)

    def merged(self, by_ratio: float = 0.0, odds: float = 0.0) -> Ints:
        """Merge the likeliest pair to be one voice, until none is likely. Return new numbers."""
        weights, sizes, count = self.weights.copy(), self.sizes.copy(), len(self.sizes)
        products = (self.totals @ self.totals.T).astype(np.float64)
        owners, is_gone = np.arange(count), np.zeros(count, bool)

        def log_odds(i: int) -> Floats:
            lengths = products.diagonal() / weights**2
            squares = lengths[i] + lengths - 2 * products[i] / weights[i] / weights
            prior = _ODDS + odds + _ODDS_BY_SIZE * np.log1p(np.minimum(sizes, sizes[i]))
            prior += by_ratio * np.abs(np.log(sizes / sizes[i]))
            found = evidence(squares, 1 / weights[i] + 1 / weights) + prior
            found[is_gone], found[i] = -np.inf, -np.inf
            return np.asarray(found)

        table = np.array([log_odds(i) for i in range(count)])
        partners = table.argmax(1)
        while (best := table[np.arange(count), partners]).max() > 0:
            j = partners[i := int(best.argmax())]
            owners[owners == j], is_gone[j] = i, True
            for each in (weights, sizes, products, products.T):
                each[i] += each[j]
            table[j] = table[:, j] = -np.inf
            table[i] = table[:, i] = log_odds(i)
            stale = np.flatnonzero(~is_gone & (np.isin(partners, (i, j)) | (table[i] > best)))
            partners[stale] = table[stale].argmax(1)
        return ragged.distinct(owners)[1]


def evidence(squares: Floats, errors: Floats) -> Floats:
    """Return the log of the Bayes factor for one voice against two.

    `squares` are the squared distances between two prints, and `errors` what those would be, on
    average, if the prints differed only by their errors.
    """
    same, other = errors + _SAME, errors + _SAME + _OTHER
    return np.asarray(_DIMENSIONS / 2 * (np.log(other / same) - squares / same + squares / other))


def voices_of(sections: Iterable[Segments]) -> Ints:
    """Return each segment's voice. Each section is grouped alone, and the groups are then linked.

    So time and memory grow in step with the number of sections, and the square of that of voices.
    """
    numbers, found, count = [], [], 0
    for segments, places in map(Segments.without_copies, sections):
        voices = segments.grouped(segments.phrases).merged()[segments.phrases]
        for _ in range(_ROUNDS):
            voices = segments.moved(voices)
            voices = segments.grouped(voices).merged(_BY_RATIO)[voices]
        numbers.append(voices[places] + count)
        found.append(vars(segments.grouped(voices)).values())
        count += voices.max() + 1
    groups = Groups(*map(np.concatenate, zip(*found, strict=True)))
    linked = groups.merged(_BY_RATIO)
    is_several = groups.regrouped(linked).merged(_TRUSTED_BY_RATIO, _TRUSTED_ODDS).any()
    return np.asarray(linked[np.concatenate(numbers)] * is_several)
