"""Follow a long transcript through its audio a window at a time, so that memory does not grow.

Speech that matches no words goes to a gap, which the background model scores. Small departures from
the transcript are arcs of the graph. After a long gap the search looks for its place among the
words nearby, and now and then further off.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.alignment.graphs import NO_WORD, GapCosts, TranscriptGraph
from kaldi_bayes.alignment.search import GAP, Search, TidGraph
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError

# In frames. The end of a window only shows what comes next, and is searched again.
_WINDOW, _SEEKING_WINDOW, _OVERLAP = 4000, 1500, 500
# Each probe in a row looks further, so a short loss takes no longer in a longer text.
_FIRST_REACH, _FURTHER = 450, 4
_SURE_WORDS, _SURE_FRAMES = 6, 150  # A run of words this long settles the place.
# The place is lost if this many of the next `_OVERLAP` frames are speech outside such runs, and
# twice as many as are inside them.
_LOST = 100
_FIRST_PROBE, _BETWEEN_PROBES, _PROBE = 1000, 2500, 500
_A_WORD = 2  # frames until the next probe, for each word that one has reached
_RESTARTS, _STRIDE = 5, 600  # After so many windows in a row lose the place, each goes this far.
_NEARBY = 150  # words on each side, which is more than anyone says between two probes
# While the place is sought, a frame of gap costs this much less. Among hundreds of words, some
# would otherwise match by chance, and push the right place out of the beam.
_WARY = 0.1
_SMALL, _WIDE_BEAM = 6_000_000, 80.0  # Up to this many states times frames, one search does it all.
_QUICK = 1.4  # The least beam, over the cost of opening a gap, with which one can still win.
_MOST_BEHIND = 8.0  # nats that one frame can lose to a gap, so that a click or creak opens none


class Tracker:
    """One search of one utterance. `beam` is what it keeps beyond the cost of opening a gap."""

    def __init__(
        self, words: TranscriptGraph, costs: GapCosts, beam: float, search: Search, features: Floats
    ) -> None:
        self._words, self._costs, self._beam = words, costs, beam
        self._search, self._features = search, features
        graph, gaps = words.graph, words.gaps
        ends = graph.final_costs.copy()
        ends[gaps] = costs.of_skipping(np.arange(len(gaps))[::-1])
        ends[gaps[-2:-1]] += np.inf if words.brief[-1:].any() else 0
        self._ending = replace(graph, final_costs=ends)
        self._going_on = replace(graph, final_costs=np.zeros(len(ends)))
        self._wary_costs = graph.costs - _WARY * (graph.tids == GAP)
        self._most_behind = _MOST_BEHIND - min(search.gap_gain, 0)
        self.is_exhaustive = len(ends) * len(features) <= _SMALL

    def arcs(self) -> Ints:
        """Return each frame's arc. They join up, but for jumps from one gap to another."""
        frames, graph = len(self._features), self._words.graph
        if self.is_exhaustive and self._search.insists:
            arcs, cost = self.kept_to(np.inf, with_gaps=False)
            if cost < np.inf:
                return arcs
        if self.is_exhaustive:
            quick = self._quickly(0, frames, None)
            return self.at_once()[0] if quick is None else quick
        arcs, at, state = np.empty(frames, np.int64), 0, None
        place, back_to, probe_at = 0, 0, _FIRST_PROBE  # The last sure word, and what follows it.
        reach, restarts = _FIRST_REACH, 0
        while at < frames:
            if state is None and at >= probe_at:
                found, probed = self._probe(at, place, reach), at
                if found is not None and abs(found - place) > _NEARBY / 2:
                    place, at = found, back_to
                back_to, probe_at = probed, probed + self._until_next(reach)
                reach *= _FURTHER
            quick = self._quickly(at, _WINDOW, state) if state is not None or not at else None
            if quick is not None:
                own = quick
            elif state is None:
                starts, beam = self._starts(at, place, place), self._beam
                own, _ = self._window(
                    at, _SEEKING_WINDOW, *starts, beam + (not at) * self._costs.opening
                )
            else:
                beam = self._beam + self._costs.opening
                own, _ = self._window(at, _WINDOW, np.array([state]), np.zeros(1), beam)
            least = min(_STRIDE, probe_at - at) * (restarts >= _RESTARTS)
            stop, lost = self._trusted(own, at + len(own) == frames, state is None, least)
            restarts = restarts + 1 if lost else 0
            arcs[at : at + stop], at = own[:stop], at + stop
            if lost and at >= self._search.patience:
                return arcs[:at]
            state = None if lost else int(graph.targets[own[stop - 1]])
            if len(sure := self._sure(own[:stop])):
                place = int(self._word_of(own[sure[-1:]])[0])
                if at >= back_to:  # A stretch that is being searched again gets no second probe.
                    back_to, probe_at, reach = at, at + _FIRST_PROBE, _FIRST_REACH
        return arcs

    @cached_property
    def _without_skips(self) -> tuple[TidGraph, Ints]:
        graph, gaps = self._words.graph, self._words.gaps
        sources = ragged.row_numbers(graph.offsets)
        between = np.isin(graph.targets, gaps) & np.isin(sources, gaps)
        return graph.without(between & (sources != graph.targets))

    def _quickly(self, at: int, size: int, state: int | None) -> Ints | None:
        """Return a window's arcs if they need no gap. Most need none, and then none need skips."""
        (graph, numbers), features = self._without_skips, self._frames(at, size)
        if at + len(features) < len(self._features):
            graph = replace(graph, final_costs=self._going_on.final_costs)
        if state is not None:
            graph = replace(graph, starts=np.array([state]), start_costs=np.zeros(1))
        beam = max(self._beam, _QUICK * self._costs.opening)
        arcs, cost = self._search.best_path(graph, features, beam, self._most_behind)
        return None if cost == np.inf or self._in_gap(numbers[arcs]).any() else numbers[arcs]

    def _frames(self, at: int, size: int) -> Floats:
        """Return a window's features. The last may be longer than the others."""
        is_last = at + size + _OVERLAP >= len(self._features)
        return self._features[at : None if is_last else at + size]

    def at_once(self) -> tuple[Ints, float]:
        """Return the best path's arcs and cost, from one wide search."""
        return self._window(0, len(self._features), *self._starts(0, 0, 0), _WIDE_BEAM)

    def kept_to(self, beam: float, with_gaps: bool) -> tuple[Ints, float]:
        """Do the same for the paths that have every word, with a beam that is so much wider."""
        graph, numbers = self._without_skips
        if not with_gaps:
            graph, arcs = graph.without(np.isin(graph.targets, self._words.gaps))
            free = ~np.isin(graph.starts, self._words.gaps)
            graph = replace(graph, starts=graph.starts[free], start_costs=graph.start_costs[free])
            numbers = numbers[arcs]
        most_behind = np.inf if self._search.insists else self._most_behind
        arcs, cost = self._search.best_path(graph, self._features, _WIDE_BEAM + beam, most_behind)
        return numbers[arcs], cost

    def _starts(self, at: int, place: int, centre: int) -> tuple[Ints, Floats]:
        """Return the gaps around one word as states to start in, with costs from another word."""
        gaps, graph = self._words.gaps, self._words.graph
        reach = len(gaps) if self.is_exhaustive else _NEARBY
        places = np.arange(max(centre - reach, 0), min(centre + reach + 1, len(gaps)))
        costs = self._costs.of_skipping(np.abs(places - place))
        if at:
            return gaps[places], costs
        costs[(places == 1) & self._words.brief[:1].any()] = np.inf
        return (
            np.append(graph.starts, gaps[places]),
            np.append(graph.start_costs, costs + self._costs.opening),
        )

    def _window(
        self, at: int, size: int, starts: Ints, costs: Floats, beam: float
    ) -> tuple[Ints, float]:
        features = self._frames(at, size)
        graph = self._ending if at + len(features) == len(self._features) else self._going_on
        graph = replace(graph, starts=starts, start_costs=costs)
        if at and len(starts) > 1:
            graph = replace(graph, costs=self._wary_costs)
        for width in (beam, 4 * beam, np.inf):
            arcs, cost = self._search.best_path(graph, features, width, self._most_behind)
            if cost < np.inf:
                return arcs, cost
        raise UtteranceError(f"its {len(self._features)} frames are too few to hold a word")

    def _probe(self, at: int, place: int, reach: int) -> int | None:
        """Return the place of the speech at a frame, from among the words within reach."""
        if len(self._words.gaps) <= _NEARBY:
            return None
        tries = (
            self._window(at, _PROBE, *self._starts(at, place, centre), self._beam)
            for centre in range(_NEARBY, len(self._words.gaps) + _NEARBY, 2 * _NEARBY)
            if abs(centre - place) <= reach
        )
        arcs, _ = min(tries, key=lambda found: found[1])
        return int(self._word_of(arcs[sure[:1]])[0]) if len(sure := self._sure(arcs)) else None

    def _until_next(self, reach: int) -> int:
        """Return the frames between two probes. Wide ones are rarer, so time grows in step."""
        return max(_BETWEEN_PROBES, _A_WORD * min(reach, len(self._words.gaps)))

    def _in_gap(self, arcs: Ints) -> Bools:
        return np.asarray((self._words.graph.tids[arcs] == GAP) & (self._word_of(arcs) == NO_WORD))

    def _word_of(self, arcs: Ints) -> Ints:
        return self._words.words[self._words.sources(arcs)]

    def _sure(self, arcs: Ints) -> Ints:
        """Return the frames of the words in long runs, which have no gap in them."""
        words, runs = self._word_of(arcs), np.cumsum(self._in_gap(arcs))
        spoken = words != NO_WORD
        counts = np.bincount(runs, spoken & (np.diff(words, prepend=NO_WORD) != 0))
        long = (counts >= _SURE_WORDS) & (np.bincount(runs, spoken) >= _SURE_FRAMES)
        return np.flatnonzero(spoken & long[runs])

    def _trusted(self, arcs: Ints, last: bool, seeking: bool, least: int) -> tuple[int, bool]:
        """Return how many of a window's frames to keep, and whether the place is then lost.

        Where chance matches would end it, it keeps the `least` frames all the same.
        """
        gap, end = self._in_gap(arcs), len(arcs) - _OVERLAP * (not last)
        spoken = self._word_of(arcs) != NO_WORD
        sure, settled = self._sure(arcs), np.zeros(len(arcs), bool)
        settled[sure] = True
        lost = gap & (_ahead((gap | spoken) & ~settled) >= np.maximum(_LOST, 2 * _ahead(settled)))
        if seeking:  # It has had its choice of places for the gaps before its first sure word.
            lost[: sure[0] if len(sure) else len(lost)] = False
            if not len(sure):
                # A chance match has pruned the other places, so they start again just after it.
                after = np.flatnonzero((gap & (np.cumsum(spoken) > 0))[:end])
                after = after[after >= least]
                if len(after) and len(self._words.gaps) > _SURE_WORDS:
                    return int(after[0]), True
                if not last and gap[1 : end + 1].any():  # A jump may leave only a gap.
                    return 1 + int(np.flatnonzero(gap[1 : end + 1])[-1]), True
        return (int(lost.argmax()), True) if lost[:end].any() else (end, False)


def _ahead(marked: Bools) -> Ints:
    """Count the marked frames among the `_OVERLAP` that start at each."""
    sums = np.append(0, np.cumsum(marked))
    return np.asarray(sums.take(np.arange(len(marked)) + _OVERLAP, mode="clip") - sums[:-1])
