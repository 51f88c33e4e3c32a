"""A speaker's state: the interface that all online methods share, and its file."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.sample import Load

_KIND, _VERSION = "speaker state", 3


class State(Block):
    """What has been learnt of one speaker, or of one group."""

    speaker = ""  # who spoke last
    looks_ahead = False  # whether `rescore` needs all of the utterances to be observed first

    @abstractmethod
    def score(self, utterance: Utterance) -> Rescored:
        """Score an utterance's hypotheses, and learn nothing."""

    @abstractmethod
    def learn(self, utterance: Utterance) -> None:
        """Learn from an utterance whose one hypothesis is its transcript."""

    def prepared(self, keys: Sequence[str], load: Load) -> tuple[Block, Sequence[str]]:
        """See `Block.prepared`."""
        if self.looks_ahead:
            for key in keys:
                with suppress(*UNUSABLE):  # It is counted as it is rescored.
                    self.observe(load(key))
            self.end_pass()
        return self, keys

    def observe(self, utterance: Utterance) -> None:
        """Take in an utterance, before any is rescored."""

    def end_pass(self) -> None:
        """Finish that look through the utterances."""

    def end_step(self) -> None:
        """Adapt now to any utterances that are waiting for their step to fill."""

    def turn_to(self, speaker: str) -> None:
        """Note who speaks next."""
        self.speaker = speaker

    @abstractmethod
    def export(self, path: str | Path) -> None:
        """Write the fMLLR matrix if `has_transforms`, or else the adapted model, for Kaldi."""

    @property
    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What a saved state must have in common with this one, in words fit for a message."""

    @abstractmethod
    def _arrays(self) -> Arrays:
        """Return all that has been learnt."""

    @abstractmethod
    def _restore(self, arrays: Arrays) -> None:
        """Undo `_arrays`. Raise KeyError or ValueError, with nothing changed, if they are unfit."""

    def save(self, path: str | Path) -> None:
        """Write the state atomically."""
        meta = {"identity": self.identity, "speaker": self.speaker}
        io.save_arrays(path, _KIND, _VERSION, meta, self._arrays())

    def load(self, path: str | Path) -> None:
        """Replace all that has been learnt with what `save` wrote."""
        _, meta, arrays = io.load_arrays(path, _KIND, _VERSION)
        try:
            for name, ours in self.identity.items():
                if (theirs := meta["identity"][name]) != ours:
                    raise InputError(
                        f"{path} was saved with another {name}: {theirs}, where this run has "
                        f"{ours}. Use the same system and options, or start afresh."
                    )
            if not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("it holds NaN or infinite values")
            speaker = str(meta["speaker"])
            self._restore(arrays)
        except (KeyError, IndexError, TypeError, ValueError, UtteranceError) as error:
            raise InputError(f"{path}: this state is corrupt ({error})") from None
        self.speaker = speaker
