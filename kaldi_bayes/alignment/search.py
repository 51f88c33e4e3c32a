"""A graph of transition-ids, and the best path through it."""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.cells import in_blocks
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.fsts import Fst
from kaldi_bayes.kernels.viterbi import beam_search

GAP = 0  # In place of a transition-id: a frame of speech that the transcript lacks.

_MOST_ACTIVE = 20_000


@dataclass(frozen=True)
class TidGraph:
    """Each arc takes one frame. State s owns arcs `offsets[s]:offsets[s + 1]`.

    As in Kaldi's training graphs, the costs leave out the transitions' probabilities.
    """

    offsets: Ints
    targets: Ints
    tids: Ints
    costs: Floats
    starts: Ints
    start_costs: Floats
    final_costs: Floats  # (states,); infinite where a path may not end

    @classmethod
    def of_fst(cls, fst: Fst) -> "TidGraph":
        """Return one of Kaldi's training graphs, without its epsilons."""
        sources, emits = ragged.row_numbers(fst.offsets), fst.inputs != 0
        states = len(fst.final_costs)
        # Each row is a way from one state to another that takes no frame, with its cost.
        ways: list[tuple[Ints, Ints, Floats]] = [
            (np.arange(states), np.arange(states), np.zeros(states))
        ]
        free = np.flatnonzero(~emits)
        free_offsets = ragged.offsets_of(np.bincount(sources[free], minlength=states))
        while len(ways[-1][0]):
            if len(ways) > states:
                raise UtteranceError("its graph has a loop that takes no time")
            first, last, cost = ways[-1]
            offsets, rows = ragged.select_rows(free_offsets, last)
            shorter, taken = ragged.row_numbers(offsets), free[rows]
            ways.append((first[shorter], fst.targets[taken], cost[shorter] + fst.costs[taken]))
        first, last, cost = (np.concatenate(part) for part in zip(*ways, strict=True))
        final_costs = np.full(states, np.inf)
        np.minimum.at(final_costs, first, cost + fst.final_costs[last])
        order = np.argsort(first, kind="stable")
        offsets, arcs = ragged.select_rows(fst.offsets, last[order])
        way, arcs = order[ragged.row_numbers(offsets)][emits[arcs]], arcs[emits[arcs]]
        return cls(
            offsets=ragged.offsets_of(np.bincount(first[way], minlength=states)),
            targets=fst.targets[arcs].astype(np.int64),
            tids=fst.inputs[arcs].astype(np.int64),
            costs=cost[way] + fst.costs[arcs],
            starts=np.array([fst.start], np.int64),
            start_costs=np.zeros(1),
            final_costs=final_costs,
        )

    def fewest_frames(self) -> int:
        """Return the length of its shortest path, or 0 if it has none."""
        seen, states, frames = np.zeros(len(self.final_costs), bool), self.starts, 0
        while len(states) and not (self.final_costs[states] < np.inf).any():
            seen[states], frames = True, frames + 1
            states = np.unique(self.targets[ragged.select_rows(self.offsets, states)[1]])
            states = states[~seen[states]]
        return frames if len(states) else 0

    def without(self, closed: Bools) -> tuple["TidGraph", Ints]:
        """Return the graph without some of its arcs, and the number here of each that is left."""
        arcs = np.flatnonzero(~closed)
        own = {name: getattr(self, name)[arcs] for name in ("targets", "tids", "costs")}
        return replace(self, offsets=np.searchsorted(arcs, self.offsets), **own), arcs

    def with_decoy(self) -> tuple["TidGraph", Ints]:
        """Return a graph that goes on from its ends into a copy of itself, which has none.

        If the transcript ends long before the speech does, the search is led there and fails.
        With the graph comes the arc here that each of its own is a copy of.
        """
        states, ends = len(self.final_costs), np.flatnonzero(self.final_costs < np.inf)
        offsets, entries = ragged.select_rows(self.offsets, self.starts)
        entry_costs = self.final_costs[ends, None] + np.repeat(self.start_costs, np.diff(offsets))
        own, sources = np.arange(len(self.tids)), ragged.row_numbers(self.offsets)
        arcs = np.concatenate([own, own, np.tile(entries, len(ends))])
        sources = np.concatenate([sources, sources + states, np.repeat(ends, len(entries))])
        costs = self.costs[arcs] + np.append(np.zeros(2 * len(own)), entry_costs)
        order = np.argsort(sources, kind="stable")
        doubled = replace(
            self,
            offsets=ragged.offsets_of(np.bincount(sources, minlength=2 * states)),
            targets=self.targets[arcs[order]] + states * (order >= len(own)),
            tids=self.tids[arcs[order]],
            costs=costs[order],
            final_costs=np.append(self.final_costs, np.full(states, np.inf)),
        )
        return doubled, arcs[order]


@dataclass(frozen=True)
class Scales:
    """The weights of a path's three kinds of log-probability, as Kaldi's aligner has them."""

    acoustic_scale: float = 1.0
    transition_scale: float = 1.0
    self_loop_scale: float = 1.0

    def costs(self, transitions: Transitions) -> Floats:
        """Return the cost of each transition-id. Whether a state is left counts as a self-loop."""
        loops, log_probs = transitions.is_self_loop, transitions.log_prob
        staying = np.bincount(transitions.state, np.exp(log_probs) * loops)[transitions.state]
        leaving = np.log(np.maximum(1 - staying, 1e-10))
        onward = self.transition_scale * (log_probs - leaving) + self.self_loop_scale * leaving
        costs: Floats = -np.where(loops, self.self_loop_scale * log_probs, onward)
        costs[GAP] = 0
        return costs


class Search:
    """Searches graphs with one scorer. A pdf's `boosts` add to its log-likelihood.

    A gap has the background model's log-likelihood, and `gap_gain`. If the search `insists`, a
    transcript that is allowed gaps is to have none if it can. A search of a long utterance stops
    short if it loses its place after `patience` frames.
    """

    def __init__(
        self,
        scorer: FrameScorer,
        scales: Scales,
        boosts: Floats | None = None,
        gap_gain: float = 0.0,
        insists: bool = False,
        patience: float = np.inf,
    ) -> None:
        self.scorer, self.gap_gain, self.insists = scorer, gap_gain, insists
        self.patience = patience
        self._costs, self._acoustic_scale = scales.costs(scorer.transitions), scales.acoustic_scale
        boosts = np.zeros(scorer.gaussians.num_pdfs) if boosts is None else boosts
        self._costs -= scales.acoustic_scale * np.append(boosts, gap_gain)[scorer.pdfs]

    def best_path(
        self, graph: TidGraph, features: Floats, beam: float, most_behind: float = np.inf
    ) -> tuple[Ints, float]:
        """Return the arc of each frame, and the path's cost. It is infinite if no path ends.

        No frame's log-likelihood counts as more than `most_behind` below the background's.
        """
        return beam_search(
            graph.offsets,
            graph.targets,
            graph.tids,
            graph.costs,
            graph.starts,
            graph.start_costs,
            graph.final_costs,
            self.scorer.pdfs,
            self._costs,
            in_blocks(self.scorer.features(features)),
            len(features),
            self.scorer.table.whitened[:],
            self._acoustic_scale,
            beam,
            _MOST_ACTIVE,
            most_behind,
        )
