"""Align a transcript that may be long, lack some of the speech, or have words that were not said.

Tracking can be misled by a phrase that recurs, or by a word or two that happen to match speech that
is not theirs. So only long runs of words that are in order are kept as they are. What lies between
two of them is searched again, with only the words that belong there.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldi_bayes.alignment.graphs import (
    NO_WORD,
    BestPath,
    GapCosts,
    GraphCompiler,
    Network,
    TranscriptGraph,
)
from kaldi_bayes.alignment.search import GAP, Search
from kaldi_bayes.alignment.tracking import Tracker
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.text.lexicon import Pauses, Word, needed

_SOLID = 100  # A run with this many frames in its words is no accident.
_LONG_PHONE = 15  # The most frames that one phone counts for in that.
_MISSING = 2  # A shorter run is doubted beside over this many times as many unspoken words.
_QUICKEST_WORD = 20  # frames, on average
_LARGEST = 30_000_000  # States times frames. More are never searched with every word kept.
_FEW_WORDS = 40  # Between two solid runs, this many are always worth another search.


class _Found(NamedTuple):
    """A word of a path, in its phones `first:stop`, and the run without gaps that it is in."""

    place: int
    first: int
    stop: int
    run: int
    solid: bool


class Loose:
    """A transcript whose graph has gaps."""

    def __init__(
        self, words: Sequence[Word], pauses: Pauses, compiler: GraphCompiler, beam: float
    ) -> None:
        self.words, self._pauses, self._compiler, self._beam = words, pauses, compiler, beam
        self.needed = needed(words)

    @cached_property
    def _graph(self) -> TranscriptGraph:
        return self._compiler.compile(Network.of_words(self.words, self._pauses, GapCosts()))

    def part(self, places: Ints) -> "Loose":
        """Return the transcript of some of its words."""
        return Loose([self.words[at] for at in places], self._pauses, self._compiler, self._beam)

    def align(self, search: Search, features: Floats) -> BestPath:
        """See `Transcript.align`."""
        path = _without_accidents(self._searched(search, features), len(self.words))
        return replace(path, unspoken=int(np.delete(self.needed, path.places).sum()))

    def kept_to(
        self, search: Search, features: Floats, beam: float, with_gaps: bool
    ) -> tuple[BestPath | None, float]:
        """Return any path that has every word, and how much more it costs than the best of all."""
        if len(self._graph.phones) * len(features) > _LARGEST:
            return None, np.inf
        tracker = Tracker(self._graph, GapCosts(), self._beam, search, features)
        arcs, cost = tracker.kept_to(beam, with_gaps)
        if cost == np.inf:
            return None, cost
        return self._graph.path(arcs, search.scorer.transitions), cost - tracker.at_once()[1]

    def _searched(self, search: Search, features: Floats, depth: int = 2) -> BestPath:
        tracker = Tracker(self._graph, GapCosts(), self._beam, search, features)
        path = self._graph.path(tracker.arcs(), search.scorer.transitions)
        if tracker.is_exhaustive:
            return path
        found = _words_in(path)
        kept = _in_order([word for word in found if word.solid or not depth])
        parts, done = list[BestPath](), 0
        for before, after, inside in _holes(found, kept, len(path.phones), len(self.words)):
            hole = path.between(before.stop, after.first)
            if not inside and not hole.untranscribed.any():
                continue
            due = np.arange(before.place + 1, after.place)
            # Of more words than the speech could hold, the first and the last are the likeliest.
            most = 1 + len(hole.tids) // _QUICKEST_WORD
            places = due[(due < before.place + 1 + most) | (due >= after.place - most)]
            fewer = len(places) <= _FEW_WORDS or len(places) < len(due)
            promising = fewer or any(word.solid for word in inside)
            if depth and promising and len(places) < len(self.words):
                own = features[path.edges[before.stop] : path.edges[after.first]]
                hole = self.part(places)._searched(search, own, depth - 1)
                hole = replace(hole, words=np.append(places, NO_WORD)[hole.words])
            else:
                fitting = _in_order([w for w in inside if before.place < w.place < after.place])
                hole = _blanked(hole, set(inside).difference(fitting), before.stop)
            parts, done = [*parts, path.between(done, before.stop), hole], after.first
        return BestPath.joined([*parts, path.between(done, len(path.phones))])


def _words_in(path: BestPath) -> list[_Found]:
    changes = np.flatnonzero(np.diff(path.words, prepend=NO_WORD, append=NO_WORD)).tolist()
    spoken = path.words != NO_WORD
    jumps = np.zeros(len(spoken), bool)  # Where words were left out of a search, there is no gap.
    jumps[spoken] = np.diff(path.words[spoken], prepend=NO_WORD) > 1
    runs = np.cumsum(jumps | ((path.phones == GAP) & ~spoken))
    solid = np.bincount(runs, np.minimum(np.diff(path.edges), _LONG_PHONE) * spoken) >= _SOLID
    return [
        _Found(int(path.words[a]), a, b, int(runs[a]), bool(solid[runs[a]]))
        for a, b in pairwise(changes)
        if spoken[a]
    ]


def _in_order(words: Sequence[_Found]) -> list[_Found]:
    """Return the most words that are in the transcript's order. Of two takes, the later stays."""
    tails: list[int] = []  # For each length of such a list, the lowest place that ends one.
    holders, links = [-1], []
    for index, word in enumerate(words):
        length = bisect_left(tails, word.place)
        links.append(holders[length])
        tails[length : length + 1], holders[length + 1 : length + 2] = [word.place], [index]
    kept, index = [], holders[-1]
    while index >= 0:
        kept.append(words[index])
        index = links[index]
    return kept[::-1]


