"""What `rescore --block=incremental` and `adapt-online` do, one utterance at a time."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from kaldi_bayes.api.signatures import INCREMENTAL, ONLINE
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.lists import aligned, costs_in_order, utterance_of_list
from kaldi_bayes.online.blocks import new_block
from kaldi_bayes.online.state import State
from kaldi_bayes.online.stepped import Stepped
from kaldi_bayes.options import pick
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.online import OnlineOptions
from kaldi_bayes.stages.adapt_online.learners import new_learner

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import IncrementalKeywords, OnlineKeywords


class SpeakerState:
    """What has been learnt of a speaker or a group. Make one with `incremental` or `online`.

    Both take a `transform`: a (dim, dim + 1) fMLLR transform, on top of which the model adapts.
    Features are as `read_features` gives them. Bad input raises `InputError`.
    """

    def __init__(self, state: State, transform: ArrayLike | None) -> None:
        self._state, self._transform = state, transform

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
        method = System(exp_dir).checked().method(main, transform is not None, parts)
        state = new_block("incremental", method, parts)
        if not isinstance(state, State):
            raise InputError(f"The method {main.method!r} keeps no state. Use vb, map or ml.")
        if state.looks_ahead:
            raise InputError("Strategy 1 waits for all utterances, so only `rescore` has it.")
        return cls(state, transform)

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
        learner = new_learner(System(exp_dir).checked(), transform is not None, parts)
        return cls(Stepped(learner, pick(parts, OnlineOptions)), transform)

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
        utterance = utterance_of_list(features, alignments, *costs, self._transform)
        result = state.rescore(utterance) if learn else state.score(utterance)
        if learn and state.looks_ahead:
            state.observe(utterance)
        return costs_in_order(utterance, result.lattice)

    def learn(self, features: ArrayLike, alignment: ArrayLike) -> None:
        """Learn from (frames, dim) features and their transcript's (frames,) transition-ids."""
        self._state.learn(aligned(features, alignment, self._transform))

    def end_step(self) -> None:
        """Adapt now to any utterances that are waiting for their step to fill."""
        self._state.end_step()

    def turn_to(self, speaker: str) -> None:
        """Say who speaks next. If that is a change, quasi-Bayes applies its `refresh` option."""
        self._state.turn_to(str(speaker))

    def save(self, path: str | Path) -> None:
        """Write the state atomically, as `--save-states` does."""
        self._state.save(path)

    def load(self, path: str | Path) -> None:
        """Go on from a state that the same method saved for the same model."""
        self._state.load(path)

    def export(self, path: str | Path) -> None:
        """Write, for Kaldi, the matrix if the state is of an fMLLR transform, or else a model."""
        self._state.export(path)
