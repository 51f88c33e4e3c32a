"""A speaker's transform from the alignments of their transcripts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.hmm.paths import FixedPaths
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import TransformStats

_HELD = 1e10  # The precision with which an entry is held at the identity's.


@dataclass(frozen=True)
class Supervised:
    """One EM step from the prior. More fit the first alignment's errors, and align worse."""

    stream: Stream
    options: AdaptOptions
    free: Bools  # (dim, dim + 1): the entries that may leave the identity's

    def statistics(self, features: Floats, alignment: Ints) -> TransformStats:
        """Return an utterance's statistics. They add."""
        stream, utterance = self.stream, aligned(features, alignment)
        paths = FixedPaths(stream.model, alignment[None])
        scores = stream.score(paths.cells, utterance, None, uncertain=False)
        occupancy = paths.align(scores.loglikes).occupancy(0, len(paths.cells))
        return stream.statistics(utterance, scores, occupancy, self.options)

    def transform(self, stats: TransformStats | None) -> Floats:
        """Return the posterior's (classes, dim, dim + 1) mode; without speech, the prior's."""
        prior = self.stream.prior.distribution
        if self.free.all():
            return prior.likeliest.mean if stats is None else _mode(prior, stats)
        identity = identity_transform(*prior.mean.shape[:2])
        if not self.free.any():
            return identity
        held = self._holding if stats is None else self._holding + stats
        return np.where(self.free, _mode(prior, held, identity), identity)

    @cached_property
    def _holding(self) -> TransformStats:
        """Return statistics that say only that the other entries are the identity's."""
        space = self.stream.prior.space
        none = TransformStats.zeros(*space.shape[:2], space.constrained)
        return replace(none, G=none.G + _HELD * ~self.free[..., None] * np.eye(space.shape[2]))


def _mode(prior: TransformMixture, stats: TransformStats, start: Floats | None = None) -> Floats:
    """Return `prior.given(stats, start)`'s mode, if possible without its covariance."""
    if len(prior.components) > 1 or not stats.constrained:
        return prior.given(stats, start).likeliest.mean
    only = prior.likeliest
    start = only.mean if start is None else start
    return only.mode(stats, start, only.condition(stats.linearised(start)).posterior)
