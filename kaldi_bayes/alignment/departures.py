"""Decide whether a transcript is wrong where the search left it, or its speech is only unclear.

The search leaves a transcript readily, so that no wrong word is adapted to. Each such departure is
then tried again with the transcript kept to. Words that have no speech must be squeezed in among
their neighbours, at a high cost for each phone. Words that were said, however badly, cost little.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.loose import Loose
from kaldi_bayes.alignment.search import GAP, Search
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.text.lexicon import fewest_phones

# Keeping to a true transcript costs less than this for each phone that was left out, or crushed in,
# and for a gap and each of its frames. The slopes turn what it costs beyond that into log odds.
_A_PHONE, _A_CRUSHED, _WORDS_SLOPE = 2.5, 0.8, 0.3
_A_GAP, _A_FRAME, _GAP_SLOPE = 4.0, 0.15, 1.0
_LOSS = math.log(20)  # Losing true words is so much worse than placing false ones.
_FALSE_ALARMS = 0.01  # departures a word, from true transcripts of conversation
_PRIOR_ERRORS, _PRIOR_WORDS = 0.2, 200
_FEWEST_AROUND, _MOST_AROUND = 3, 30  # words on each side that may move to make room
_LONGEST_GAP = 150  # Frames. No word is drawn out for longer.
_CERTAIN = 50.0  # log odds
_QUICKEST_PHONE, _ROOMY = 3, 4.7  # Frames a phone. With fewer, words are crushed in.


class Verdict(NamedTuple):
    """What was made of one departure."""

    odds: float  # the log-likelihood ratio for the transcript's being wrong there
    needed: float  # the posterior log odds that it takes to say so
    is_error: bool


@dataclass
class ErrorRate:
    """The evidence on how often some transcripts are wrong. It adds."""

    words: int = 0
    verdicts: list[Verdict] = field(default_factory=list)

    def __add__(self, other: "ErrorRate") -> "ErrorRate":
        return ErrorRate(self.words + other.words, self.verdicts + other.verdicts)

    @property
    def prior(self) -> int:
        """The log odds that a departure is an error, by EM. It is rounded, so it seldom changes."""
        odds, errors = np.array([each.odds for each in self.verdicts]).clip(-_CERTAIN), 0.0
        for _ in range(20):
            ratio = (errors + _PRIOR_ERRORS) / (self.words + _PRIOR_WORDS) / _FALSE_ALARMS
            errors = float(np.sum(ratio / (ratio + np.exp(-odds))))
        return round(math.log(ratio))

    def agrees_with(self, prior: float, within: float = 0.0) -> bool:
        """Say whether every verdict would stand under some prior log odds, or `within` those."""
        margins = ((odds + prior - needed, is_error) for odds, needed, is_error in self.verdicts)
        return all((own > 0) == is_error or abs(own) < within for own, is_error in margins)


class _Region(NamedTuple):
    """A path's phones `first:stop`, and the places of the words to be tried there."""

    first: int
    stop: int
    places: Ints


def _region(path: BestPath, first: int, stop: int, missing: Ints) -> _Region:
    """Return some phones with the words around them, and with more if many words are `missing`.

    If none are, the region stops short of any other untranscribed speech.
    """
    around = min(max(len(missing), _FEWEST_AROUND), _MOST_AROUND)
    spoken, others = path.words != NO_WORD, np.flatnonzero(path.untranscribed & (not len(missing)))
    starts = np.flatnonzero(spoken & (np.diff(path.words, prepend=NO_WORD) != 0))
    stops = 1 + np.flatnonzero(spoken & (np.diff(path.words, append=NO_WORD) != 0))
    before, after = starts[starts < first], stops[stops > stop]
    first = max([0, *before[1:][::-1][around - 1 : around], *others[others < first] + 1])
    stop = min([len(spoken), *after[around - 1 : -1][:1], *others[others >= stop]])
    return _Region(first, stop, np.union1d(path.words[first:stop][spoken[first:stop]], missing))


def _left_out(path: BestPath, needed: Bools) -> list[Ints]:
    """Return each run of words that a path lacks, unless it is only an aside."""
    missing = np.setdiff1d(np.arange(len(needed)), path.words)
    runs = np.split(missing, 1 + np.flatnonzero(np.diff(missing) > 1))
    return [run for run in runs if needed[run].any()]


