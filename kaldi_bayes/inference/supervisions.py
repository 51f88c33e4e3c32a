"""Supervisions: which of an utterance's hypotheses a transform is estimated from."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.arc_gains import ArcGradients, Choices, arc_gains
from kaldi_bayes.inference.hypotheses import (
    Beliefs,
    Candidates,
    ListState,
    Rescored,
    Scored,
    make_paths,
    rescore_with,
    whole_result,
)
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions


class Bound(Protocol):
    """What a supervision asks of its method. `LowerBound` explains each."""

    model: AcousticModel
    streams: tuple[Stream, ...]
    options: RescoreOptions
    has_dmt: bool
    counts_volume: bool

    def score(
        self,
        cells: Cells,
        utterance: Utterance,
        beliefs: Beliefs,
        at_mean: bool = False,
        mapped: bool = False,
    ) -> Scored:
        """Score cells."""

    def ranked(self, utterance: Utterance, beliefs: Beliefs) -> SortedLattice:
        """Rescore the lattice."""

    def on_list(
        self,
        utterance: Utterance,
        candidates: Candidates,
        priors: Beliefs,
        shared: Beliefs,
        is_near: bool = False,
    ) -> tuple[ListState, Floats]:
        """Score each candidate under its own transform."""


class WholeLattice:
    """All hypotheses share one transform, to which each contributes by its posterior."""

    adapts_to_each = False  # whether each hypothesis then gets a transform of its own

    def align(self, method: Bound, utterance: Utterance, beliefs: Beliefs) -> tuple[Scored, Floats]:
        """The E step for the shared transform. Return some cells' scores and occupancies."""
        arcs = utterance.arcs(method.model)
        scores = method.score(arcs.cells, utterance, beliefs, self.adapts_to_each)
        lattice = arcs.rescored(scores.loglikes) if beliefs else utterance.lattice
        return scores, arcs.occupancy(lattice.arc_posteriors(method.options.acwt)[0])

    def conclude(
        self, method: Bound, utterance: Utterance, priors: Beliefs, shared: Beliefs
    ) -> Rescored:
        """Score the hypotheses, given the posteriors of the `shared` transform."""
        score = partial(method.score, utterance=utterance, beliefs=shared, mapped=True)
        return replace(rescore_with(score, method.model, utterance, method.options), priors=priors)


class FromBestPath(WholeLattice):
    """All hypotheses share the transform of the best one."""

    def align(self, method: Bound, utterance: Utterance, beliefs: Beliefs) -> tuple[Scored, Floats]:
        """See `WholeLattice.align`."""
        lattice = method.ranked(utterance, beliefs) if beliefs else utterance.lattice
        best = NBest.of(lattice, 1, method.options.acwt).alignments()
        paths = make_paths(method.model, best, method.options)
        scores = method.score(paths.cells, utterance, beliefs)
        return scores, paths.align(scores.loglikes).occupancy(0, len(paths.cells))


class EachInList(WholeLattice):
    """Each hypothesis of an N-best list has its own transform, as in the papers."""

    adapts_to_each = True

    def conclude(
        self, method: Bound, utterance: Utterance, priors: Beliefs, shared: Beliefs
    ) -> Rescored:
        """See `WholeLattice.conclude`."""
        lattice = method.ranked(utterance, shared) if shared else utterance.lattice
        candidates = Candidates(method.model, lattice, method.options, adapted=bool(shared))
        listed, loglikes = method.on_list(utterance, candidates, priors, shared)
        result = candidates.result(listed.scores, listed.states, loglikes)
        return replace(result, priors=listed.priors, tallies=listed.tallies + result.tallies)


class EachOnArcs(WholeLattice):
    """Each path of the lattice has its own transform, to second order.

    Of a mixture, the likeliest component serves. A DMT maps the shared transform only. The best few
    paths may then be scored as a list's are, to correct the arcs that they take.
    """

    adapts_to_each = True

    def conclude(
        self, method: Bound, utterance: Utterance, priors: Beliefs, shared: Beliefs
    ) -> Rescored:
        """See `WholeLattice.conclude`."""
        options, arcs, has_dmt = method.options, utterance.arcs(method.model), method.has_dmt
        scores = method.score(arcs.cells, utterance, shared, at_mean=True)
        lattice = method.ranked(utterance, shared) if has_dmt else arcs.rescored(scores.loglikes)
        choices, weight = Choices.of(lattice, options.acwt), options.stats_weight
        costs, occupancy = lattice.acoustic_cost, arcs.occupancy(choices.posteriors)
        for stream, own, prior, belief in zip(
            method.streams, scores.streams, priors, shared, strict=True
        ):
            gradients = ArcGradients(
                stream.family,
                stream.features(utterance),
                belief.likeliest,
                arcs,
                own,
                occupancy,
                weight * stream.prior.space.pdf_weights,
                options.tolerance,
            )
            component = prior.components[int(belief.log_weights.argmax())]
            gains = arc_gains(gradients, choices, component, belief.likeliest)
            gains = gains + gradients.volumes * method.counts_volume
            costs = costs - stream.weight / weight * gains
        lattice = replace(lattice, acoustic_cost=costs)
        exact = options.num_exact_paths(len(utterance.features), has_dmt)
        if exact and len(best := Candidates(method.model, lattice, replace(options, n=exact))) > 1:
            loglikes = method.on_list(utterance, best, priors, shared, is_near=True)[1]
            lattice = corrected(best.nbest, loglikes)
        return replace(whole_result(arcs, lattice, scores, options.acwt), priors=priors)


SUPERVISIONS = {
    "arcs": EachOnArcs(),
    "nbest": EachInList(),
    "1best": FromBestPath(),
    "lattice": WholeLattice(),
}


_NOISE = 5.0  # the variance of a path's error that no arc explains, in that of frames


def corrected(nbest: NBest, loglikes: Floats) -> SortedLattice:
    """Return the list's lattice, in which its paths differ by about as much as `loglikes` do.

    Each arc's error is taken as Gaussian, with a variance that grows with its frames, and the arc
    loses the posterior mean of that. So a correction reaches every path through the same arcs.
    """
    lattice, errors = nbest.lattice, nbest.acoustic_costs + loglikes
    arcs, places = ragged.distinct(nbest.arcs)
    takes = np.zeros((len(nbest), len(arcs)))
    takes[ragged.row_numbers(nbest.offsets), places] = 1
    takes -= takes.mean(0)  # What all paths share ranks none above another.
    covariances = takes * (np.diff(lattice.offsets)[arcs] + 1)  # of each path with each arc
    among_paths = covariances @ takes.T + _NOISE * np.eye(len(nbest))
    costs = lattice.acoustic_cost.copy()
    costs[arcs] -= np.linalg.solve(among_paths, errors - errors.mean()) @ covariances
    return replace(lattice, acoustic_cost=costs)
