"""Blocks: which of a speaker's utterances inform the transform of each one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from kaldi_bayes.inference.lower_bound import LowerBound, Statistics
from kaldi_bayes.inference.search import Beliefs, Method, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.options import Options


class Block:
    """One speaker's utterances, each on its own.

    A subclass may look through them all `passes` times, with `observe` and `end_pass`, before it is
    asked to rescore them in order.
    """

    passes = 0
    pooled: Beliefs = ()  # the posteriors for the speaker as a whole, if there are any

    def __init__(self, method: Method) -> None:
        self._method = method

    def observe(self, utterance: Utterance) -> None:
        """Take in an utterance."""

    def end_pass(self) -> None:
        """Finish a look through the utterances."""

    def rescore(self, utterance: Utterance) -> Rescored:
        """Score the next utterance's hypotheses."""
        return self._method.rescore(utterance)


class SpeakerBlock(Block):
    """All of a speaker's utterances share one transform.

    N-best supervision cannot try every joint hypothesis, so it varies one utterance at a time: the
    prior for each is the posterior after all the others. Only the sum of the statistics is kept.
    """

    def __init__(self, method: LowerBound) -> None:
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
        stats = self._bound.expect(utterance, self.pooled)
        self._sums = tuple(a + b for a, b in zip(self._sums, stats, strict=False)) or stats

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
        if method.options.supervision == "nbest":
            own = method.expect(utterance, self._earlier)
            others = tuple(total - part for total, part in zip(self._total, own, strict=True))
            # A flat prior is not proper, so keep a trace of this utterance in it.
            others = tuple(rest + part * 1e-4 for rest, part in zip(others, own, strict=True))
            priors = method.update(priors, others, self.pooled)
        result = method.conclude(utterance, priors, self.pooled)
        tallies, self._tallies = self._tallies, Counter()
        return replace(result, tallies=tallies + result.tallies)


def new_block(name: str, method: Method, extras: Sequence[Options] = ()) -> Block:
    """Return the block for a new speaker. A method that estimates nothing has no use for one."""
    if name == "utterance" or not isinstance(method, LowerBound):
        return Block(method)
    return SpeakerBlock(method)
