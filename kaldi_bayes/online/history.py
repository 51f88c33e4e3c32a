"""What a speaker's earlier utterances say of the transform (Yu and Gales, section IV)."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Beliefs, Rescored, make_paths
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, shaped_like, within
from kaldi_bayes.online.speaking_rate import SpeakingRate
from kaldi_bayes.online.stored_utterances import utterances_from_arrays, utterances_to_arrays
from kaldi_bayes.online.utterance_term import UtteranceTerm
from kaldi_bayes.settings.incremental import IncrementalOptions
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import Statistics, TransformStats

_TRACE = 1e-4  # A flat prior is not proper, so it keeps this much of the utterance to be scored.


def weighted_sum(terms: Iterable[tuple[float, Statistics]]) -> Statistics:
    """Return the sum, in float64, of weighted statistics. Those that are empty count as 0."""
    total: Statistics = ()
    for weight, stats in terms:
        if stats and weight:
            total = total or tuple(
                TransformStats.zeros(len(each.k), each.k.shape[1], each.constrained)
                for each in stats
            )
            total = tuple(a + b * weight for a, b in zip(total, stats, strict=True))
    return total


@dataclass(frozen=True)
class Evidence:
    """How a method turns utterances into statistics about their speaker."""

    method: LowerBound
    options: IncrementalOptions

    @property
    def is_flat(self) -> bool:
        """Whether the method is ML."""
        return self.method.options.method == "ml"

    @property
    def _is_plain(self) -> bool:
        """Whether this is a baseline, which counts all speech in full."""
        return self.is_flat or self.options.strategy == "threshold"

    @property
    def hypothesis_weight(self) -> float:
        """What statistics count for if they come from hypotheses, not from a transcript."""
        return 1.0 if self._is_plain else self.options.hypothesis_weight

    @property
    def rate_power(self) -> float:
        """The power of the speaker's rate by which acoustic costs are weighted."""
        return 0.0 if self._is_plain else self.options.rate_power

    @cached_property
    def terms(self) -> tuple[UtteranceTerm, ...]:
        """Each stream's utterance-level term, or none."""
        scale = 0.0 if self._is_plain else self.options.utterance_variance
        priors = [stream.prior.distribution for stream in self.method.streams if scale]
        return tuple(UtteranceTerm(prior, scale) for prior in priors)

    def of_alignment(self, utterance: Utterance, beliefs: Beliefs) -> Statistics:
        """Return the statistics of an utterance's one hypothesis, aligned under `beliefs`."""
        method = self.method
        paths = make_paths(method.model, utterance.lattice.tids[None], method.options)
        scores = method.score(paths.cells, utterance, beliefs, at_mean=True)
        states = paths.align(scores.loglikes, method.options.tolerance)
        stats = method.statistics(utterance, scores, states.occupancy(0, len(paths.cells)))
        return self._about_speaker(stats, beliefs)

    def of_result(self, utterance: Utterance, result: Rescored) -> Statistics:
        """Return the statistics of an utterance, with the occupancies that scored it (eq. 32)."""
        occupancy = result.occupancy(self.options.learn_from == "best")
        stats = self.method.statistics(utterance, result.scores, occupancy)
        return self._about_speaker(stats, result.shared)

    def _about_speaker(self, stats: Statistics, near: Beliefs) -> Statistics:
        """Integrate out the utterance's term. fMLLR's Jacobian is first made quadratic."""
        if not self.terms:
            return stats
        if any(each.constrained for each in stats):
            near = near or self.method.update(self.method.priors(stats, Counter()), stats)
            stats = tuple(s.linearised(b.likeliest.mean) for s, b in zip(stats, near, strict=True))
        return tuple(term.about_speaker(s) for term, s in zip(self.terms, stats, strict=True))


