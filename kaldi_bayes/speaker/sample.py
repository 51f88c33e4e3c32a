"""Adapt a speaker's transforms to a sample of their speech, which is small enough to hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker import trust
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.statistics import SpeakerStats
from kaldi_bayes.transforms.statistics import Statistics

Load = Callable[[str], Utterance]  # by key. It raises UtteranceError for one that is unusable.


class Fitted(NamedTuple):
    """What EM on a sample gives."""

    speaker: Speaker  # with the streams' weights settled
    gain: float = 0.0  # of all the passes together, in nats a frame
    parts: Sequence[SpeakerStats] = ()  # what each utterance counted for in the last pass

    @property
    def statistics(self) -> Statistics:
        """The sum of those, for each stream that the speaker keeps."""
        return sum(self.parts, SpeakerStats()).transforms[: len(self.speaker.method.streams)]


@dataclass(frozen=True)
class Sample:
    """Some utterances, and what each counts for."""

    utterances: Sequence[Utterance]
    shares: Floats
    is_short: bool = False  # whether the speaker has much less speech than was wanted

    @classmethod
    def whole(cls, utterances: Sequence[Utterance]) -> "Sample":
        """Return the sample in which each of these counts in full."""
        return cls(utterances, np.ones(len(utterances)))

    @classmethod
    def of(
        cls,
        model: SpeakerModel,
        keys: Sequence[str],
        load: Load,
        seconds: float,
    ) -> "Sample":
        """Load usable utterances, from all over the list, until they hold this much speech."""
        wanted = seconds * constants.FRAMES_A_SECOND
        most, utterances, sizes = wanted * constants.LARGEST_SHARE, [], []
        # With their bits reversed, the numbers go to the start, the middle, the quarters and so on.
        for place in sorted(range(len(keys)), key=lambda i: f"{i:032b}"[::-1]):
            try:
                utterances.append(utterance := load(keys[place]))
            except UNUSABLE:  # The step that needs all utterances counts it.
                continue
            sizes.append(model.speech_weights(utterance.best_alignment).sum())
            if (wanted := wanted - min(sizes[-1], most)) <= 0:
                break
        most = max(most, float(np.median(sizes or 0)))
        is_short = sum(sizes) < constants.SHORT_SAMPLE * seconds * constants.FRAMES_A_SECOND
        return cls(utterances, most / np.maximum(sizes, most), is_short)

    def fit(
        self, speaker: Speaker, weight: float, converged: float, start: Speaker | None = None
    ) -> Fitted:
        """Run EM on one transform for all the utterances, whose statistics count `weight` times.

        It sets out from `start`, and ends when a pass gains under `converged` nats a frame.
        """
        levels = []
        priors = speaker.believed
        if start is not None:
            speaker = replace(speaker, method=start.method, beliefs=start.beliefs)
            priors = priors[: len(start.beliefs)]
        for number in range(constants.MOST_PASSES if self.utterances else 0):
            parts, fits, frames = [], [], []
            for utterance in self.utterances:
                weights = speaker.trust(heard := speaker.hear(utterance))
                stats = speaker.method.statistics(utterance, heard.scores, heard.weighted(weights))
                strays = speaker.strays(stats) if len(self.utterances) > 2 else np.zeros(2)
                parts.append(SpeakerStats(stats, strays=strays))
                fits.append([weights @ own for own in heard.loglikes])
                frames.append(weights.sum())
            typical = float(np.median([part.stray for part in parts]))
            shares = self.shares * [trust.utterance_trust(part.strays, typical) for part in parts]
            if not (count := shares @ frames) > 0:
                break
            fit = shares @ fits / count
            levels.append(fit[0])
            parts = list(map(SpeakerStats.weighted, parts, weight * shares))
            total = sum(parts, SpeakerStats())
            before, main = speaker.mode(0), total.transforms[0]
            beliefs = speaker.updated(priors, total.transforms)
            speaker = replace(speaker, beliefs=beliefs, typical=typical)
            gain = (main.gain(speaker.mode(0)) - main.gain(before)) / max(main.count.sum(), 1e-9)
            if number and (gain < converged or number + 1 == constants.MOST_PASSES):
                return Fitted(speaker.weighed(fit, 1), levels[-1] - levels[0], parts)
        return Fitted(speaker)

    def tested(self, known: Speaker, fitted: Fitted) -> Speaker:
        """Return the speaker, without the second stream if it has little to add.

        Each utterance is held out, and heard under the transforms that `known` and the others give.
        """
        speaker, count, rows = fitted.speaker, len(fitted.parts), []
        model, total = speaker.model, sum(fitted.parts, SpeakerStats())
        if count < 3 or len(speaker.method.streams) < 2 or not model.method.weighs_streams:
            return speaker
        for utterance, own in zip(self.utterances, fitted.parts, strict=True):
            beliefs = speaker.updated(known.believed, (total + own * -1).transforms)
            heard = replace(speaker, beliefs=beliefs).hear(utterance)
            weights = model.speech_weights(heard.alignment)
            doubt = heard.weighted(weights) @ (1 - heard.occupancy)
            rows.append((weights @ (heard.loglikes[0] - heard.loglikes[1]), doubt, weights.sum()))
        leads, doubts, frames = np.transpose(rows)
        is_clear = speaker.method.streams[0].contrast >= constants.FULL_CONTRAST
        if is_clear and doubts.sum() > constants.MUCH_DOUBT * frames.sum():
            return speaker
        scatter = leads - frames * leads.sum() / max(frames.sum(), 1)
        error = np.sqrt(scatter @ scatter * count / (count - 1))
        return speaker.main_only() if leads.sum() > constants.CLEAR_LEAD * error else speaker
