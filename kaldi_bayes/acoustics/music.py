"""Tell music from speech by how the cepstra move. It needs no model of either.

Speech keeps within bounds on five cues, and music breaks several. Noise, or a phrase that is said
over and over, breaks only one, which is too little. The bounds and weights were fitted to 74 pieces
of music, against read, spontaneous, children's and synthetic speech: in rooms, in noise as loud as
it is, over music, and as lists of words.
"""

import numpy as np

from kaldi_bayes.acoustics.levels import SYLLABLE, WORDS, running_mean
from kaldi_bayes.arrays import Floats

SPEECH_ODDS = -7.5  # No window's log odds are further from 0 than this.

_WINDOW, _HOP = 800, 200  # frames
_LAGS = np.arange(20, 400)  # the periods that count as a beat
_SHAPE, _FINE = slice(1, 4), slice(7, None)  # cepstra
_FEWEST_CEPSTRA = 10
# Each cue's bound in speech, the log odds of music for each unit past that, and the most units that
# count. The cues are logs.
_CUES = (
    (-2.2, 11.1, 1.2),  # a beat: quick changes recur
    (0.55, 9.4, np.inf),  # flatness: the spectrum's shape moves little at the rate of syllables
    (1.23, 17.1, np.inf),  # held notes: its fine detail has little jitter
    (0.16, 25.9, np.inf),  # slowness: it changes more between words than within them
    (-0.05, 16.9, np.inf),  # pure tones, or hiss: its fine detail moves more than its shape
)
_PRIOR = -16.5
_LOOP = 0.85, 0.2  # So exact a beat is a copy, which may be of anything. It counts as a weak one.


def music_odds(cepstra: Floats) -> Floats:
    """Return the log odds that each frame of some `Levels` cepstra is in music, and not speech."""
    if len(cepstra) < _WINDOW or cepstra.shape[1] < _FEWEST_CEPSTRA:
        return np.full(len(cepstra), SPEECH_ODDS)
    smooth, slow = running_mean(cepstra, SYLLABLE), running_mean(cepstra, WORDS)
    starts = np.arange(0, len(cepstra) - _WINDOW + 1, _HOP)
    windows = (slice(start, start + _WINDOW) for start in starts)
    cues = np.log([_cues(cepstra[w] - smooth[w], smooth[w] - slow[w], slow[w]) for w in windows])
    bounds, weights, limits = np.transpose(_CUES)
    odds = (_PRIOR + (cues - bounds).clip(0, limits) @ weights).clip(SPEECH_ODDS, -SPEECH_ODDS)
    return np.asarray(np.interp(np.arange(len(cepstra)), starts + _WINDOW / 2, odds))


def _cues(*parts: Floats) -> list[float]:
    """Measure one window's quick, syllabic and slow parts."""
    quick, syllabic, slow = (each.var(0) + 1e-9 for each in parts)
    power = np.square(np.abs(np.fft.rfft(parts[0] / np.sqrt(quick), 2 * _WINDOW, 0))).mean(1)
    beat = (np.fft.irfft(power)[_LAGS] / (_WINDOW - _LAGS)).max()
    shape, fine = syllabic[_SHAPE].mean() ** 0.5, syllabic[_FINE].mean() ** 0.5
    return [  # The powers of `shape` undo what noise does to those two cues.
        max(beat, 1e-3) if beat < _LOOP[0] else _LOOP[1],
        1 / shape,
        fine / quick[_FINE].mean() ** 0.5 / shape**0.35,
        (slow[1:].sum() / syllabic[1:].sum()) ** 0.5,
        fine / shape**0.7,
    ]
