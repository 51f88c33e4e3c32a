"""Score each of a speaker's utterances with all that is known of them, except itself.

A model that has learnt from an utterance's hypotheses favours them, the more so the freer it is.
So the utterances are dealt into folds, and each fold is scored with what the others say. A speaker
with few utterances has them cut into pieces.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.model import Speaker
from kaldi_bayes.speaker.sample import Load, Sample
from kaldi_bayes.speaker.statistics import SpeakerStats
from kaldi_bayes.speaker.tree import spreads_of


class Folds(Block):
    """Scores some utterances, all of which it has heard by the time that it is made."""

    def __init__(self, known: Speaker, keys: Sequence[str], load: Load, seconds: float) -> None:
        """Go on from what is `known`. The first posteriors come from a sample of `seconds`."""
        model, self._known = known.model, known
        self._places = {key: place for place, key in enumerate(keys)}
        self._pieces = 1 if model.method.options.is_listed else constants.FOLDS // len(keys)
        self._start, self._folds = known, dict[int, SpeakerStats]()
        # Only the last fold's model is kept, so a fold's keys should come together.
        self._last: tuple[int, Speaker] | None = None
        self.order = sorted(keys, key=lambda key: self._places[key] % constants.FOLDS)
        self.speaker = known  # after all the utterances
        with suppress(*UNUSABLE):  # What is unusable is counted as it is rescored.
            sample = Sample.of(model, keys, load, seconds)
            self._start = sample.tested(known, sample.fit(known, 1, constants.ROUGHLY))
        start, weight = self._start, model.options.hypothesis_weight
        for key in keys:
            with suppress(*UNUSABLE):
                for fold, piece in self._dealt(load(key)):
                    stats = start.statistics(start.hear(piece), whole=True).weighted(weight)
                    self._folds[fold] = self._folds.get(fold, SpeakerStats()) + stats
        self.learnt = sum(self._folds.values(), SpeakerStats())  # from these utterances
        with suppress(*UNUSABLE):
            self.speaker = start.having(known.known + self.learnt)
            is_learnt = model.options.utterance_variance is None and len(keys) > 2
            straying = self.speaker.known.straying if is_learnt else 1.0
            if len(keys) == 1 and len(self._folds) > 1:
                straying = constants.PIECE_STRAYING
            self._start = replace(
                start, spreads=self._spreads(), straying=straying, is_known=len(keys) > 1
            )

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
            known, speaker = self.speaker.known, self._start
            if self._known.known.transforms or self._folds.keys() - {fold}:
                others = known + self._folds.get(fold, SpeakerStats()) * -1
                if len(self._places) == 1:  # Pieces of one utterance share its own transform.
                    rest = (own for number, own in self._folds.items() if number != fold)
                    more = 1 / speaker.model.options.hypothesis_weight - 1
                    others += SpeakerStats(sum(rest, SpeakerStats()).weighted(more).transforms)
                speaker = speaker.given(others.of_streams(len(speaker.method.streams)))
            self._last = fold, replace(speaker, known=replace(speaker.known, rate=known.rate))
        return self._last[1]

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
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
