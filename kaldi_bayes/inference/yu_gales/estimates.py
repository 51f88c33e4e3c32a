"""The three lower bounds of Yu and Gales: variational Bayes, MAP and ML."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.evidence import Bounds
from kaldi_bayes.inference.hypotheses import Beliefs
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import Statistics


class VariationalBayes(LowerBound):
    """The transform is integrated out: under a bound for MLLR, by Laplace's method for fMLLR."""

    uncertain = True

    def objective(self, prior: TransformMixture, bounds: Sequence[Bounds]) -> Floats:
        """See `LowerBound.objective`."""
        evidences = np.array([each.peak + each.volume for each in bounds])
        return np.asarray(np.logaddexp.reduce(prior.log_weights[:, None] + evidences))

    def penalty(self, stream: Stream, prior: TransformMixture, belief: TransformMixture) -> float:
        """The KL divergence (eqs. 26 and 40), or Laplace's Occam factor."""
        if not stream.family.constrained:
            return belief.divergence_from(prior)
        chosen = int(belief.log_weights.argmax())
        before, after = prior.components[chosen], belief.components[chosen]
        volume = (before.log_det_precision - after.log_det_precision) / 2
        choice = prior.log_weights[chosen] - belief.log_weights[chosen]
        return -float(choice + before.log_density(after.mean) + volume)


class Map(LowerBound):
    """The transform is the posterior's mode, and its prior density is in the score (eq. 19)."""

    def objective(self, prior: TransformMixture, bounds: Sequence[Bounds]) -> Floats:
        """See `LowerBound.objective`."""
        return np.asarray((prior.log_peaks[:, None] + [each.peak for each in bounds]).max(0))

    def penalty(self, stream: Stream, prior: TransformMixture, belief: TransformMixture) -> float:
        """Minus the prior's log-density."""
        return -prior.log_density(belief.likeliest.mean)


class MaximumLikelihood(Map):
    """MAP under a flat prior, from the identity. The trained prior gives only the classes.

    A class with too little data backs off, in the same way for all hypotheses of a block.
    """

    exact = True

    def __init__(self, streams: Sequence[Stream], options: RescoreOptions) -> None:
        super().__init__([_from_identity(stream) for stream in streams], options)

    def priors(self, stats: Statistics, tallies: Counter[str]) -> Beliefs:
        """See `LowerBound.priors`."""
        priors, min_count = [], self.options.min_count * self.options.stats_weight
        for stream, own in zip(self.streams, stats, strict=True):
            prior, outcomes = flat_prior(own, stream.prior.space.free, min_count)
            tallies.update(f"backed off to {to}" if to else "estimated in full" for to in outcomes)
            priors.append(TransformMixture.of(prior))
        return tuple(priors)


def _from_identity(stream: Stream) -> Stream:
    start = identity_transform(*stream.prior.space.shape[:2])
    centred = TransformMixture.of(replace(stream.prior.distribution.likeliest, mean=start))
    return replace(stream, prior=replace(stream.prior, distribution=centred))