def _holes(
    found: Sequence[_Found], kept: Sequence[_Found], phones: int, words: int
) -> Iterator[tuple[_Found, _Found, Sequence[_Found]]]:
    """Yield each two kept words that do not simply follow each other, and the words between."""
    ends = _Found(-1, 0, 0, 0, True), _Found(words, phones, phones, 0, True)
    numbers = {word: number for number, word in enumerate([ends[0], *found, ends[1]], -1)}
    for before, after in pairwise([ends[0], *kept, ends[1]]):
        inside = found[numbers[before] + 1 : numbers[after]]
        if inside or after.place > before.place + 1:
            yield before, after, inside


def _blanked(path: BestPath, words: set[_Found], offset: int = 0) -> BestPath:
    """Return the path with gaps for these words. Gaps that then touch become one."""
    gone = np.zeros(len(path.phones), bool)
    for word in words:
        gone[word.first - offset : word.stop - offset] = True
    tids = np.where(np.repeat(gone, np.diff(path.edges)), GAP, path.tids).astype(np.int32)
    phones, places = np.where(gone, GAP, path.phones), np.where(gone, NO_WORD, path.words)
    gap = (phones == GAP) & (places == NO_WORD)
    first = np.append(True, ~(gap[1:] & gap[:-1]))
    return BestPath(tids, phones[first], path.edges[np.append(first, True)], places[first])


def _without_accidents(path: BestPath, words: int) -> BestPath:
    """Drop each short run that has unspoken words and untranscribed speech beside it."""
    found, speech = _words_in(path), path.untranscribed
    gaps, runs = np.append(0, np.cumsum(speech)), dict[int, list[_Found]]()
    for word in found:
        runs.setdefault(word.run, []).append(word)
    rows = [[_Found(-1, 0, 0, 0, True)], *runs.values(), [_Found(words, len(speech), 0, 0, True)]]
    accidents = set[_Found]()
    for (*_, before), run, (after, *_) in zip(rows, rows[1:], rows[2:], strict=False):
        missing = after.place - before.place - 1 - len(run)
        if (
            not run[0].solid
            and missing > _MISSING * len(run)
            and gaps[after.first] > gaps[before.stop]
        ):
            accidents.update(run)
    return _blanked(path, accidents)
