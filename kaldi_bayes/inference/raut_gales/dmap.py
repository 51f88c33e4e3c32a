"""Discriminative MAP transforms (Raut and Gales, section 3.1).

With acoustic scale kappa, I-smoothing weight i and prior scale a, each transform maximises
`F(H,W) / kappa + i log p(O|H,W) + a log p(W)`. For MMI, F is `log P(H|O,W)` over the N-best list
(eq. 7). For MPE, it is the expected phone accuracy of the list, with H as the reference (eq. 12).
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.cells import CellScores
from kaldi_bayes.hmm.paths import Paths, StatePosteriors
from kaldi_bayes.inference.hypotheses import ListState
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.methods import DmapOptions
from kaldi_bayes.transforms.discriminative import reverse_jensen_smoothing, weak_sense
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.statistics import TransformStats

_NOISE = 0.01  # A smaller fall of the objective may be float32's rounding.


@dataclass(frozen=True)
class Point:
    """A transform, and what an N-best list comes to under it."""

    transform: Floats
    scores: CellScores
    states: StatePosteriors
    posteriors: Floats  # (hypotheses,)
    mmi: Floats  # (hypotheses,): MMI's objectives, without each one's graph cost, which is constant
    objectives: Floats  # (hypotheses,): those of the chosen criterion


def phone_accuracies(phones: Ints) -> Floats:
    """Return how many of h's phones k has right, at [h, k], from (hypotheses, frames) phones.

    A phone counts by the share of its frames at which the two agree.
    """
    rows = []
    for reference in phones:
        segments = np.cumsum(np.diff(reference, prepend=reference[0]) != 0)
        rows.append((phones == reference) @ (1 / np.bincount(segments)[segments]))
    return np.array(rows)


@dataclass(frozen=True)
class Objective:
    """The discriminative MAP objective of an N-best list, and the updates that climb it."""

    family: Mllr
    prior: TransformGaussian
    features: Floats
    paths: Paths
    graph_costs: Floats
    accuracies: Floats | None  # `phone_accuracies` for MPE, and None for MMI
    acwt: float
    tolerance: float
    options: DmapOptions

    def at(self, transform: Floats) -> Point:
        """Align the list under a transform."""
        options = self.options
        scores = self.family.score(self.paths.cells, self.features, transform)
        states = self.paths.align(scores.loglikes, self.tolerance)
        joint = self.acwt * states.loglikes - self.graph_costs
        total = np.logaddexp.reduce(joint)
        posteriors = np.exp(joint - total)
        priors = options.dmap_ml_weight * states.loglikes
        priors += options.dmap_prior_scale * self.prior.log_density(transform)
        objectives = mmi = priors + states.loglikes - total / self.acwt
        if self.accuracies is not None:
            objectives = priors + self.accuracies @ posteriors / self.acwt
        return Point(transform, scores, states, posteriors, mmi, objectives)

    def _numerator(self, point: Point, hypothesis: int) -> tuple[Floats, float]:
        """Return each hypothesis's weight in the numerator, and their sum.

        The denominator is that sum times the posteriors. Less its least accuracy, MPE's F is
        positive, and so at least `F0 (1 + log(F / F0))`. That log is of a ratio of sums, as MMI's
        is, so the same bounds hold.
        """
        if self.accuracies is None:
            return np.eye(len(point.posteriors))[hypothesis], 1.0
        accuracies = self.accuracies[hypothesis]
        weights = point.posteriors * (accuracies - accuracies.min())
        return weights, float(weights.sum())

    def auxiliary(self, point: Point, hypothesis: int) -> TransformStats:
        """Return eq. 8 without its prior term. Its `count` is mostly the sum of D_m."""
        family, options, size = self.family, self.options, len(self.paths.cells)
        strict = options.dmap_update == "reverse-jensen"
        numerator, scale = self._numerator(point, hypothesis)
        own, rivals = (point.states.mean_occupancy(x, size) for x in (numerator, point.posteriors))
        if self.accuracies is not None and not strict:  # As in training, the two sides cancel.
            gradient = own - scale * rivals
            own, rivals, scale = np.maximum(gradient, 0), np.maximum(-gradient, 0), 1.0
        own = own + options.dmap_ml_weight * point.states.occupancy(hypothesis, size)
        cells = np.flatnonzero(own + rivals > (0 if strict else self.tolerance / 10))
        offsets, shares = point.scores.posteriors(cells, 0.0 if strict else self.tolerance)
        rows, numbers = np.unique(shares.gaussians, return_inverse=True)
        by_pair = (np.repeat(x[cells], np.diff(offsets)) for x in (own - scale * rivals, rivals))
        signed, denominator = (
            replace(shares, gaussians=numbers, weights=shares.weights * each) for each in by_pair
        )
        gaussians, current = family.gaussians, family.means(point.transform, rows)
        if strict:
            inv_vars = gaussians.inv_vars[rows]
            smoothing = reverse_jensen_smoothing(self.features, denominator, current, inv_vars)
        else:
            smoothing = options.dmap_smoothing * denominator.counts(len(rows))
        moments = signed.counts(len(rows)), signed.sums(self.features, len(rows))
        means = gaussians.means[rows], current
        regression = weak_sense(gaussians, family.classes, rows, moments, scale * smoothing, means)
        dtype = np.float64 if strict or not self.tolerance else np.float32
        return regression.statistics(family.num_classes, False, dtype)

    def climb(self, start: Point, hypothesis: int) -> Iterator[Point]:
        """Yield the point after each update, without end."""
        point = start
        while True:
            stats = self.auxiliary(point, hypothesis) * (1 / self.options.dmap_prior_scale)
            point = self.at(self.prior.given(stats).mean)
            yield point


class DiscriminativeMap(Map):
    """Each hypothesis's transform takes some updates from the prior's mean.

    Under either criterion the score is then MMI's objective, since an expected accuracy is no
    log-probability, and could not be weighed against the language model.

    With 1-best supervision, all are scored under the first one's transform. Only the first stream
    that transforms means takes part, without its DMT.
    """

    def __init__(
        self, streams: Sequence[Stream], options: RescoreOptions, dmap: DmapOptions
    ) -> None:
        stream = next((each for each in streams if isinstance(each.family, Mllr)), None)
        if stream is None:
            raise InputError(
                f"--method=dmap needs a prior over mllr transforms, and {streams[0].prior.name} is "
                "over fmllr."
            )
        if options.supervision == "lattice":
            raise InputError(
                "--method=dmap needs hypotheses to compare. Use --supervision=nbest or 1best."
            )
        self._dmap, self._shares = dmap, options.supervision == "1best"
        super().__init__(
            [replace(stream, weight=1.0, dmt=None)], replace(options, supervision="nbest")
        )

    def score_list(self, listed: ListState) -> Floats:
        """See `LowerBound.score_list`."""
        stream, candidates = self.streams[0], listed.candidates
        assert isinstance(stream.family, Mllr)
        prior, accuracies = listed.priors[0].likeliest, None
        if self._dmap.dmap_criterion == "mpe":
            tables = stream.model.transitions
            accuracies = phone_accuracies(tables.state_phone[tables.state[candidates.alignments]])
        objective = Objective(
            stream.family,
            prior,
            stream.features(listed.utterance),
            candidates.paths,
            candidates.nbest.graph_costs,
            accuracies,
            self.options.acwt,
            self.options.tolerance,
            self._dmap,
        )
        start = objective.at(prior.mean)
        if self._shares:
            values = self._optimise(objective, start, 0, listed.tallies)
        else:
            own = (
                self._optimise(objective, start, h, listed.tallies)[h]
                for h in range(len(candidates))
            )
            values = np.fromiter(own, np.float64)
        # On the scale of a log-likelihood, which it is if the transform does not move.
        return start.states.loglikes + (values - start.mmi) / (1 + self._dmap.dmap_ml_weight)

    def _optimise(
        self, objective: Objective, start: Point, hypothesis: int, tallies: Counter[str]
    ) -> Floats:
        """Return MMI's objectives under one hypothesis's transform; tally how its updates went."""
        points = [start, *islice(objective.climb(start, hypothesis), self._dmap.dmap_iters)]
        rises = [b.objectives[hypothesis] - a.objectives[hypothesis] for a, b in pairwise(points)]
        tallies["dmap transforms"] += 1
        tallies["dmap transforms whose objective fell"] += int(min(rises) < -_NOISE)
        tallies["dmap gain in millinats"] += round(1000 * max(sum(rises), 0))
        tallies["dmap loss in millinats"] += round(1000 * max(-sum(rises), 0))
        return points[-1].mmi
