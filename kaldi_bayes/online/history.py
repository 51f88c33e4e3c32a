"""What a speaker's earlier utterances say of the transform (Yu and Gales, section IV)."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.inference.hypotheses import Beliefs, Rescored, make_paths
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, within
from kaldi_bayes.online.stored_utterances import utterances_from_arrays, utterances_to_arrays
from kaldi_bayes.settings.speakers import IncrementalOptions
from kaldi_bayes.speaker.model import Heard, Speaker
from kaldi_bayes.speaker.statistics import SpeakerStats

_TRACE = 1e-4  # A flat prior is not proper, so it keeps this much of the utterance to be scored.


@dataclass(frozen=True)
class History:
    """The speaker as known so far, and the hypotheses if the strategy keeps those."""

    speaker: Speaker
    options: IncrementalOptions
    spoken: tuple[Utterance, ...] = ()  # each with its one chosen hypothesis
    weights: tuple[float, ...] = ()  # what each of those counted for when it was new
    score: float = 0.0  # the joint log-probability of those hypotheses

    def of_alignment(self, utterance: Utterance, beliefs: Beliefs = ()) -> SpeakerStats:
        """Return the statistics of an utterance's one hypothesis, aligned under some posteriors."""
        method, beliefs = self.speaker.method, beliefs or self.speaker.beliefs
        paths = make_paths(method.model, utterance.lattice.tids[None], method.options)
        scores = method.score(paths.cells, utterance, beliefs, at_mean=True)
        states = paths.align(scores.loglikes, method.options.tolerance)
        occupancy = states.occupancy(0, len(paths.cells))
        heard = Heard(utterance, scores, occupancy, utterance.lattice.tids)
        return self.speaker.statistics(heard, beliefs)

    def of_result(self, utterance: Utterance, result: Rescored) -> SpeakerStats:
        """Return the statistics of an utterance, with the occupancies that scored it (eq. 32)."""
        occupancy = result.occupancy(self.options.learn_from == "best")
        best = result.lattice.best_alignment(self.speaker.method.options.acwt)
        return self.speaker.statistics(
            Heard(utterance, result.scores, occupancy, best), result.shared
        )

    def knowing(self, stats: SpeakerStats) -> "History":
        """Return the history with other statistics."""
        return replace(self, speaker=self.speaker.given(stats))

    def plus(self, stats: SpeakerStats) -> "History":
        """Return the history after one more utterance."""
        return self.knowing(self.speaker.known * self.options.forgetting + stats)

    def after(self, utterance: Utterance, weight: float, beliefs: Beliefs = ()) -> "History":
        """Return the history after an utterance with one hypothesis, as the strategy has it."""
        history = self.plus(self.of_alignment(utterance, beliefs).weighted(weight))
        if self.options.strategy not in ("1", "2"):
            return history
        kept = replace(history, spoken=(*self.spoken, utterance), weights=(*self.weights, weight))
        return kept.realigned() if self.options.strategy == "2" else kept

    def realigned(self) -> "History":
        """Return the history with all its hypotheses aligned under its posteriors (eq. 29)."""
        weights = self.weights * self.options.forgetting ** np.arange(len(self.spoken))[::-1]
        parts = map(SpeakerStats.weighted, map(self.of_alignment, self.spoken), weights.tolist())
        return self.with_transforms(sum(parts, SpeakerStats()))

    def with_transforms(self, stats: SpeakerStats) -> "History":
        """Return the history with what other statistics say of the transforms."""
        return self.knowing(replace(self.speaker.known, transforms=stats.transforms))

    def rescore(self, utterance: Utterance) -> Rescored:
        """Score an utterance with the posteriors as its priors, and as its start (eq. 31)."""
        speaker, tallies = self.speaker, Counter[str]()
        method, priors = speaker.method, speaker.priors
        if priors and method.options.method == "ml":  # Its backing off depends on this one too.
            utterance.check(method.model)
            own = SpeakerStats(method.expect(utterance, speaker.beliefs))
            flat = method.priors((speaker.known + own).transforms, tallies)
            priors = speaker.updated(flat, (speaker.known + own * _TRACE).transforms)
        result = speaker.rescore(utterance, priors)
        return replace(result, tallies=tallies + result.tallies)

    def to_arrays(self) -> Arrays:
        """Return the stored form. An environment has none, so its utterances are left out."""
        kept = [i for i, each in enumerate(self.spoken) if each.environment is None]
        arrays = prefixed("spoken", utterances_to_arrays([self.spoken[i] for i in kept]))
        arrays |= {"weights": np.array(self.weights)[kept], "score": np.array(self.score)}
        return arrays | self.speaker.to_arrays()

    def restored(self, arrays: Arrays) -> "History":
        """Undo `to_arrays`. A profile from `decode` has only the speaker."""
        model, stored = self.speaker.model, within("spoken", arrays)
        spoken = utterances_from_arrays(stored, model.method.model) if stored else ()
        weights = tuple(arrays.get("weights", np.zeros(0)).reshape(len(spoken)).tolist())
        rest = spoken, weights, float(arrays.get("score", 0))
        return History(model.restored(arrays), self.options, *rest)
