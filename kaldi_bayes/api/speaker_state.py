"""What `rescore --block=incremental` and `adapt-online` do, one utterance at a time."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import ArrayLike

from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.api.checks import (
    Turn,
    ints,
    listed_utterance,
    made_by,
    one_utterance,
    path_of,
    transform_for,
)
from kaldi_bayes.api.signatures import INCREMENTAL, ONLINE
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.lists import costs_in_order
from kaldi_bayes.online.stepped import Stepped
from kaldi_bayes.options import pick
from kaldi_bayes.recognition.learners import blocks_of, new_learner
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.online import OnlineOptions
from kaldi_bayes.speaker.state import State

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import IncrementalKeywords, OnlineKeywords


class Made(NamedTuple):
    """What a `SpeakerState` wraps. Callers never make one."""

    state: State
    model: AcousticModel
    listener: Listener = Listener()


class SpeakerState:
    """What has been learnt of a speaker or a group. Make one with `incremental` or `online`.

    Both take a `transform`: a (dim, dim + 1) fMLLR transform, on top of which the model adapts.
    `Decoder.new_speaker` makes a state too. Features are as `read_features` gives them. Bad input
    raises `InputError`. Threads that share a state take turns.
    """

    def __init__(self, state: Made, transform: ArrayLike | None) -> None:
        made_by(state, Made, "SpeakerState", "SpeakerState.incremental or SpeakerState.online")
        self._state, self._model, self._listener = state
        self._transform, self._turn = transform_for(self._model, transform), Turn()

    @classmethod
    @INCREMENTAL.shown
    def incremental(
        cls,
        exp_dir: str | Path,
        *,
        transform: ArrayLike | None = None,
        **options: Unpack[IncrementalKeywords],
    ) -> SpeakerState:
        """Return a new state that takes the options of `rescore --block=incremental`."""
        parts = INCREMENTAL.build(options, block="incremental")
        main = pick(parts, ListOptions)
        system = System(path_of(exp_dir, "exp_dir")).checked()
        method = system.method(main, transform is not None, parts)
        state = blocks_of("incremental", method, parts)()
        if not isinstance(state, State):
            raise InputError(f"The method {main.method!r} keeps no state. Use vb, map or ml.")
        if state.looks_ahead:
            raise InputError("Strategy 1 waits for all utterances, so only `rescore` has it.")
        listener = system.listener(main.listens(transform is not None))
        return cls(Made(state, system.model, listener), transform)

    @classmethod
    @ONLINE.shown
    def online(
        cls,
        exp_dir: str | Path,
        *,
        transform: ArrayLike | None = None,
        **options: Unpack[OnlineKeywords],
    ) -> SpeakerState:
        """Return a new state that takes the options of `adapt-online`.

        With `step=0` it gathers utterances until `end_step`.
        """
        parts = ONLINE.build(options)
        system = System(path_of(exp_dir, "exp_dir")).checked()
        learner = new_learner(system, transform is not None, parts)
        return cls(Made(Stepped(learner, pick(parts, OnlineOptions)), system.model), transform)

    def rescore_nbest(
        self,
        features: ArrayLike,
        alignments: ArrayLike,
        graph_costs: ArrayLike,
        acoustic_costs: ArrayLike,
        *,
        learn: bool = True,
    ) -> Floats:
        """Do as `Rescorer.rescore_nbest` does, and then `learn` from the hypotheses."""
        state, costs = self._state, (graph_costs, acoustic_costs)
        utterance = listed_utterance(self._model, features, alignments, *costs, self._transform)
        with self._turn, one_utterance():
            utterance = utterance.alone(self._listener)
            result = state.rescore(utterance) if learn else state.score(utterance)
            if learn and state.looks_ahead:  # A profile has learnt already, and ignores this.
                state.observe(utterance)
        return costs_in_order(utterance, result.lattice)

    def learn(self, features: ArrayLike, alignment: ArrayLike) -> None:
        """Learn from (frames, dim) features and their transcript's (frames,) transition-ids."""
        tids = ints(alignment, "alignment", ("frames",))[None]
        utterance = listed_utterance(self._model, features, tids, [0.0], [0.0], self._transform)
        with self._turn, one_utterance():
            self._state.learn(utterance.alone(self._listener))

    def end_step(self) -> None:
        """Adapt now to any utterances that are waiting for their step to fill."""
        with self._turn, one_utterance():
            self._state.end_step()

    def turn_to(self, speaker: str) -> None:
        """Say who speaks next. If that is a change, quasi-Bayes applies its `refresh` option."""
        with self._turn:
            self._state.turn_to(str(speaker))

    def save(self, path: str | Path) -> None:
        """Write the state atomically, as `--save-states` does."""
        with self._turn:
            self._state.save(path_of(path, "path"))

    def load(self, path: str | Path) -> None:
        """Go on from a state that the same method saved for the same model."""
        with self._turn:
            self._state.load(path_of(path, "path"))

    def export(self, path: str | Path) -> None:
        """Write, for Kaldi, the matrix if the state is of an fMLLR transform, or else a model."""
        target = path_of(path, "path")
        with self._turn:
            self._state.export(path if isinstance(path, str) else target)  # A string may be a pipe.
