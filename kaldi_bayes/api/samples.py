"""Audio in memory, as `Aligner` and `Decoder` take it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import floats, number
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.io.audio import HIGHEST_RATE, LOWEST_RATE, choose_mix
from kaldi_bayes.recognition.audio import Clip
from kaldi_bayes.text.spelling import Token

_MOST_CHANNELS = 64
_LOUDEST_FLOAT = 16.0  # Larger samples are on the scale of 16-bit integers, as Kaldi has them.


def rate_of(sample_rate: object) -> float:
    """Return a sample rate, or raise InputError."""
    return number(sample_rate, "sample_rate, in Hz,", LOWEST_RATE, HIGHEST_RATE)


def clip_of(samples: ArrayLike, rate: float, key: str, tokens: Sequence[Token] = ()) -> Clip:
    """Return a recording as one channel."""
    channels = _as_channels(samples, f"the samples of {key}")
    with np.errstate(all="ignore"):
        mono = channels @ choose_mix(channels.shape[1], [channels])
    return Clip(tokens, [mono], rate, 0.0, len(mono) / rate)


def _as_channels(samples: ArrayLike, name: str) -> Floats:
    """Return (samples, channels) float32 with a full scale of 1. Channels may have come first."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers") from None
    shaped = array[:, None] if array.ndim == 1 else array
    with np.errstate(over="ignore"):
        channels = floats(shaped, name, ("samples", "channels"), np.float32, finite=False)
    if not channels.size:
        raise UtteranceError("it has no samples")
    channels = channels.T if channels.shape[1] > len(channels) else channels
    if channels.shape[1] > _MOST_CHANNELS:
        raise InputError(f"{name} have the shape {array.shape}, which is not that of audio")
    if not math.isfinite(peak := float(np.abs(channels).max())):
        raise UtteranceError("the audio holds NaN or infinite samples")
    if array.dtype.kind == "f" and peak <= _LOUDEST_FLOAT:
        return channels
    if array.dtype.itemsize == 1:
        return np.asarray((channels - 128 * (array.dtype.kind == "u")) / np.float32(128))
    return np.asarray(channels / np.float32(2**15 if peak <= 2**16 else 2**31))
