"""Blocks: which of a speaker's utterances inform the transform of each one."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import replace

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Beliefs, Method, Rescored
from kaldi_bayes.inference.streams import Adapted, Utterance
from kaldi_bayes.transforms.statistics import Statistics, add_statistics


class Block(ABC):
    """One speaker's utterances.

    A block may look through them all `passes` times, with `observe` and `end_pass`, before it is
    asked to rescore them in order.
    """

    passes = 0
    pooled: Beliefs = ()  # the posteriors for the speaker as a whole, if there are any
    can_decode = True  # whether it has a `scorer`
    has_transforms = False  # whether it has a `transform`

    def observe(self, utterance: Utterance) -> None:  # noqa: B027
        """Take in an utterance."""

    def end_pass(self) -> None:  # noqa: B027
        """Finish a look through the utterances."""

    @abstractmethod
    def rescore(self, utterance: Utterance) -> Rescored:
        """Score the next utterance's hypotheses."""

    @abstractmethod
    def scorer(self, utterance: Utterance, result: Rescored) -> FrameScores:
        """Return a decoder's log-likelihoods for the utterance just rescored."""

    def transform(self, utterance: Utterance, result: Rescored) -> Floats:
        """Return the (dim, dim + 1) fMLLR transform of the utterance just rescored."""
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
        method, beliefs = self._method, self._posteriors(utterance, result)
        assert isinstance(method, LowerBound)
        return Adapted(method.streams, beliefs).scores(utterance.features, utterance.transform)

    def transform(self, utterance: Utterance, result: Rescored) -> Floats:
        """See `Block.transform`."""
        belief = (result.shared or self._posteriors(utterance, result))[0]
        return belief.likeliest.mean[0]  # type: ignore[no-any-return]

    def _posteriors(self, utterance: Utterance, result: Rescored) -> Beliefs:
        assert isinstance(self._method, LowerBound)
        return self.pooled or self._method.posteriors(utterance, result)


class SpeakerBlock(UtteranceBlock):
    """All of a speaker's utterances share one transform.

    Not every joint hypothesis can have its own transform, so one utterance varies at a time: the
    prior for each is the posterior after all the others. Only the sum of the statistics is kept.
    """

    def __init__(self, method: LowerBound) -> None:
        super().__init__(method)
        self._bound = method
        self.passes = max(method.shared_passes, 1)
        self._sums: Statistics = ()
        self._total: Statistics = ()
        self._priors: Beliefs = ()
        self._earlier: Beliefs = ()  # what `_total` was gathered under
        self._tallies = Counter[str]()

    def observe(self, utterance: Utterance) -> None:
        """See `Block.observe`."""
        utterance.check(self._bound.model)
        self._sums = add_statistics(self._sums, self._bound.expect(utterance, self.pooled))

    def end_pass(self) -> None:
        """See `Block.end_pass`."""
        if self._sums:
            self._total, self._sums, self._earlier = self._sums, (), self.pooled
            self._priors = self._priors or self._bound.priors(self._total, self._tallies)
            self.pooled = self._bound.update(self._priors, self._total, self.pooled)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        method, priors = self._bound, self._priors
        utterance.check(method.model)
        if method.options.adapts_to_each:
            own = method.expect(utterance, self._earlier)
            others = tuple(total - part for total, part in zip(self._total, own, strict=True))
            # A flat prior is not proper, so keep a trace of this utterance in it.
            others = tuple(rest + part * 1e-4 for rest, part in zip(others, own, strict=True))
            priors = method.update(priors, others, self.pooled)
        result = method.conclude(utterance, priors, self.pooled)
        tallies, self._tallies = self._tallies, Counter()
        return replace(result, tallies=tallies + result.tallies)
