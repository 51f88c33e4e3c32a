"""When each word was said. A lattice's word labels can stand anywhere, so the phones decide."""

from collections.abc import Sequence

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Ints
from kaldi_bayes.evaluation.mbr import MbrTranscript
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.word_finders import Span, WordFinder
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.kernels.lattice import costs_to_end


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
    timed: dict[tuple[int, ...], dict[int, Span]] = {}
    spans = []
    for support in mbr.support:
        arcs = np.flatnonzero(support)
        share = support[arcs] / np.maximum(arc_posteriors[arcs], support[arcs])
        arc = int(arcs[np.argmax(np.log(share) - routes.through[arcs])])
        if (path := routes.best_through(arc)) not in timed:
            _, positions = ragged.select_rows(lattice.offsets, np.array(path))
            phones, frames = split_phones(transitions, lattice.tids[positions])
            labelled = [each for each in path if lattice.word[each]]
            found = finder.spans(phones.tolist(), lattice.word[labelled].tolist())
            timed[path] = {
                each: (int(frames[first]), int(frames[stop]))
                for each, (first, stop) in zip(labelled, found, strict=True)
            }
        spans.append(timed[path][arc])
    return _apart(spans, num_frames)


class _Routes:
    """The best way from the start to each state, and from each state to the end."""

    def __init__(self, posterior: PathPosterior) -> None:
        lattice, cost = posterior.lattice, posterior.costs
        self._src, self._dst, self._end = lattice.src, lattice.dst, lattice.num_states - 1
        to_end, self._leaving = costs_to_end(self._src, self._dst, cost, lattice.num_states)
        order = np.argsort(-self._dst, kind="stable")
        mirrored = self._end - self._dst[order], self._end - self._src[order], cost[order]
        from_start, taken = costs_to_end(*mirrored, lattice.num_states)
        self._entering = order[taken[::-1]]
        self.through = from_start[::-1][self._src] + cost + to_end[self._dst]  # (arcs,)

    def best_through(self, arc: int) -> tuple[int, ...]:
        path = [arc]
        while self._src[path[-1]] != 0:
            path.append(int(self._entering[self._src[path[-1]]]))
        path.reverse()
        while self._dst[path[-1]] != self._end:
            path.append(int(self._leaving[self._dst[path[-1]]]))
        return tuple(path)


def _apart(spans: Sequence[Span], num_frames: int) -> list[Span]:
    """Split each overlap in the middle, and give every word at least one frame."""
    edges = np.array(spans, np.int64).ravel()
    ends, starts = edges[1:-1:2], edges[2::2]
    clash = ends > starts
    ends[clash] = starts[clash] = (ends[clash] + starts[clash]) // 2
    least = (np.arange(len(edges)) + 1) // 2  # The frames that earlier words need.
    slack = np.clip(np.maximum.accumulate(edges - least), 0, max(num_frames - len(spans), 0))
    return [(start, end) for start, end in (least + slack).reshape(-1, 2).tolist()]
