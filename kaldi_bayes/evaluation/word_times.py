"""When each word was said. A lattice's word labels can stand anywhere, so the phones decide."""

from collections.abc import Sequence

import numpy as np

from kaldi_bayes.arrays import Ints
from kaldi_bayes.evaluation.mbr import MbrTranscript
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.word_finders import Span, WordFinder
from kaldi_bayes.hmm.lattice import SortedLattice, costs_from_start
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.kernels.lattice import costs_to_end, follow


def split_phones(transitions: Transitions, tids: Ints) -> tuple[Ints, Ints]:
    """Return an alignment's phones and their (phones + 1,) boundaries in frames."""
    state, loops = transitions.state[tids], transitions.is_self_loop[tids]
    leaves = transitions.target[tids] < 0
    if np.any(loops & (np.diff(state, prepend=-1) != 0)):  # Self-loops come first in their state.
        ends = np.flatnonzero(leaves) + 1
    else:  # Reordered: a phone goes on to the end of its last state's self-loops.
        forward = np.flatnonzero(~loops)
        ends = np.append(forward[1:], len(tids))[leaves[forward]]
    boundaries = np.union1d(ends, [0, len(tids)])
    return transitions.state_phone[state[boundaries[:-1]]], boundaries


def word_times(
    posterior: PathPosterior, mbr: MbrTranscript, transitions: Transitions, finder: WordFinder
) -> list[Span]:
    """Return each word's frames, in order and without overlap.

    The transcript need not be a path, so each word is timed on the best path that supports it.
    """
    lattice, routes = posterior.lattice, _Routes(posterior)
    num_frames = lattice.num_frames
    transitions.check(lattice.tids)
    arc_posteriors, _ = lattice.arc_posteriors(posterior.acoustic_scale)
    timer, spans = _Timer(lattice, routes.best, transitions, finder), []
    for arcs, support in mbr.support:
        share = support / np.maximum(arc_posteriors[arcs], support)
        arc = int(arcs[np.argmax(np.log(share) - routes.through[arcs])])
        spans.append(timer.on_best.get(arc) or timer.on_detour(routes.detour(arc))[arc])
    return _apart(spans, num_frames)


class _Timer:
    """Times the words of the best path, and those of paths that leave it for a while."""

    def __init__(
        self, lattice: SortedLattice, best: Ints, transitions: Transitions, finder: WordFinder
    ) -> None:
        self._lattice, self._transitions, self._finder = lattice, transitions, finder
        self._tids, self._labelled = lattice.alignment(best), best[lattice.word[best] != 0]
        self.on_best = self._timed(self._tids, self._labelled, 0)
        self._starts = np.array([start for start, _ in self.on_best.values()])
        self._sources = lattice.src[self._labelled]

    def _timed(self, tids: Ints, labelled: Ints, start: int) -> dict[int, Span]:
        phones, frames = split_phones(self._transitions, tids)
        found = self._finder.spans(phones.tolist(), self._lattice.word[labelled].tolist())
        return {
            arc: (start + int(frames[first]), start + int(frames[stop]))
            for arc, (first, stop) in zip(labelled.tolist(), found, strict=True)
        }

    def on_detour(self, arcs: Ints) -> dict[int, Span]:
        """Time a detour's words, with those around it whose labels and phones it leaves alone."""
        lattice, states = self._lattice, [self._lattice.src[arcs[0]], self._lattice.dst[arcs[-1]]]
        leaves, returns = frames = lattice.state_frames[states]
        labels, begun = (
            np.searchsorted(self._sources, states),
            np.searchsorted(self._starts, frames),
        )
        first, stop = max(min(labels[0], begun[0]) - 1, 0), max(labels[1], begun[1]) + 1
        start = int(self._starts[first]) if first else 0
        end = self._starts[stop] if stop < len(self._starts) - 1 else None
        before, after = self._labelled[first : labels[0]], self._labelled[labels[1] : end and stop]
        tids = self._tids[start:leaves], lattice.alignment(arcs), self._tids[returns:end]
        labelled = before, arcs[lattice.word[arcs] != 0], after
        return self._timed(np.concatenate(tids), np.concatenate(labelled), start)


class _Routes:
    """The best way from the start to each state, and from each state to the end."""

    def __init__(self, posterior: PathPosterior) -> None:
        lattice, cost = posterior.lattice, posterior.costs
        self._src, self._dst = lattice.src, lattice.dst
        to_end, self._leaving = costs_to_end(self._src, self._dst, cost, lattice.num_states)
        from_start, self._entering = costs_from_start(self._src, self._dst, cost, len(to_end))
        self.through = from_start[self._src] + cost + to_end[self._dst]  # (arcs,)
        self.best = follow(self._dst, self._leaving)
        self._on_best = {0, *self._dst[self.best].tolist()}

    def detour(self, arc: int) -> Ints:
        """Return the part of the best path through an arc that is off the best of all."""
        path = [arc]
        while self._src[path[-1]] not in self._on_best:
            path.append(int(self._entering[self._src[path[-1]]]))
        path.reverse()
        while self._dst[path[-1]] not in self._on_best:
            path.append(int(self._leaving[self._dst[path[-1]]]))
        return np.array(path)


def _apart(spans: Sequence[Span], num_frames: int) -> list[Span]:
    """Split each overlap in the middle, and give every word at least one frame."""
    edges = np.array(spans, np.int64).ravel()
    ends, starts = edges[1:-1:2], edges[2::2]
    clash = ends > starts
    ends[clash] = starts[clash] = (ends[clash] + starts[clash]) // 2
    least = (np.arange(len(edges)) + 1) // 2  # The frames that earlier words need.
    slack = np.clip(np.maximum.accumulate(edges - least), 0, max(num_frames - len(spans), 0))
    return [(start, end) for start, end in (least + slack).reshape(-1, 2).tolist()]
