"""Blocks: which of a speaker's utterances inform the transform of each one."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.inference.hypotheses import UNUSABLE, Beliefs, Method, Rescored
from kaldi_bayes.inference.lower_bound import LowerBound, Pooled
from kaldi_bayes.inference.streams import SearchStreams, Stream, Utterance
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import AdaptOptions, RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker import trust
from kaldi_bayes.speaker.model import Heard, SpeakerModel
from kaldi_bayes.speaker.sample import Load, Sample
from kaldi_bayes.speaker.statistics import SpeakerStats
from kaldi_bayes.transforms.statistics import Statistics, TransformStats, add_statistics


class Block(ABC):
    """One speaker's utterances. A block may look through them all before it rescores any."""

    can_decode = True  # whether it has a `scorer`
    has_transforms = False  # whether it has a `transform` or a `speaker_transform`
    by_speaker = False  # which of those

    def prepared(self, keys: Sequence[str], load: Load) -> tuple["Block", Sequence[str]]:
        """Look through the utterances. Return what rescores them, and the order that suits it."""
        return self, keys

    @abstractmethod
    def rescore(self, utterance: Utterance) -> Rescored:
        """Score the next utterance's hypotheses."""

    def scorer(self, utterance: Utterance, result: Rescored) -> FrameScores:
        """Return a search's log-likelihoods for the utterance just rescored."""
        raise NotImplementedError

    def transform(self, utterance: Utterance, result: Rescored) -> Floats:
        """Return the (dim, dim + 1) fMLLR transform of the utterance just rescored."""
        raise NotImplementedError

    def speaker_transform(self) -> Floats:
        """Return the same for the speaker as a whole."""
        raise NotImplementedError


class UtteranceBlock(Block):
    """Each utterance on its own."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self.can_decode = isinstance(method, LowerBound)
        self.has_transforms = (
            isinstance(method, LowerBound) and method.streams[0].family.constrained
        )

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        return self._method.rescore(utterance)

    def scorer(self, utterance: Utterance, result: Rescored) -> FrameScores:
        """See `Block.scorer`."""
        assert isinstance(self._method, LowerBound)
        streams = result.streams or self._method.within(utterance.environment).streams
        scorer = SearchStreams(streams, self._posteriors(utterance, result)[: len(streams)])
        return scorer.scores(utterance.features, utterance.transform)

    def transform(self, utterance: Utterance, result: Rescored) -> Floats:
        """See `Block.transform`."""
        if utterance.environment is not None:
            return self._kaldis(self._for_kaldi(utterance, result))
        belief = (result.shared or self._posteriors(utterance, result))[0]
        return belief.likeliest.mean[0]  # type: ignore[no-any-return]

    def _for_kaldi(self, utterance: Utterance, result: Rescored) -> TransformStats:
        """Kaldi's programs know of no environment, so their transform has its own statistics."""
        assert isinstance(self._method, LowerBound)
        stream, occupancy = self._method.streams[0], result.occupancy(False)
        return self._method.for_kaldi(stream, utterance, result.scores, occupancy)

    def _kaldis(self, stats: TransformStats) -> Floats:
        assert isinstance(self._method, LowerBound)
        main = self._method.having(self._method.streams[:1])
        belief, *_ = main.update(main.priors((stats,), Counter()), (stats,))
        return np.asarray(belief.likeliest.mean[0])

    def _posteriors(self, utterance: Utterance, result: Rescored) -> Beliefs:
        assert isinstance(self._method, LowerBound)
        return self._method.posteriors(utterance, result)


