"""One speaker's utterances, as `Decoder` and `Aligner` take them and report on them."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import floats
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import check_features
from kaldi_bayes.io import FeaturePipeline
from kaldi_bayes.io.feature_steps import cmvn_stats

log = logging.getLogger(__name__)

T = TypeVar("T")


def check_mappings(**arguments: object) -> None:
    """Raise InputError unless each argument is a mapping."""
    for name, value in arguments.items():
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a mapping by key, not a {type(value).__name__}")


def word_list(words: object, key: str) -> list[str]:
    """Return an utterance's transcript, or raise InputError."""
    listed = list(words) if isinstance(words, Iterable) and not isinstance(words, str) else [None]
    if not all(isinstance(word, str) and word for word in listed):
        raise InputError(f"The transcript of {key} must be a list of words, not {words!r:.60}")
    return list(map(str, listed))


def speaker_features(
    utterances: Mapping[str, ArrayLike], model: AcousticModel, pipeline: FeaturePipeline
) -> tuple[dict[str, Floats], dict[str, Floats] | None, dict[str, str]]:
    """Return the model's features, the raw ones if those were given, and any faults.

    Features that have the model's dimension are its own. Others are raw, and are normalised with
    the statistics of all of them together.
    """
    given, faults = {}, {}
    for key in utterances:
        try:
            value = utterances[key]  # `Features` reads it now.
        except UtteranceError as error:
            faults[key] = str(error)
            continue
        if isinstance(value, Sized) and getattr(value, "shape", None) != () and not len(value):
            value = np.zeros((0, 0))
        own = floats(value, f"The features of {key}", ("frames", "dim"), np.float32, False)
        if own.size and np.isfinite(own).all():
            given[key] = own
        else:
            faults[key] = "its features are empty, or hold NaN or infinite values"
    dims = Counter(own.shape[1] for own in given.values())
    usual = max(dims, key=lambda dim: (dims[dim], dim == model.gaussians.dim), default=0)
    for key in [key for key, own in given.items() if own.shape[1] != usual]:
        faults[key] = f"its features have {given.pop(key).shape[1]} dimensions, and others {usual}"
    if all(own.shape[1] == model.gaussians.dim for own in given.values()):
        return given, None, faults
    stats = cmvn_stats(np.concatenate([*given.values()]))
    features = {key: pipeline.apply(own, stats) for key, own in given.items()}
    check_features(next(iter(features.values())), model)
    return features, given, faults


def concluded(verb: str, found: dict[str, T], faults: Mapping[str, str]) -> dict[str, T]:
    """Warn of each utterance that failed. If all did, raise UtteranceError."""
    if faults and not found:
        raise UtteranceError("Cannot {} {}: {}".format(verb, *next(iter(faults.items()))))
    for key, fault in faults.items():
        log.warning("Cannot %s %s: %s", verb, key, fault)
    return found