def _around_words(path: BestPath, missing: Ints) -> _Region:
    before = np.flatnonzero((path.words != NO_WORD) & (path.words < missing[0]))
    after = np.flatnonzero(path.words > missing[-1])
    first, stop = before[-1] + 1 if len(before) else 0, after[0] if len(after) else len(path.words)
    return _region(path, first, stop, missing)


def _room(old: BestPath, new: BestPath, places: Ints) -> float:
    """Return the frames that some words have got. Those that had seemed a pause count for half."""
    paused = np.repeat((old.words == NO_WORD) & (old.phones != GAP), np.diff(old.edges))
    return float(np.sum(np.repeat(np.isin(new.words, places), np.diff(new.edges)) / (1 + paused)))


def _short_gaps(path: BestPath) -> Ints:
    return np.flatnonzero(path.untranscribed & (np.diff(path.edges) <= _LONGEST_GAP))


def in_doubt(path: BestPath, needed: Bools) -> Bools:
    """Mark the frames that `Review` may align anew."""
    regions = [_around_words(path, run) for run in _left_out(path, needed)]
    regions += (_region(path, at, at + 1, path.words[:0]) for at in _short_gaps(path))
    marks = np.zeros(len(path.tids), bool)
    for first, stop, _ in regions:
        marks[path.edges[first] : path.edges[stop]] = True
    return marks


@dataclass(frozen=True)
class Review:
    """The review of one utterance, under some prior log odds. It adds to the `verdicts`."""

    transcript: Loose
    search: Search
    features: Floats
    prior: float
    verdicts: list[Verdict]

    def of(self, path: BestPath) -> BestPath:
        """Return a path that keeps to the transcript, but where that is likely to be wrong."""
        doubted: list[int] = []
        for missing in _left_out(path, self.transcript.needed):
            phones, region = self._phones(missing), _around_words(path, missing)
            kept, cost = self._tried(path, region, _A_PHONE * phones, with_gaps=True)
            room = _room(path, kept, missing) / phones
            usual = phones * np.interp(room, (_QUICKEST_PHONE, _ROOMY), (_A_CRUSHED, _A_PHONE))
            if not self._is_error(_WORDS_SLOPE * (cost - usual), _LOSS):
                path, doubted = kept, [*doubted, *missing.tolist()]
        for frame in path.edges[_short_gaps(path)]:
            at = int(np.searchsorted(path.edges, frame))
            region = _region(path, at, at + 1, path.words[:0])
            usual = _A_GAP + _A_FRAME * (path.edges[at + 1] - frame)
            usual += _A_PHONE * self._phones(np.intersect1d(region.places, doubted).astype(int))
            kept, cost = self._tried(path, region, usual, with_gaps=False)
            path = path if self._is_error(_GAP_SLOPE * (cost - usual), 0.0) else kept
        return replace(path, doubted=tuple(doubted))

    def _phones(self, places: Ints) -> int:
        transcript = self.transcript
        return sum(fewest_phones(transcript.words[at]) for at in places if transcript.needed[at])

    def _tried(
        self, path: BestPath, region: _Region, usual: float, with_gaps: bool
    ) -> tuple[BestPath, float]:
        """Return the path with all of a region's words in it, and what that costs."""
        first, stop, places = region
        features = self.features[path.edges[first] : path.edges[stop]]
        if not len(places) or len(features) < _QUICKEST_PHONE * self._phones(places):
            return path, math.inf
        own, cost = self.transcript.part(places).kept_to(self.search, features, usual, with_gaps)
        if own is None:
            return path, math.inf
        own = replace(own, words=np.append(places, NO_WORD)[own.words])
        parts = path.between(0, first), own, path.between(stop, len(path.phones))
        return BestPath.joined(parts), cost

    def _is_error(self, odds: float, needed: float) -> bool:
        odds = min(float(odds), _CERTAIN)
        self.verdicts.append(Verdict(odds, needed, odds + self.prior > needed))
        return self.verdicts[-1].is_error
