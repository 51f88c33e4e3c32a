"""A room's echoes: whether speech has them, how fast they die away, and how to take them out.

Echoes let a sound start at once, but keep it from ending faster than they decay. So a room shows in
levels that rise much faster than they fall, which noise does not cause, and the steepest falls give
its decay. As in Lebart et al. (2001), the power of the echoes is taken to fall exponentially.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kaldi_bayes.acoustics.spectra import Spectra, softplus
from kaldi_bayes.arrays import Floats
from kaldi_bayes.settings.constants import FRAMES_A_SECOND

_BANDS = 4
_STEEPEST = 0.02  # the share of the rises, and of the falls, that show how steep they can be
_FREE = slice(5, 17)  # the frames of a steep fall in which only echoes are heard
_DECAYS = 0.2, 1.5  # seconds. Speech itself falls as fast as the first.
_LATE = 4  # Frames. Later echoes are taken out of the features, and earlier ones go into the model.
_DIRECT = 0.5  # the share of the power that arrives at once
_STRENGTH = 0.8  # the share of the late echoes that is taken out
_FLOOR, _SHARPNESS = 0.03, 4.0  # A bin keeps this share of its power, and nears that so sharply.
_60_DB = 6 * np.log(10)


def _bands(spectra: Spectra) -> Floats:
    """Return the (bands, cepstra) matrix that gives the mean log power of each broad band."""
    return np.stack([each.mean(1) for each in np.array_split(spectra.basis, _BANDS, 1)])


def skew(spectra: Spectra, features: Floats) -> float:
    """Return how many times steeper the steepest rises in level are than the steepest falls."""
    rises = features @ (_bands(spectra) @ (spectra.to_window[-1] - spectra.to_window[0])).T
    low, middle, high = np.quantile(rises, [_STEEPEST, 0.5, 1 - _STEEPEST], 0).mean(1)
    return float((high - middle + 1e-3) / (middle - low + 1e-3))


@dataclass(frozen=True)
class Room:
    """A room in which echoes fall by 60 dB in `decay` seconds, which is called its T60."""

    decay: float

    @classmethod
    def of(cls, spectra: Spectra, utterances: Sequence[Floats]) -> "Room | None":
        """Fit a line to the mean of the steepest falls, in cepstra that have echoes."""
        levels = [each @ _bands(spectra).T for each in utterances if len(each) >= _FREE.stop]
        if not levels:
            return None
        runs = np.concatenate([sliding_window_view(each, _FREE.stop, 0) for each in levels])
        floors, slopes, weights = np.quantile(np.concatenate(levels), 0.05, 0), [], []
        for own, floor in zip(runs.swapaxes(0, 1), floors, strict=True):
            falls = own[:, 0] - own[:, -1]
            mean = own[falls >= np.quantile(falls, 0.97), _FREE].mean(0) - floor
            echoes = np.log(np.maximum(np.expm1(np.minimum(mean, 50)), 0.1))  # without the noise
            slopes.append((echoes[0] - echoes[-1]) / (len(echoes) - 1))
            weights.append(np.exp(min(echoes[-1], 1.5)))  # One that ends in the noise says little.
        decay = _60_DB / FRAMES_A_SECOND / max(np.average(slopes, weights=weights), 1e-9)
        return cls(min(decay, _DECAYS[1])) if decay > _DECAYS[0] else None

    @property
    def _left(self) -> float:
        """The share of the echoes' power that is left one frame later."""
        return float(np.exp(-_60_DB / FRAMES_A_SECOND / self.decay))

    def dried(self, spectra: Spectra, cepstra: Floats) -> Floats:
        """Return an utterance's cepstra without the late echoes, which earlier frames predict."""
        power, left = np.exp(np.clip(cepstra @ spectra.basis, -100, 100)), self._left
        late = np.zeros_like(power)
        late[_LATE:] = _STRENGTH * (1 - left) * left ** (_LATE - 1) * power[:-_LATE]
        for lag in 2 ** np.arange(8):  # Each step doubles the frames that have been added up.
            late[lag:] += left**lag * late[:-lag]
        kept = softplus(_SHARPNESS * (1 - late / power)) / softplus(np.array(_SHARPNESS))
        return np.asarray(cepstra + np.log(_FLOOR + (1 - _FLOOR) * kept) @ spectra.basis.T)

    @property
    def early(self) -> Floats:
        """What a frame itself, and each one before it, gives to the power that `dried` leaves."""
        echoes = (1 - _DIRECT) * (1 - self._left) * self._left ** np.arange(_LATE - 1)
        return np.append(_DIRECT, echoes)
