"""Align a transcript that may be long, lack some of the speech, or have words that were not said.

The search goes through the audio a window at a time, so its memory does not grow. Speech that
matches no words goes to a gap, which the background model scores. Small departures are arcs of the
graph. After a long gap the search looks for its place among the words nearby, and now and then
among all of them. It may so go back, or be misled, and the longest run of words in order is kept.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.alignment.graphs import NO_WORD, BestPath, GapCosts, TranscriptGraph
from kaldi_bayes.alignment.search import GAP, Graph, Search
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError

# In frames. The end of a window only shows what comes next, and is searched again.
_WINDOW, _SEEKING_WINDOW, _OVERLAP = 3000, 900, 300
_LOST = 100  # The place is lost if this many of the next `_OVERLAP` frames are in gaps.
_FIRST_PROBE, _BETWEEN_PROBES, _PROBE = 1200, 3000, 500
_NEARBY = 150  # words on each side, which is more than anyone says between two probes
_SURE = 5  # This many words in a row settle the place.
_MOST_BEHIND = 8.0  # nats that one frame can lose to a gap, so that a click or creak opens none
_WIDER = 4  # The factor on the beam, if no path reaches the end.


@dataclass(frozen=True)
class Loose:
    """A transcript whose graph has gaps."""

    words: TranscriptGraph
    costs: GapCosts
    beam: float

    def align(self, search: Search, features: Floats) -> BestPath:
        """See `Transcript.align`."""
        arcs = _Tracker(self, search, features).arcs()
        return _in_order(self.words.path(arcs, search.scorer.transitions))


class _Tracker:
    def __init__(self, transcript: Loose, search: Search, features: Floats) -> None:
        self._words, self._costs, self._beam = transcript.words, transcript.costs, transcript.beam
        self._search, self._features = search, features
        graph, gaps = self._words.graph, self._words.gaps
        ends = graph.final_costs.copy()
        ends[gaps] = self._costs.of_skipping(np.arange(len(gaps))[::-1])
        self._ending = replace(graph, final_costs=ends)
        self._going_on = replace(graph, final_costs=np.zeros(len(ends)))

    def arcs(self) -> Ints:
        """Return each frame's arc. They join up, but for jumps from one gap to another."""
        frames, graph = len(self._features), self._words.graph
        arcs, at, state = np.empty(frames, np.int64), 0, None
        place, back_to, probe_at = 0, 0, _FIRST_PROBE  # The last sure word, and what follows it.
        while at < frames:
            if state is None and at >= probe_at:
                found, probed = self._probe(at, place), at
                if found is not None and abs(found - place) > _NEARBY / 2:
                    place, at = found, back_to
                back_to, probe_at = probed, probed + _BETWEEN_PROBES
            if state is None:
                own, _ = self._window(at, _SEEKING_WINDOW, *self._starts(at, place, place))
            else:
                own, _ = self._window(at, _WINDOW, np.array([state]), np.zeros(1))
            stop, lost = self._trusted(own, at + len(own) == frames, seeking=state is None)
            arcs[at : at + stop], at = own[:stop], at + stop
            state = None if lost else int(graph.targets[own[stop - 1]])
            if (sure := self._last_sure_word(own[:stop])) is not None:
                place = sure
                if at >= back_to:  # A stretch that is being searched again gets no second probe.
                    back_to, probe_at = at, at + _FIRST_PROBE
        return arcs

    def _starts(self, at: int, place: int, centre: int) -> tuple[Ints, Floats]:
        """Return the gaps around one word as states to start in, with costs from another word."""
        gaps, graph = self._words.gaps, self._words.graph
        places = np.arange(max(centre - _NEARBY, 0), min(centre + _NEARBY + 1, len(gaps)))
        costs = self._costs.of_skipping(np.abs(places - place))
        if at:
            return gaps[places], costs
        return (
            np.append(graph.starts, gaps[places]),
            np.append(graph.start_costs, costs + self._costs.opening),
        )

    def _window(self, at: int, size: int, starts: Ints, costs: Floats) -> tuple[Ints, float]:
        last = at + size + _OVERLAP >= len(self._features)
        graph: Graph = self._ending if last else self._going_on
        graph = replace(graph, starts=starts, start_costs=costs)
        features = self._features[at : None if last else at + size]
        for beam in (self._beam, _WIDER * self._beam, np.inf):
            arcs, cost = self._search.best_path(graph, features, beam, _MOST_BEHIND)
            if cost < np.inf:
                return arcs, cost
        raise UtteranceError("the features are too large to have a likelihood")

    def _probe(self, at: int, place: int) -> int | None:
        """Return the place of the speech at a frame, from among all the words."""
        centres = range(_NEARBY, len(self._words.gaps) + _NEARBY, 2 * _NEARBY)
        if len(self._words.gaps) <= _NEARBY:
            return None
        tries = (self._window(at, _PROBE, *self._starts(at, place, each)) for each in centres)
        return self._last_sure_word(min(tries, key=lambda found: found[1])[0])

    def _in_gap(self, arcs: Ints) -> Bools:
        words = self._words
        return np.asarray((words.graph.tids[arcs] == GAP) & (self._word_of(arcs) == NO_WORD))

    def _word_of(self, arcs: Ints) -> Ints:
        return self._words.words[self._words.sources(arcs)]

    def _trusted(self, arcs: Ints, last: bool, seeking: bool) -> tuple[int, bool]:
        """Return how many of a window's frames to keep, and whether the place is then lost."""
        gap, end = self._in_gap(arcs), len(arcs) - _OVERLAP * (not last)
        sums = np.append(0, np.cumsum(gap))
        ahead = sums.take(np.arange(len(gap)) + _OVERLAP, mode="clip") - sums[:-1]
        lost = gap & (ahead >= _LOST)
        if seeking:  # It has had its choice of places for the gap that it starts in.
            lost &= np.cumsum(self._word_of(arcs) != NO_WORD) > 0
        if lost[:end].any():
            return int(lost.argmax()), True
        before = np.flatnonzero(gap[:end] | (self._word_of(arcs[:end]) != NO_WORD))
        unfound = seeking and (not len(before) or gap[before[-1]])
        if unfound and not last:  # A jump may leave only a gap, and not the middle of a pause.
            return end, bool(gap[end - 1] and gap[end])
        return end, False

    def _last_sure_word(self, arcs: Ints) -> int | None:
        marks = np.where(self._in_gap(arcs), NO_WORD - 1, self._word_of(arcs))
        marks = marks[marks != NO_WORD]
        marks = marks[np.diff(marks, prepend=NO_WORD) != 0]
        run, sure = 0, None
        for mark in marks.tolist():
            run = run + 1 if mark >= 0 else 0
            sure = mark if run >= _SURE else sure
        return sure


def _in_order(path: BestPath) -> BestPath:
    """Turn into gaps the fewest words that leave the rest in order. A retake wins."""
    spoken = path.words != NO_WORD
    begins = spoken & (np.diff(path.words, prepend=NO_WORD) != 0)
    if (np.diff(places := path.words[begins]) > 0).all():
        return path
    tails: list[int] = []  # For each length of run, the lowest place that ends one.
    holders, links = [-1], []
    for index, place in enumerate(places.tolist()):
        length = bisect_left(tails, place)
        links.append(holders[length])
        tails[length : length + 1], holders[length + 1 : length + 2] = [place], [index]
    kept, index = np.zeros(len(places), bool), holders[-1]
    while index >= 0:
        kept[index], index = True, links[index]
    dropped = spoken & ~kept[np.cumsum(begins) - 1]
    gap = dropped | (~spoken & (path.phones == GAP))
    first = ~(gap & np.append(False, gap[:-1]))
    return BestPath(
        np.where(np.repeat(dropped, np.diff(path.edges)), GAP, path.tids).astype(np.int32),
        np.where(gap, GAP, path.phones)[first],
        path.edges[np.append(first, True)],
        np.where(gap, NO_WORD, path.words)[first],
    )
