"""The stored form of the utterances that some states have to keep."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed

_LATTICE_ARRAYS = [entry.name for entry in fields(SortedLattice) if entry.name != "num_states"]


def utterances_to_arrays(utterances: Sequence[Utterance]) -> Arrays:
    """Return the stored form."""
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
