"""Inference by a lower bound on each hypothesis's evidence (Yu and Gales, section III-A).

With the statistics weighted by w, a hypothesis scores `log(integral of p(W) p(O|H,W)^w) / w`, so
that its scale stays that of a log-likelihood. The papers have w = 1.
"""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.paths import FixedPaths, Paths, StatePosteriors
from kaldi_bayes.inference.evidence import AlignedList, Bounds
from kaldi_bayes.inference.hypotheses import Beliefs, Candidates, ListState, Rescored, Scored
from kaldi_bayes.inference.streams import Stream, Utterance, weighed_by_fit
from kaldi_bayes.inference.supervisions import SUPERVISIONS
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import Statistics, TransformStats


class Pooled(NamedTuple):
    """What EM gives for a transform that some speech shares."""

    priors: Beliefs
    beliefs: Beliefs
    stats: Statistics  # of the last E step
    earlier: Beliefs  # under which that ran
    tallies: Counter[str]


class LowerBound(ABC):
    """EM over occupancies and the transform. ML, MAP and VB differ only in the first few methods.

    Beliefs that are empty stand for what is known before any speech. Where the speech has taken
    all weight from the second stream, scores, statistics and beliefs are of the first alone.
    """

    uncertain = False  # whether scores allow for the posterior's spread
    counts_volume = False  # whether a path on the arcs pays for that spread; see `arc_gains.py`
    exact = False  # whether statistics need float64

    def __init__(self, streams: Sequence[Stream], options: RescoreOptions) -> None:
        self.streams, self.options, self.model = tuple(streams), options, streams[0].model
        self.supervision = SUPERVISIONS[options.supervision]
        self.needs_float64 = self.exact or not options.tolerance
        self.has_dmt = any(stream.dmt is not None for stream in streams)
        # Whether the streams' weights are still to be set by how well each fits the speech.
        self.weighs_streams = (
            len(streams) > 1 and options.si_weight is None and options.method in ("vb", "map")
        )

    def having(self, streams: Sequence[Stream], weighs_streams: bool = False) -> "LowerBound":
        """Return the method with a speaker's own streams."""
        method = copy.copy(self)
        method.streams, method.weighs_streams = tuple(streams), weighs_streams
        return method

    def within(self, environment: Environment | None) -> "LowerBound":
        """Return the method with its models in an environment. Each step does so as it needs."""
        if environment is None:
            return self
        return self.having([each.within(environment) for each in self.streams], self.weighs_streams)

    def priors(self, stats: Statistics, tallies: Counter[str]) -> Beliefs:
        """Return the priors for a block of speech that has these statistics."""
        return tuple(stream.prior.distribution for stream in self.streams)

    @abstractmethod
    def objective(self, prior: TransformMixture, bounds: Sequence[Bounds]) -> Floats:
        """Return each hypothesis's gain, from its bounds under each component of the prior."""

    @abstractmethod
    def penalty(self, stream: Stream, prior: TransformMixture, belief: TransformMixture) -> float:
        """Return what is taken from the log-likelihood under `belief` to give the bound."""

    def score(
        self,
        cells: Cells,
        utterance: Utterance,
        beliefs: Beliefs,
        at_mean: bool = False,
        mapped: bool = False,
    ) -> Scored:
        """Score cells. Any occupancies give a bound, so those `at_mean` are a cheap start.

        Scores that rank hypotheses are `mapped` by any DMT. Those that give statistics are not.
        """
        uncertain = self.uncertain and not (at_mean and beliefs)
        streams = self.within(utterance.environment).streams
        pairs = zip(streams, (*beliefs, None, None), strict=False)
        scores = [
            (stream.mapped_score if mapped else stream.score)(cells, utterance, belief, uncertain)
            for stream, belief in pairs
        ]
        return Scored.of(scores, [stream.weight for stream in self.streams])

    def statistics(self, utterance: Utterance, scores: Scored, occupancy: Floats) -> Statistics:
        """Return each stream's statistics."""
        pairs = zip(self.within(utterance.environment).streams, scores.streams, strict=False)
        options, exact = self.options, self.needs_float64
        return tuple(s.statistics(utterance, own, occupancy, options, exact) for s, own in pairs)

    def for_kaldi(
        self, stream: Stream, utterance: Utterance, scores: Scored, occupancy: Floats
    ) -> TransformStats:
        """Return statistics for a stream's own model, on the features as they were recorded."""
        return stream.statistics(utterance.as_recorded, scores.streams[0], occupancy, self.options)

    def update(self, priors: Beliefs, stats: Statistics, near: Beliefs = ()) -> Beliefs:
        """The M step (eqs. 37 and 39). Earlier posteriors, `near`, shorten the search for fMLLR."""
        starts = (*(belief.likeliest.mean for belief in near), None, None)
        return tuple(p.given(s, start) for p, s, start in zip(priors, stats, starts, strict=False))

    def expect(self, utterance: Utterance, beliefs: Beliefs = ()) -> Statistics:
        """The E step for a transform that all hypotheses share."""
        return self.statistics(utterance, *self.supervision.align(self, utterance, beliefs))

    def pooled(
        self,
        expect: Callable[[Beliefs], Statistics],
        passes: int,
        priors: Beliefs = (),
        start: Beliefs = (),
    ) -> Pooled:
        """Run EM on one transform for all the speech whose E step is `expect`, if there is any."""
        found = Pooled(priors, start, (), (), Counter())
        for _ in range(passes):
            if stats := expect(found.beliefs):
                priors = priors or self.priors(stats, found.tallies)
                beliefs = self.update(priors, stats, found.beliefs)
                found = Pooled(priors, beliefs, stats, found.beliefs, found.tallies)
        return found

    @property
    def shared_passes(self) -> int:
        """The number of updates of the transform that all hypotheses share."""
        options = self.options
        return options.lattice_passes if self.supervision.adapts_to_each else options.num_iters

    def rescore(self, utterance: Utterance, priors: Beliefs = (), start: Beliefs = ()) -> Rescored:
        """Score an utterance's hypotheses.

        `priors` is what is known from other speech, and `start` gives the first occupancies.
        """
        utterance.check(self.model)
        found = self.pooled(partial(self.expect, utterance), self.shared_passes, priors, start)
        result = self.conclude(utterance, found.priors, found.beliefs)
        return replace(result, tallies=found.tallies + result.tallies)

    def conclude(self, utterance: Utterance, priors: Beliefs, shared: Beliefs) -> Rescored:
        """Score the hypotheses under the `shared` posteriors, or each under its own from there."""
        method = self.within(utterance.environment)
        if self.weighs_streams and shared:
            path = FixedPaths(self.model, utterance.best_alignment[None])
            scores = self.score(path.cells, utterance, shared, at_mean=True).streams
            fits = [path.align(each.loglikes).loglikes[0] for each in scores]
            method = self.having(weighed_by_fit(method.streams, fits, len(utterance.features)))
            priors, shared = (each[: len(method.streams)] for each in (priors, shared))
        result = self.supervision.conclude(method, utterance, priors, shared)
        return replace(result, shared=shared, streams=method.streams)

    def on_list(
        self,
        utterance: Utterance,
        candidates: Candidates,
        priors: Beliefs,
        shared: Beliefs,
        is_near: bool = False,
    ) -> tuple[ListState, Floats]:
        """Return each candidate's score under its own transform, with what led to it."""
        options, tallies = self.options, Counter[str]()
        scores = self.score(candidates.paths.cells, utterance, shared, at_mean=True)
        states = candidates.paths.align(scores.loglikes, options.tolerance)
        stats = self.statistics(utterance, scores, states.occupancy(0, len(scores.loglikes)))
        priors = priors or self.priors(stats, tallies)
        listed = ListState(
            utterance, candidates, scores, states, stats, priors, shared, tallies, is_near
        )
        loglikes = self.score_list(listed)
        if self.has_dmt:
            loglikes = loglikes + self._dmt_gains(listed)
        return listed, loglikes

    def posteriors(self, utterance: Utterance, result: Rescored) -> Beliefs:
        """Return the posteriors after an utterance, with hypotheses weighted by new scores."""
        stats = self.statistics(utterance, result.scores, result.occupancy(False))
        return self.update(result.priors, stats, result.shared)

    def ranked(self, utterance: Utterance, beliefs: Beliefs) -> SortedLattice:
        """Return the lattice, rescored under the posteriors' modes and any DMT."""
        arcs = utterance.arcs(self.model)
        scores = self.score(arcs.cells, utterance, beliefs, at_mean=True, mapped=True)
        return arcs.rescored(scores.loglikes)

    def _dmt_gains(self, listed: ListState) -> Floats:
        """Return what the DMT adds to each hypothesis's log-likelihood (Raut and Gales, eq. 13).

        With a final alignment, that is under the hypothesis's own transform. Otherwise it is under
        one for the whole list: the error is the product of two small changes to the means.
        """
        utterance, candidates = listed.utterance, listed.candidates

        def loglikes(paths: Paths, beliefs: Beliefs, mapped: bool) -> Floats:
            scores = self.score(paths.cells, utterance, beliefs, at_mean=True, mapped=mapped)
            return paths.align(scores.loglikes, 0.5).loglikes

        def gains(paths: Paths, beliefs: Beliefs) -> Floats:
            return loglikes(paths, beliefs, True) - loglikes(paths, beliefs, False)

        if self.options.final_alignment:
            own = [candidates.paths_of(h) for h in range(len(candidates))]
            return np.concatenate([gains(paths, self._em(listed, paths)[2]) for paths in own])
        if listed.shared:
            return loglikes(candidates.paths, listed.shared, True) - listed.states.loglikes
        return gains(candidates.paths, self.update(listed.priors, listed.first_stats))

    def score_list(self, listed: ListState) -> Floats:
        """Return each hypothesis's score under its own transform: N-best supervision."""
        if self.options.num_iters > 1 or self.options.final_alignment:
            return np.array([self._iterate(listed, h) for h in range(len(listed.candidates))])
        if listed.is_near:
            triples = zip(listed.priors, listed.first_stats, listed.shared, strict=True)
            first = tuple(prior.given(stats, near.likeliest) for prior, stats, near in triples)
        else:
            first = self.update(listed.priors, listed.first_stats, listed.shared)
        return self._bounds(listed, listed.scores, listed.states, first)

    def _bounds(
        self, listed: ListState, scores: Scored, states: StatePosteriors, first: Beliefs
    ) -> Floats:
        """Return the bounds after an M step (eq. 21), given the first hypothesis's posteriors."""
        total, weight = states.loglikes.copy(), self.options.stats_weight
        for stream, own, prior, posterior in zip(
            self.streams, scores.streams, listed.priors, first, strict=True
        ):
            aligned = AlignedList(
                stream.family,
                stream.features(listed.utterance),
                own,
                states,
                weight * stream.prior.space.pdf_weights,
                self.options.tolerance,
            )
            pairs = zip(prior.components, posterior.components, strict=True)
            bounds = [aligned.bounds(before, after) for before, after in pairs]
            total += stream.weight / weight * self.objective(prior, bounds)
        return total

    def _em(self, listed: ListState, paths: Paths) -> tuple[Scored, StatePosteriors, Beliefs]:
        """Run EM on one hypothesis. Return the last E step, and the posteriors after it."""
        utterance, beliefs, options = listed.utterance, listed.shared, self.options
        for iteration in range(options.num_iters):
            scores = self.score(paths.cells, utterance, beliefs, at_mean=iteration == 0)
            states = paths.align(scores.loglikes, options.tolerance)
            stats = self.statistics(utterance, scores, states.occupancy(0, len(paths.cells)))
            beliefs = self.update(listed.priors, stats, beliefs)
        return scores, states, beliefs

    def _iterate(self, listed: ListState, hypothesis: int) -> float:
        """Return one hypothesis's bound after EM (eq. 21, or else eq. 19 or 26)."""
        utterance, options = listed.utterance, self.options
        paths = listed.candidates.paths_of(hypothesis)
        scores, states, beliefs = self._em(listed, paths)
        if not options.final_alignment:
            return float(self._bounds(listed, scores, states, beliefs)[0])
        loglike = paths.align(self.score(paths.cells, utterance, beliefs).loglikes, 0.5).loglikes[0]
        triples = zip(self.streams, listed.priors, beliefs, strict=True)
        penalty = sum(s.weight * self.penalty(s, prior, belief) for s, prior, belief in triples)
        return float(loglike - penalty / options.stats_weight)
