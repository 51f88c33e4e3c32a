"""A speaker's profile: all that enrolment and decoded speech have shown of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, within
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.folds import Folds
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.sample import Load, Sample
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.statistics import SpeakerStats


class Profile(State):
    """It can be saved, and hands the scoring of a whole set of utterances to `Folds`."""

    by_speaker = looks_ahead = True

    def __init__(self, model: SpeakerModel, seconds: float = constants.SAMPLE_SECONDS) -> None:
        """The first posteriors come from a sample of this many `seconds` of speech."""
        self.model, self.seconds = model, seconds
        self.has_transforms = model.method.streams[0].family.constrained
        self.so_far = model.stranger  # It has learnt from all the speech that was given.
        self._enrolling: list[Utterance] = []
        # If Kaldi's transform has to follow a noise or more voices, only the speech at hand counts.
        self._at_hand, self._is_mixed = SpeakerStats(), False

    def after(self, other: "Profile") -> "Profile":
        """Take over what another profile of the same form has learnt, and return this one."""
        self.so_far = replace(other.so_far, model=self.model, method=self.model.method)
        self._enrolling = other._enrolling
        return self

    def shares_label(self, other: "Profile") -> None:
        """Let Kaldi's transform, which is the label's, serve another voice's speech too."""
        self._at_hand, self._is_mixed = self._at_hand + other._at_hand, True

    def learn(self, utterance: Utterance) -> None:
        """See `State.learn`. Utterances wait until they fill a sample, or the step ends."""
        utterance.check(self.model.method.model)
        self._enrolling = [*self._enrolling, utterance]
        frames = sum(len(each.features) for each in self._enrolling)
        if frames > 2 * self.seconds * constants.FRAMES_A_SECOND:
            self.end_step()

    def end_step(self) -> None:
        """See `State.end_step`."""
        waiting, self._enrolling = self._enrolling, []
        for environment in dict.fromkeys(each.environment for each in waiting):
            own = [each for each in waiting if each.environment is environment]
            known = self.so_far.within(environment)
            start = Sample.whole(own).fit(known, 1, constants.CONVERGED).speaker
            parts = (start.statistics(start.hear(each), whole=True) for each in own)
            self._add(sum(parts, SpeakerStats()), start, environment)

    def _add(self, stats: SpeakerStats, start: Speaker, environment: Environment | None) -> None:
        """Learn from some speech. In an environment, it says less, and only of the voice."""
        if environment is not None:
            voice = SpeakerStats(stats.transforms, rate=stats.rate)
            start, stats = self.so_far, voice.weighted(constants.OUT_OF_NOISE)
        self.so_far = start.having(self.so_far.known + stats)

    def prepared(self, keys: Sequence[str], load: Load) -> tuple[Block, Sequence[str]]:
        """See `Block.prepared`. The utterances share an environment, and all are learnt from."""
        self.end_step()
        environment = None
        for key in keys:
            with suppress(*UNUSABLE):
                environment = load(key).environment
                break
        folds = Folds(self.so_far.within(environment), keys, load, self.seconds)
        self._at_hand += SpeakerStats(features=folds.learnt.features)
        if environment is None:
            self.so_far = folds.speaker
        else:
            self._is_mixed = True
            with suppress(*UNUSABLE):
                self._add(folds.learnt, folds.speaker, environment)
        return folds, folds.order

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        self.end_step()
        return self.so_far.within(utterance.environment).rescore(utterance)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`. The utterance is scored, and then learnt from."""
        result, speaker = self.score(utterance), self.so_far.within(utterance.environment)
        heard = speaker.hear(replace(utterance, lattice=result.lattice))
        stats = speaker.statistics(heard, whole=True).weighted(self.model.options.hypothesis_weight)
        self._add(stats, speaker, utterance.environment)
        return result

    def speaker_transform(self) -> Floats:
        """See `Block.speaker_transform`."""
        speaker = replace(self.so_far, known=self._at_hand) if self._is_mixed else self.so_far
        return speaker.fmllr()

    def export(self, path: str | Path) -> None:
        """See `State.export`."""
        self.end_step()
        self.so_far.export(Path(path))

    @property
    def identity(self) -> dict[str, Any]:
        """See `State.identity`. Strategy 3 has the same statistics, so either opens the other's."""
        return self.model.identity("3")

    def _arrays(self) -> Arrays:
        self.end_step()
        return {"count": np.array(1), **prefixed("0", self.so_far.to_arrays())}

    def _restore(self, arrays: Arrays) -> None:
        self.so_far, self._enrolling = self.model.restored(within("0", arrays)), []