@dataclass(frozen=True)
class History:
    """The sum of the statistics so far, and the hypotheses if the strategy keeps those."""

    evidence: Evidence
    total: Statistics = ()
    near: tuple[Floats, ...] = ()  # where the search for each stream's mode starts
    spoken: tuple[Utterance, ...] = ()  # each with its one chosen hypothesis
    weights: tuple[float, ...] = ()  # what each of those counted for when it was new
    score: float = 0.0  # the joint log-probability of those hypotheses
    rate: SpeakingRate = field(default_factory=SpeakingRate)

    @cached_property
    def beliefs(self) -> Beliefs:
        """The posteriors of the speaker's transforms; empty before any speech."""
        method = self.evidence.method
        if not self.total:
            return ()
        priors = method.priors(self.total, Counter())
        pairs = zip(priors, self.near, strict=False)
        near = tuple(TransformMixture.of(replace(p.likeliest, mean=mean)) for p, mean in pairs)
        return method.update(priors, self.total, near)

    def with_total(self, total: Statistics) -> "History":
        """Return the history with other statistics."""
        return replace(self, total=total, near=tuple(b.likeliest.mean for b in self.beliefs))

    def plus(self, stats: Statistics, weight: float, alignment: Ints) -> "History":
        """Return the history after one more utterance, given its best alignment too."""
        forgetting, model = self.evidence.options.forgetting, self.evidence.method.model
        rate = self.rate.then(SpeakingRate.of(model.transitions, alignment), forgetting)
        total = weighted_sum([(forgetting, self.total), (weight, stats)])
        return replace(self.with_total(total), rate=rate)

    def after(self, utterance: Utterance, weight: float, beliefs: Beliefs = ()) -> "History":
        """Return the history after an utterance with one hypothesis, as the strategy has it."""
        evidence = self.evidence
        stats = evidence.of_alignment(utterance, beliefs or self.beliefs)
        history = self.plus(stats, weight, utterance.lattice.tids)
        if evidence.options.strategy not in ("1", "2"):
            return history
        kept = replace(history, spoken=(*self.spoken, utterance), weights=(*self.weights, weight))
        return kept.realigned() if evidence.options.strategy == "2" else kept

    def realigned(self) -> "History":
        """Return the history with all its hypotheses aligned under its posteriors (eq. 29)."""
        evidence, count = self.evidence, len(self.spoken)
        weights = (self.weights * evidence.options.forgetting ** np.arange(count)[::-1]).tolist()
        stats = (evidence.of_alignment(utterance, self.beliefs) for utterance in self.spoken)
        return self.with_total(weighted_sum(zip(weights, stats, strict=True)))

    def rescore(self, utterance: Utterance) -> Rescored:
        """Score an utterance with the posteriors as its priors, and as its start (eq. 31)."""
        evidence, method = self.evidence, self.evidence.method
        priors, tallies = self.beliefs, Counter[str]()
        if priors and evidence.is_flat:  # How far ML backs off depends on this utterance too.
            utterance.check(method.model)
            own = method.expect(utterance, self.beliefs)
            flat = method.priors(weighted_sum([(1.0, self.total), (1.0, own)]), tallies)
            rest = weighted_sum([(1.0, self.total), (_TRACE, own)])
            priors = method.update(flat, rest, self.beliefs)
        elif priors and evidence.terms:  # The first utterance has the trained prior as it is.
            priors = tuple(t.widened(p) for t, p in zip(evidence.terms, priors, strict=True))
        result = method.rescore(utterance, priors, self.beliefs)
        lattice = self.rate.weighted(result.lattice, evidence.rate_power, method.options.acwt)
        return replace(result, lattice=lattice, tallies=tallies + result.tallies)

    def to_arrays(self) -> Arrays:
        """Return the stored form."""
        arrays = prefixed("spoken", utterances_to_arrays(self.spoken))
        arrays |= {"weights": np.array(self.weights), "score": np.array(self.score)}
        arrays["rate"] = np.array(astuple(self.rate), np.float64)
        for i, stats in enumerate(self.total):
            arrays |= prefixed(f"stream{i}", _stored(stats))
        return arrays | {f"stream{i}/near": mean for i, mean in enumerate(self.near)}

    @classmethod
    def from_arrays(cls, evidence: Evidence, arrays: Arrays) -> "History":
        """Undo `to_arrays`."""
        total, near = [], []
        for i, stream in enumerate(evidence.method.streams if within("stream0", arrays) else ()):
            own, empty = (
                within(f"stream{i}", arrays),
                TransformStats.zeros(*stream.prior.space.shape[:2]),
            )
            constrained = stream.family.constrained and not evidence.terms
            total.append(
                TransformStats(**shaped_like(_stored(empty), own), constrained=constrained)
            )
            if "near" in own:
                near.append(shaped_like({"near": empty.k}, own)["near"])
        spoken = utterances_from_arrays(within("spoken", arrays), evidence.method.model)
        weights = tuple(arrays["weights"].reshape(len(spoken)).tolist())
        rate = arrays.get("rate", np.zeros(2)).reshape(2)  # Format version 1 has none.
        if rate.min() < 0:
            raise ValueError("its rate of speech is negative")
        rest = weights, float(arrays["score"]), SpeakingRate(*rate.tolist())
        return cls(evidence, tuple(total), tuple(near), spoken, *rest)


def _stored(stats: TransformStats) -> Arrays:
    return {"G": stats.G, "k": stats.k, "count": stats.count}
