"""Discriminative MAP transforms (Raut and Gales, section 3.1).

With acoustic scale kappa, I-smoothing weight i and prior scale a, each transform maximises
`log P(H|O,W) / kappa + i log p(O|H,W) + a log p(W)`. The posterior is over the N-best list (eq. 7).
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.cells import CellScores
from kaldi_bayes.hmm.paths import Paths, StatePosteriors
from kaldi_bayes.inference.lower_bound import ListState
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.dmap import DmapOptions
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
    objectives: Floats  # (hypotheses,), without each one's own graph cost, which is constant


@dataclass(frozen=True)
class Objective:
    """The discriminative MAP objective of an N-best list, and the updates that climb it."""

    family: Mllr
    prior: TransformGaussian
    features: Floats
    paths: Paths
    graph_costs: Floats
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
        objectives = (1 + options.dmap_ml_weight) * states.loglikes - total / self.acwt
        objectives += options.dmap_prior_scale * self.prior.log_density(transform)
        return Point(transform, scores, states, np.exp(joint - total), objectives)

    def auxiliary(self, point: Point, hypothesis: int) -> TransformStats:
        """Return eq. 8 without its prior term. Its `count` is mostly the sum of D_m."""
        family, options, size = self.family, self.options, len(self.paths.cells)
        own = (1 + options.dmap_ml_weight) * point.states.occupancy(hypothesis, size)
        rivals = point.states.mean_occupancy(point.posteriors, size)
        strict = options.dmap_update == "reverse-jensen"
        cells = np.flatnonzero(own + rivals > (0 if strict else self.tolerance / 10))
        offsets, shares = point.scores.posteriors(cells, 0.0 if strict else self.tolerance)
        rows, numbers = np.unique(shares.gaussians, return_inverse=True)
        signed, denominator = (
            replace(shares, gaussians=numbers, weights=shares.weights * by_pair)
            for by_pair in (np.repeat(x[cells], np.diff(offsets)) for x in (own - rivals, rivals))
        )
        gaussians, current = family.gaussians, family.means(point.transform, rows)
        if strict:
            inv_vars = gaussians.inv_vars[rows]
            smoothing = reverse_jensen_smoothing(self.features, denominator, current, inv_vars)
        else:
            smoothing = options.dmap_smoothing * denominator.counts(len(rows))
        moments = signed.counts(len(rows)), signed.sums(self.features, len(rows))
        means = gaussians.means[rows], current
        regression = weak_sense(gaussians, family.classes, rows, moments, smoothing, means)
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
    """Each hypothesis scores its objective, after some updates from the prior's mean.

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
        prior = listed.priors[0].likeliest
        objective = Objective(
            stream.family,
            prior,
            stream.features(listed.utterance),
            candidates.paths,
            candidates.nbest.graph_costs,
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
        return start.states.loglikes + (values - start.objectives) / (1 + self._dmap.dmap_ml_weight)

    def _optimise(
        self, objective: Objective, start: Point, hypothesis: int, tallies: Counter[str]
    ) -> Floats:
        """Return all objectives under one hypothesis's transform; tally how its updates went."""
        points = [start, *islice(objective.climb(start, hypothesis), self._dmap.dmap_iters)]
        rises = [b.objectives[hypothesis] - a.objectives[hypothesis] for a, b in pairwise(points)]
        tallies["dmap transforms"] += 1
        tallies["dmap transforms whose objective fell"] += int(min(rises) < -_NOISE)
        tallies["dmap gain in millinats"] += round(1000 * max(sum(rises), 0))
        tallies["dmap loss in millinats"] += round(1000 * max(-sum(rises), 0))
        return points[-1].objectives
