"""How loud an utterance is from moment to moment: where it pauses, and where nothing is said.

Every measure is in standard deviations of the model's own speech, and compares a frame with those
around it. So none depends on a recording's gain, or on the features' scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.hmm.gaussians import Gaussians

Span = tuple[int, int]  # of frames
A = TypeVar("A", Floats, Bools)

# Syllables survive a mean over the first of these frames, but not the second.
SYLLABLE, WORDS = 7, 51

_CEPSTRA, _ROUGH = 13, 4  # The first few of them show the level, and the spectrum's rough shape.
_DEEPEST = 8.0  # Frames that lie further below the speech around them are digital silence.
_PAUSES = 7, 15, 25, 41  # Frames. A pause is the deeper, the more of these lengths it lasts for.
_LOUD = 0.45  # Frames this share of the way down from the peaks to the floor are mostly vowels.
# Syllables move the cepstra by 0.7, or by 0.15 in noise as loud as the speech. Sound is steady if
# it moves by less than the first value, in every run of so many frames. So is hiss, which moves by
# 0.6 of its jitter, where speech moves by over 1.2.
_STEADY, _HISS, _RUN = 0.08, 0.85, 201
_LONG_STRETCH, _MARGIN = 500, 30  # frames: the least that is cut out, and what is left at its ends
# Sound is background if its peaks stay within the first share of the way up from the usual floor to
# the usual peak, unless it has the second share of the usual contrast, as a quiet voice does.
_FAINT, _CONTRAST = 0.3, 0.6
_NEAR = 201  # The frames about a loud one that count as speech with its ordinary pauses.


def meter(front_end: FrontEnd | None, gaussians: Gaussians) -> Floats:
    """Return the matrix that takes a model's features to the cepstra that `Levels` wants."""
    rows = np.eye(gaussians.dim)
    if front_end is not None:
        rows = np.linalg.pinv(front_end.of_cepstra) @ front_end.to_window[front_end.present]
    matrix, shares = rows[:_CEPSTRA].T, gaussians.frequencies
    means = (gaussians.means - shares @ gaussians.means) @ matrix
    variances = shares @ (means**2 + 1 / gaussians.inv_vars @ matrix**2)
    return np.asarray(matrix / np.sqrt(variances + 1e-30), np.float32)


def running_mean(values: Floats, width: int) -> Floats:
    """Return the running mean over an odd number of frames. The end frames are repeated."""
    padded = values.take(np.arange(-1 - width // 2, len(values) + width // 2), 0, mode="clip")
    totals = np.cumsum(padded, 0, np.float64)
    return np.asarray((totals[width:] - totals[:-width]) / width, np.float32)


def _most(values: A, width: int) -> A:
    """Return the running maximum in the same way."""
    found, reach = np.pad(values, width // 2, "edge"), 1
    while reach < width:
        step = min(reach, width - reach)
        found, reach = np.maximum(found[step:], found[:-step]), reach + step
    return found


@dataclass(frozen=True)
class Levels:
    """One utterance's, for each frame."""

    level: Floats
    peak: Floats  # of the second on each side
    floor: Floats  # of the four seconds about it that have the highest, so that a step stays sharp
    movement: Floats  # the cepstra's mean square, at the rate of syllables
    jitter: Floats  # the same for what is quicker

    @classmethod
    def of(cls, cepstra: Floats) -> "Levels":
        """Measure some features, times `meter`."""
        level, rough = running_mean(cepstra[:, 0], 3), cepstra[:, :_ROUGH]
        peak, floor = _most(level, 201), _most(-_most(-running_mean(level, 5), 401), 401)
        smooth = running_mean(rough, SYLLABLE)
        changes = smooth - running_mean(rough, WORDS), rough - smooth
        movement, jitter = (np.square(each).mean(1) for each in changes)
        peak, floor = running_mean(peak, 101), running_mean(floor, 101)
        return cls(level, peak, floor, movement, jitter)

    def __len__(self) -> int:
        return len(self.level)

    @property
    def _quiet(self) -> Floats:
        """It is 0 at the peaks, and 1 at the floor."""
        return np.asarray((self.peak - self.level) / (self.peak - self.floor).clip(1e-3, _DEEPEST))

    @cached_property
    def pause(self) -> Floats:
        """How clear a pause each frame lies in the middle of, from 0 to about 1."""
        loud = -self._quiet
        return running_mean(-np.mean([_most(loud, width) for width in _PAUSES], 0), 9)

    def cuts(self, span: Span, most: int, least: int, pause: float = np.inf) -> list[int]:
        """Return the edges of parts with `least` to `most` frames, cut at the clearest pauses.

        A shorter part is cut too, if it has a `pause` as clear as that.
        """
        edges, waiting = [span[0]], [span[1]]
        while waiting:
            start, stop = edges[-1], waiting[-1]
            reach = min((stop - start) // 2 - least, 2 * most)  # A bound keeps the time linear.
            first = (start + stop) // 2 - reach
            best = first + int(self.pause[first : first + 2 * reach].argmax()) if reach > 0 else 0
            if best and (stop - start > most or self.pause[best] >= pause):
                waiting.append(best)
            else:
                edges.append(waiting.pop())
        return edges

    @cached_property
    def is_steady(self) -> Bools:
        """Whether each frame is in a long stretch of silence, hiss or hum."""
        movement, jitter = (running_mean(each, _RUN) for each in (self.movement, self.jitter))
        is_still = movement < np.maximum(_STEADY**2, _HISS**2 * jitter)
        edges = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2)
        found, reach = np.zeros(len(self), bool), _RUN // 2 - _MARGIN
        for start, stop in edges + np.array([-reach, reach]):
            found[max(start, 0) : stop] = stop - start >= _LONG_STRETCH
        return found

    def near(self, is_loud: Bools) -> Bools:
        """Return the frames that a speaker's mean should be taken over."""
        return np.asarray(_most(is_loud, _NEAR) & (self.level > self.peak - _DEEPEST))


def loud_frames(utterances: Sequence[Levels]) -> list[Bools]:
    """Return the frames of each utterance that stand out from their neighbours, as vowels do."""
    weights = np.concatenate([(each.movement.clip(max=1) * ~each.is_steady) for each in utterances])

    def usual(parts: list[Floats]) -> float:
        order = (values := np.concatenate(parts)).argsort()
        totals = np.cumsum(weights[order], dtype=np.float64)
        return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])

    peak = usual([each.peak for each in utterances])
    contrast = min(usual([each.peak - each.floor for each in utterances]), _DEEPEST)
    found = []
    for each in utterances:
        is_heard = each.peak > peak - (1 - _FAINT) * contrast
        is_heard |= each.peak - each.floor > _CONTRAST * contrast
        is_heard &= ~_most(each.is_steady, 4 * _MARGIN + 1)
        found.append(is_heard & (each._quiet < _LOUD))
    return found
