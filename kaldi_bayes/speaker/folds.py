"""Score each of a speaker's utterances with all that is known of them, except itself.

A model that has learnt from an utterance's hypotheses favours them, the more so the freer it is.
So the utterances are dealt into folds, and each fold is scored with what the others say. A speaker
with few utterances has them cut into pieces.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, within
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.statistics import SpeakerStats
from kaldi_bayes.speaker.tree import spreads_of


class Folds(State):
    """A speaker's profile: enrolment, earlier days, and the speech at hand."""

    by_speaker = looks_ahead = True

    def __init__(self, model: SpeakerModel, seconds: float = constants.SAMPLE_SECONDS) -> None:
        """The first posteriors come from a sample of this many `seconds` of speech."""
        self.model, self.seconds = model, seconds
        self.has_transforms = model.method.streams[0].family.constrained
        self.so_far = model.stranger  # It has learnt from all the speech that was given.
        self._enrolling: list[Utterance] = []
        self._start, self._places, self._pieces = self.so_far, dict[str, int](), 1
        self._folds: dict[int, SpeakerStats] = {}
        self._last: tuple[int, Speaker] | None = None
        self._has_earlier = False

    def after(self, other: "Folds") -> "Folds":
        """Take over what another profile of the same form has learnt, and return this one."""
        self.so_far = replace(other.so_far, model=self.model, method=self.model.method)
        self._enrolling = other._enrolling
        return self

    def sample(self, keys: Sequence[str], load: Callable[[str], Utterance]) -> Sample:
        """Return the utterances from which the first posteriors come."""
        return Sample.of(self.model, keys, load, self.seconds)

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
        if waiting:
            sample = Sample(waiting, np.ones(len(waiting)))
            start, _ = sample.fit(self.so_far, 1, constants.CONVERGED)
            self._add(start, [start.statistics(start.hear(u), whole=True) for u in waiting])

    def _add(self, start: Speaker, parts: Sequence[SpeakerStats]) -> None:
        near = replace(self.model.stranger, beliefs=start.beliefs)
        self.so_far = near.given(sum(parts, self.so_far.known))

    def prepare(self, keys: Sequence[str], load: Callable[[str], Utterance]) -> list[str]:
        """See `Block.prepare`. Only one fold's model is kept, so a fold's keys come together."""
        self.end_step()
        self.finish()
        self._places = {key: place for place, key in enumerate(keys)}
        self._pieces = 1 if self.model.method.options.is_listed else constants.FOLDS // len(keys)
        with suppress(*UNUSABLE):  # What is unusable is counted as it is rescored.
            sample = self.sample(keys, load)
            self._start = sample.judged(sample.fit(self.so_far, 1, constants.ROUGHLY)[0])
        start, weight = self._start, self.model.options.hypothesis_weight
        for key in keys:
            with suppress(*UNUSABLE):
                for fold, piece in self._dealt(load(key)):
                    stats = start.statistics(start.hear(piece), whole=True).weighted(weight)
                    self._folds[fold] = self._folds.get(fold, SpeakerStats()) + stats
        self._has_earlier = bool(self.so_far.known.transforms)
        with suppress(*UNUSABLE):
            self._add(start, list(self._folds.values()))
            is_learnt = self.model.options.utterance_variance is None and len(keys) > 2
            straying = self.so_far.known.straying if is_learnt else 1.0
            if len(keys) == 1 and len(self._folds) > 1:
                straying = constants.PIECE_STRAYING
            self._start = replace(
                start, spreads=self._spreads(), straying=straying, is_known=len(keys) > 1
            )
        return sorted(keys, key=lambda key: self._places[key] % constants.FOLDS)

    def finish(self) -> None:
        """Let go of what only `rescore` needs, once the prepared utterances have had it."""
        self._start, self._places, self._folds, self._last = self.so_far, {}, {}, None

    def _dealt(self, utterance: Utterance) -> Iterator[tuple[int, Utterance]]:
        """Yield an utterance's pieces, each with its fold."""
        count = min(self._pieces, len(utterance.features) // constants.SHORTEST_PIECE)
        first = self._places[utterance.key] * max(self._pieces, 1) % constants.FOLDS
        return enumerate(utterance.pieces(count) if count > 1 else [utterance], first)

    def _spreads(self) -> list[Floats]:
        """Return each tree's spreads, by how well one half of the folds predicts the other."""
        folds = list(self._folds.values())
        first, second = (sum(folds[half::2], SpeakerStats()) for half in (0, 1))
        if not (first.trees and second.trees):
            return []
        speaker = self._start.given(first)
        pairs = zip(speaker.agreements(first, second), speaker.method.streams, strict=False)
        return [found.spreads(spreads_of(stream.prior.strengths)) for found, stream in pairs]

    def _without(self, fold: int) -> Speaker:
        """Return the speaker as all but one fold show them."""
        if self._last is None or self._last[0] != fold:
            known, speaker = self.so_far.known, self._start
            if self._has_earlier or self._folds.keys() - {fold}:
                others = known + self._folds.get(fold, SpeakerStats()) * -1
                if len(self._places) == 1:  # Pieces of one utterance share its own transform.
                    rest = (own for number, own in self._folds.items() if number != fold)
                    more = 1 / self.model.options.hypothesis_weight - 1
                    others += SpeakerStats(sum(rest, SpeakerStats()).weighted(more).transforms)
                speaker = speaker.given(others.of_streams(len(speaker.method.streams)))
            self._last = fold, replace(speaker, known=replace(speaker.known, rate=known.rate))
        return self._last[1]

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        self.end_step()
        return self.so_far.rescore(utterance)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`. An utterance that `prepare` has not seen is scored, then learnt."""
        if utterance.key not in self._places:
            result, speaker = self.score(utterance), self.so_far
            stats = speaker.statistics(
                speaker.hear(replace(utterance, lattice=result.lattice)), whole=True
            )
            self._add(speaker, [stats.weighted(self.model.options.hypothesis_weight)])
            return result
        if self._start.is_several:
            (alone := Folds(self.model, self.seconds)).prepare([utterance.key], lambda _: utterance)
            return alone.rescore(utterance)
        costs = []  # A result holds its fold's Gaussians, so only the last is kept.
        for fold, piece in self._dealt(utterance):
            result = self._without(fold).rescore(piece)
            costs.append(result.lattice.acoustic_cost)
        if len(costs) == 1:
            return result
        return replace(
            result, lattice=replace(utterance.lattice, acoustic_cost=np.concatenate(costs))
        )

    def scorer(self, utterance: Utterance, result: Rescored) -> FrameScores:
        """See `Block.scorer`."""
        fold, _ = next(self._dealt(utterance))
        return self._without(fold).scores(utterance.features, utterance.transform)

    def speaker_transform(self) -> Floats:
        """See `Block.speaker_transform`."""
        return self.so_far.fmllr()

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
        self.finish()
