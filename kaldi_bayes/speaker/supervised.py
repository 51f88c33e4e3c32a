"""A speaker's transform from the alignments of their transcripts, as `align` needs it."""

from dataclasses import replace

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings.adaptation import AdaptOptions, RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.transforms.statistics import TransformStats


class Supervised:
    """One EM step from the prior. More fit the first alignment's errors, and align worse."""

    def __init__(self, stream: Stream, options: AdaptOptions, free: Bools) -> None:
        """`free` has the (dim, dim + 1) entries that may leave the identity's."""
        self.stream = replace(stream, prior=stream.prior.restricted(free))
        method = Map([self.stream], options.recast(RescoreOptions))
        self._speaker = SpeakerModel(method, SpeakerModelOptions(utterance_variance=0)).stranger

    def statistics(
        self, features: Floats, alignment: Ints, key: str = "an utterance"
    ) -> TransformStats:
        """Return an utterance's statistics, less what is discounted. They add."""
        heard = self._speaker.hear(replace(aligned(features, alignment), key=key))
        return self._speaker.statistics(heard).transforms[0]

    def transform(self, stats: TransformStats | None) -> Floats:
        """Return the posterior's (classes, dim, dim + 1) mode; without speech, the prior's."""
        prior = self.stream.prior.distribution
        if stats is None:
            return prior.likeliest.mean
        if len(prior.components) > 1 or not stats.constrained:
            return prior.given(stats).likeliest.mean
        only = prior.likeliest  # The mode alone saves working out the covariance there.
        return only.mode(stats, only.mean, only.condition(stats.linearised(only.mean)).posterior)
