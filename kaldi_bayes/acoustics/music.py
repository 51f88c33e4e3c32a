"""Tell music from speech by how the cepstra move. It needs no model of either.

Speech keeps within narrow bounds on each of five cues, whoever speaks and in whatever noise or
room. Music breaks at least one. The bounds are those of read, spontaneous, children's and synthetic
speech, down to noise as loud as it is. The weights were fitted against 74 pieces of music.
"""

import numpy as np

from kaldi_bayes.acoustics.levels import SYLLABLE, WORDS, running_mean
from kaldi_bayes.arrays import Floats

_WINDOW, _HOP = 800, 200  # frames
_LAGS = 400  # The longest period that counts as a beat.
_COARSE, _FINE = slice(1, 8), slice(7, None)  # cepstra
_FEWEST_CEPSTRA = 10
# Each cue's bound in speech, and the log odds of music for each unit past that. The cues are logs.
_CUES = (
    (-2.2, 3.7),  # a beat: quick changes recur
    (-1.73, 7.1),  # a rhythm: changes at the rate of syllables recur
    (0.03, 25.6),  # held notes: the spectrum's fine detail changes more slowly than its shape
    (0.16, 26.9),  # slowness: the spectrum changes more between words than within them
    (0.4, 14.8),  # pure tones, or hiss: the fine detail changes more than the shape
)
SPEECH_ODDS, _SUREST = -7.4, 6.0  # the log odds with no cue, and the most that a window gives


def music_odds(cepstra: Floats) -> Floats:
    """Return the log odds that each frame of some `Levels` cepstra is in music, and not speech."""
    if len(cepstra) < _WINDOW or cepstra.shape[1] < _FEWEST_CEPSTRA:
        return np.full(len(cepstra), SPEECH_ODDS)
    smooth, slow = running_mean(cepstra, SYLLABLE), running_mean(cepstra, WORDS)
    starts = np.arange(0, len(cepstra) - _WINDOW + 1, _HOP)
    windows = (slice(start, start + _WINDOW) for start in starts)
    cues = np.log([_cues(cepstra[w] - smooth[w], smooth[w] - slow[w], slow[w]) for w in windows])
    bounds, weights = np.transpose(_CUES)
    odds = np.minimum(SPEECH_ODDS + np.maximum(cues - bounds, 0) @ weights, _SUREST)
    return np.asarray(np.interp(np.arange(len(cepstra)), starts + _WINDOW / 2, odds))


def _cues(*parts: Floats) -> list[float]:
    """Measure one window's quick, syllabic and slow parts."""
    quick, syllabic, slow = (each.var(0) + 1e-9 for each in parts)

    def ratio(top: Floats, bottom: Floats) -> float:
        return float(np.sqrt(top.mean() / bottom.mean()))

    return [
        _recurrence(parts[0] / np.sqrt(quick), 20),
        _recurrence(parts[1] / np.sqrt(syllabic), 40),
        ratio(syllabic[_FINE], quick[_FINE]) / ratio(syllabic[_COARSE], quick[_COARSE]),
        ratio(slow[1:], syllabic[1:]),
        ratio(syllabic[_FINE], syllabic[1:4]),
    ]


def _recurrence(values: Floats, least: int) -> float:
    """Return the highest correlation of some columns with themselves, at least so much later."""
    power = np.square(np.abs(np.fft.rfft(values, _WINDOW + _LAGS, 0))).mean(1)
    lags = np.arange(least, _LAGS)
    return max(float((np.fft.irfft(power)[lags] / (_WINDOW - lags)).max()), 1e-3)
