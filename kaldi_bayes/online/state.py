"""A speaker's state: the interface that all online methods share, and its file."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.blocks import Block
from kaldi_bayes.inference.lists import utterance_of_list
from kaldi_bayes.inference.search import Rescored
from kaldi_bayes.inference.streams import Utterance

Arrays = dict[str, NDArray[Any]]

_KIND, _VERSION = "speaker state", 1
_LATTICE_ARRAYS = [entry.name for entry in fields(SortedLattice) if entry.name != "num_states"]


class State(Block):
    """What has been learnt of one speaker, or of one group."""

    speaker = ""  # who spoke last
    looks_ahead = False  # whether `rescore` needs all of the utterances to be observed first

    @abstractmethod
    def score(self, utterance: Utterance) -> Rescored:
        """Score an utterance's hypotheses, and learn nothing."""

    @abstractmethod
    def learn(self, utterance: Utterance) -> None:
        """Learn from an utterance whose one hypothesis is its transcript; see `aligned`."""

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


def aligned(
    features: ArrayLike, alignment: ArrayLike, transform: ArrayLike | None = None
) -> Utterance:
    """Return an utterance whose one hypothesis has these (frames,) transition-ids."""
    return utterance_of_list(features, np.asarray(alignment)[None], [0.0], [0.0], transform)


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Put the arrays in a folder of the file."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `prefixed`, and leave out the other folders."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def shaped_like(model: Mapping[str, NDArray[Any]], arrays: Arrays) -> Arrays:
    """Return the arrays that `model` names, or raise an error if one's shape differs."""
    for name, array in model.items():
        if arrays[name].shape != array.shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {array.shape}")
    return {name: arrays[name] for name in model}


def utterances_to_arrays(utterances: Sequence[Utterance]) -> Arrays:
    """Return the stored form of utterances that a state has to keep."""
    arrays: Arrays = {"count": np.array(len(utterances))}
    for number, utterance in enumerate(utterances):
        own = {name: getattr(utterance.lattice, name) for name in _LATTICE_ARRAYS}
        own["features"] = utterance.features
        if utterance.transform is not None:
            own["transform"] = utterance.transform
        arrays |= prefixed(str(number), own)
    return arrays


def utterances_from_arrays(arrays: Arrays, model: AcousticModel) -> tuple[Utterance, ...]:
    """Undo `utterances_to_arrays`, and check the result, since kernels trust their indices."""
    utterances = []
    for number in range(int(arrays["count"])):
        own = {name: arrays[f"{number}/{name}"] for name in _LATTICE_ARRAYS}
        src, dst, lengths = own["src"], own["dst"], np.diff(own["offsets"], prepend=0)
        if not (
            all(own[name].shape == src.shape for name in own.keys() - {"offsets", "tids"})
            and (len(lengths), lengths[0], lengths.sum()) == (len(src) + 1, 0, len(own["tids"]))
            and lengths.min() >= 0
            and np.diff(src, prepend=0).min() >= 0
            and np.all((src < dst) & (dst <= len(src)))
        ):
            raise ValueError("a lattice's arrays do not fit together")
        lattice = SortedLattice(int(dst.max()) + 1, **own)
        features, transform = arrays[f"{number}/features"], arrays.get(f"{number}/transform")
        utterances.append(Utterance(features, lattice, transform))
        utterances[-1].check(model)
    return tuple(utterances)
