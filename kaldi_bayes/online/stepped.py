"""A state that adapts the model itself, once in each step of some utterances."""

from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.hypotheses import Rescored
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.methods import Unadapted
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, shaped_like, within
from kaldi_bayes.online.counts import expect
from kaldi_bayes.online.stored_utterances import utterances_from_arrays, utterances_to_arrays
from kaldi_bayes.ragged import row_sums
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.online import OnlineOptions
from kaldi_bayes.speaker.state import State


class Learner(ABC):
    """A rule for adapting a model. It is shared by all speakers, and never changes its arrays."""

    initial: AcousticModel
    refresh = 1.0  # the weight for `refreshed` at a change of speaker

    @property
    def identity(self) -> dict[str, Any]:
        """Its part of `State.identity`."""
        return {}

    @abstractmethod
    def start(self) -> Arrays:
        """Return what is known before any speech."""

    @abstractmethod
    def step(self, known: Arrays, stats: ModelStats) -> Arrays:
        """Return what is known after one more step."""

    @abstractmethod
    def model(self, known: Arrays) -> AcousticModel:
        """Return the adapted model."""

    def refreshed(self, known: Arrays, weight: float) -> Arrays:
        """Return what is known, held less firmly."""
        raise NotImplementedError


class Stepped(State):
    """Each utterance is scored by the model of the last whole step.

    An unfinished step is kept as statistics, and as utterances too if EM iterates.
    """

    def __init__(self, learner: Learner, options: OnlineOptions) -> None:
        self._learner, self._options = learner, options
        self._search = RescoreOptions(supervision="lattice", acwt=options.acwt)
        self.looks_ahead = not options.step
        self._begin_step(learner.start(), learner.initial)
        self._steps, self._scored_by = 0, self.model

    def _begin_step(self, known: Arrays, model: AcousticModel) -> None:
        self.known, self.model = known, model
        self._waiting, self._stats = 0, ModelStats.zeros(model)
        self._kept: list[Utterance] = []

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`. A change to the transitions goes into the acoustic costs."""
        result = Unadapted(model := self.model, self._search).rescore(utterance)
        self._scored_by, lattice = model, result.lattice
        gains = model.transitions.log_prob - self._learner.initial.transitions.log_prob
        costs = lattice.acoustic_cost - row_sums(lattice.offsets, gains[lattice.tids])
        return replace(result, lattice=replace(lattice, acoustic_cost=costs))

    def scorer(self, utterance: Utterance, result: Rescored) -> FrameScores:
        """See `Block.scorer`."""
        return FrameScores.of(self._scored_by.gaussians.whitened, utterance.transformed)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        result = self.score(utterance)
        if not self.looks_ahead:
            self._learn_hypotheses(utterance, result)
        return result

    def observe(self, utterance: Utterance) -> None:
        """See `State.observe`."""
        self._learn_hypotheses(utterance, self.score(utterance))

    def end_pass(self) -> None:
        """See `State.end_pass`."""
        self.end_step()

    def _learn_hypotheses(self, utterance: Utterance, result: Rescored) -> None:
        if self._options.supervision == "lattice":
            self.learn(replace(utterance, lattice=result.lattice))
        else:
            best = NBest.of(result.lattice, 1, self._options.acwt).alignments()[0]
            path = aligned(utterance.features, best, utterance.transform)
            self.learn(replace(path, key=utterance.key))

    def learn(self, utterance: Utterance) -> None:
        """See `State.learn`. It takes a lattice too."""
        utterance.check(self.model)
        stats = expect(self.model, utterance, self._options)
        self._stats = self._stats + stats if self._waiting else stats
        self._waiting += 1
        if self._options.num_iters > 1:
            self._kept.append(utterance)
        if 0 < self._options.step <= self._waiting:
            self.end_step()

    def end_step(self) -> None:
        """See `State.end_step`. Every iteration starts from the last step (Huo and Lee, eq. 11)."""
        if not self._waiting:
            return
        learner = self._learner
        known = learner.step(self.known, self._stats)
        for _ in range(self._options.num_iters - 1 if len(self._kept) == self._waiting else 0):
            model = learner.model(known)
            stats = (expect(model, utterance, self._options) for utterance in self._kept)
            known = learner.step(self.known, sum(stats, ModelStats.zeros(model)))
        self._steps += 1
        self._begin_step(known, learner.model(known))

    def turn_to(self, speaker: str) -> None:
        """See `State.turn_to`."""
        if self.speaker not in ("", speaker) and self._learner.refresh < 1:
            self.refresh(self._learner.refresh)
        self.speaker = speaker

    def refresh(self, weight: float) -> None:
        """End the step, and weaken the hyperparameters (Huo and Lee, section IV-B)."""
        self.end_step()
        known = self._learner.refreshed(self.known, weight)
        self._begin_step(known, self._learner.model(known) if self._steps else self.model)

    def export(self, path: str | Path) -> None:
        """See `State.export`."""
        self.model.save(Path(path))

    @property
    def identity(self) -> dict[str, Any]:
        """See `State.identity`."""
        model = self._learner.initial.fingerprint
        return {"method": self._options.method, "model": model, **self._learner.identity}

    def _arrays(self) -> Arrays:
        return {
            "steps": np.array(self._steps),
            "waiting": np.array(self._waiting),
            **prefixed("known", self.known),
            **prefixed("step", vars(self._stats) if self._waiting else {}),
            **prefixed("kept", utterances_to_arrays(self._kept)),
        }

    def _restore(self, arrays: Arrays) -> None:
        learner, stats = self._learner, ModelStats.zeros(self.model)
        steps, waiting = int(arrays["steps"]), int(arrays["waiting"])
        known = shaped_like(self.known, within("known", arrays))
        if waiting:
            stats = ModelStats(**shaped_like(vars(stats), within("step", arrays)))
        kept = utterances_from_arrays(within("kept", arrays), self.model)
        self._begin_step(known, learner.model(known) if steps else learner.initial)
        self._steps, self._waiting, self._stats, self._kept = steps, waiting, stats, list(kept)