class SpeakerBlock(UtteranceBlock):
    """All of a speaker's utterances share one transform, as in Yu and Gales's batch mode.

    Not every joint hypothesis can have its own transform, so one utterance varies at a time: the
    prior for each is the posterior after all the others. Only the sum of the statistics is kept.
    """

    by_speaker = True

    def __init__(self, model: SpeakerModel) -> None:
        super().__init__(model.method)
        self._bound, self._judge = model.method, model.stranger
        self._found = Pooled((), (), (), (), Counter())
        self._is_noisy, self._recorded = False, Statistics()

    def prepared(self, keys: Sequence[str], load: Load) -> tuple[Block, Sequence[str]]:
        """See `Block.prepared`. A sample shows which utterances are unlike the speaker's others."""
        if (model := self._judge.model).is_robust:
            with suppress(*UNUSABLE):
                sample = Sample.of(model, keys, load, constants.SAMPLE_SECONDS)
                self._judge = sample.fit(self._judge, 1, constants.ROUGHLY).speaker

        def expect(beliefs: Beliefs) -> Statistics:
            total: Statistics = ()
            for key in keys:
                with suppress(*UNUSABLE):  # It is counted as it is rescored.
                    total = add_statistics(total, self._expect(load(key), beliefs, not beliefs))
            return total

        self._found = self._bound.pooled(expect, max(self._bound.shared_passes, 1))
        return self, keys

    def _expect(self, utterance: Utterance, beliefs: Beliefs, named: bool = False) -> Statistics:
        """The method's E step, less what is discounted."""
        method, judge = self._bound, self._judge
        utterance.check(method.model)
        self._is_noisy |= utterance.environment is not None
        scored = method.supervision.align(method, utterance, beliefs)
        weights = judge.trust(heard := Heard(utterance, *scored, utterance.best_alignment))
        stats = method.statistics(utterance, heard.scores, heard.weighted(weights))
        weight = trust.utterance_trust(judge.strays(stats), judge.typical)
        if named:
            trust.name_discounts(utterance.key, weights, weight)
        return tuple(each * weight for each in stats)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        method, (priors, beliefs, total, earlier, tallies) = self._bound, self._found
        utterance.check(method.model)
        if method.supervision.adapts_to_each:
            own = self._expect(utterance, earlier)
            # A flat prior is not proper, so keep a trace of this utterance in it.
            others = (a - b * (1 - 1e-4) for a, b in zip(total, own, strict=True))
            priors = method.update(priors, tuple(others), beliefs)
        result = method.conclude(utterance, priors, beliefs)
        if self._is_noisy and self.has_transforms:
            self._recorded = add_statistics(self._recorded, (self._for_kaldi(utterance, result),))
        self._found = self._found._replace(tallies=Counter())
        return replace(result, tallies=tallies + result.tallies)

    def _posteriors(self, utterance: Utterance, result: Rescored) -> Beliefs:
        return self._found.beliefs

    def speaker_transform(self) -> Floats:
        """See `Block.speaker_transform`."""
        if self._recorded:
            return self._kaldis(*self._recorded)
        return np.asarray(replace(self._judge, beliefs=self._found.beliefs).mode(0)[0])


class Supervised:
    """A speaker's transform from the alignments of all their transcripts, as `align` needs it.

    It takes one EM step from the prior. More fit the first alignment's errors, and align worse.
    """

    def __init__(self, stream: Stream, options: AdaptOptions, free: Bools) -> None:
        """`free` has the (dim, dim + 1) entries that may leave the identity's."""
        self.stream = replace(stream, prior=stream.prior.restricted(free))
        method = Map([self.stream], options.recast(RescoreOptions))
        plain = SpeakerModelOptions(utterance_variance=0, tree_weight=0)
        self._speaker = SpeakerModel(method, plain).stranger
        self._whole = SpeakerModel(
            method, replace(plain, tree_weight=SpeakerModelOptions().tree_weight)
        )

    def statistics(self, utterance: Utterance, for_kaldi: bool = False) -> TransformStats:
        """Return those of an utterance whose one path is its alignment, less what is discounted.

        They add. Those `for_kaldi` are for the model as it is, whatever the environment.
        """
        stats = self._speaker.statistics(self._speaker.hear(utterance), whole=for_kaldi)
        return (stats.features or stats.transforms)[0]

    def gaussians(
        self, stats: TransformStats, speech: Iterable[Utterance], environment: Environment | None
    ) -> Gaussians:
        """Return the speaker's own, with the tree's shifts, from their speech in one environment.

        Under fMLLR they are for the features after `transform(stats)`.
        """
        model = self._whole.within(environment) if environment else self._whole
        speaker, trees = model.stranger.given(SpeakerStats((stats,))), SpeakerStats()
        for utterance in speech:
            with suppress(*UNUSABLE):
                heard = speaker.hear(utterance)
                trees += SpeakerStats(trees=speaker.tree_sums(heard, speaker.trust(heard)))
        return replace(speaker, known=trees).gaussians

    def transform(self, stats: TransformStats | None) -> Floats:
        """Return the posterior's (classes, dim, dim + 1) mode; without speech, the prior's."""
        prior = self.stream.prior.distribution
        if stats is None:
            return prior.likeliest.mean
        if len(prior.components) > 1 or not stats.constrained:
            return prior.given(stats).likeliest.mean
        only = prior.likeliest  # The mode alone saves working out the covariance there.
        return only.mode(stats, only.mean, only.condition(stats.linearised(only.mean)).posterior)
