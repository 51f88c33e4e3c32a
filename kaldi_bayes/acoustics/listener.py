"""Find the environments of a speaker's utterances, and decide whether a model needs them.

Every test compares the speech with the model's own, so a model that was trained in a noise or a
room is left as it is there. The cheapest tests come first.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.acoustics import rooms
from kaldi_bayes.acoustics.compensation import Compensator
from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.acoustics.estimation import Usual, estimated
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.acoustics.noise import Noisy, extremes
from kaldi_bayes.acoustics.rooms import Room
from kaldi_bayes.acoustics.spectra import Spectra
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.clusters import averages, distances
from kaldi_bayes.hmm.frame_scores import LARGEST_FEATURE
from kaldi_bayes.hmm.model import AcousticModel

log = logging.getLogger(__name__)

_FEWEST_FRAMES, _UTTERANCES = 50, 24  # A group is judged by so many at least, and at most.
_PIECE = 4000  # A longer utterance counts as several.
_APART, _MOST_GROUPS = 1.5, 8  # Utterances whose noises differ by so many nats form other groups.
# A room gives this many times the model's skew, and `_CHANCE` over the root of the frames more.
_SKEW, _CHANCE = 1.25, 5.0
_BLANK = 1.5  # A frame this many times as far down as the model's pauses is digital silence.
_PEAK, _SLOPE = 0.17, 5.5  # where the power of speech peaks along the mel scale, and how it falls
# The bins' ratios are averaged at this power. At -1 that is exact, but a bin with no speech rules.
_EXPONENT = -0.3
_WIDEST = 4.0  # the most that the variance of a noise's log power adds to its mean power, doubled


class Conditions(NamedTuple):
    """What was found in some utterances."""

    keys: Sequence[str]
    ratio: float | None = None  # of speech to noise, in dB
    decay: float | None = None  # the T60 of any echoes, in seconds
    environment: Environment | None = None  # if the model needs one

    def __str__(self) -> str:
        echoes = f"echoes decay in {self.decay:.2f} s" if self.decay else "no echoes were found"
        done = "The model allows for that" if self.environment else "The model is left as it is"
        return f"speech is {round(self.ratio or 0)} dB above the noise, and {echoes}. {done}."


class Listener:
    """Finds environments for one system. With no front end, it finds nothing."""

    def __init__(
        self, front_end: FrontEnd | None = None, plain: AcousticModel | None = None
    ) -> None:
        """The `plain` model is the one for unadapted features."""
        self._spectra = None if front_end is None else Spectra.of(front_end)
        self._plain, self._compensators = plain, dict[str, Compensator]()

    def conditions(
        self, name: str, keys: Sequence[str], features: Callable[[str], Floats], terse: bool = False
    ) -> list[Conditions]:
        """Deal all of a speaker's keys into groups. Those that need no environment come first.

        The log has a line for each group or, if it is `terse`, for each environment.
        """
        if self._spectra is None:
            return [Conditions(keys)]
        found = [self._of(group, features) for group in self._groups(keys, features)]
        groups = sorted((each for each in found if each.environment), key=lambda c: -(c.ratio or 0))
        taken = {key for each in groups for key in each.keys}
        if rest := [key for key in keys if key not in taken]:
            left = (each for each in found if not each.environment)
            usual = max(left, key=lambda each: len(each.keys), default=Conditions(()))
            groups.insert(0, usual._replace(keys=rest))
        for each in groups:
            if each.environment or not (terse or each.ratio is None):
                which = f", in {len(each.keys)} of {len(keys)} utterances" * (len(groups) > 1)
                log.info("%s%s: %s", name, which, str(each))
        return groups

    @property
    def spectra(self) -> Spectra:
        """The way from the features to spectra."""
        assert self._spectra is not None
        return self._spectra

    @property
    def _model(self) -> AcousticModel:
        assert self._plain is not None
        return self._plain

    @cached_property
    def _usual(self) -> Usual:
        return Usual.of(self.spectra, self._model.gaussians)

    def _compensator(self, model: AcousticModel) -> Compensator:
        if (key := model.fingerprint) not in self._compensators:
            self._compensators[key] = Compensator(self.spectra, model.gaussians)
        return self._compensators[key]

    def _sound(self, cepstra: Floats) -> Floats:
        """Leave out digital silence, and frames that repeat, as those that fill it do."""
        keys = cepstra[:, :4].astype(np.float64).round(3) @ np.exp(np.arange(4))[: cepstra.shape[1]]
        cepstra = cepstra[np.sort(np.unique(keys, return_index=True)[1])]
        (quiet, loud), levels = self._usual.extremes[:, 0], cepstra[:, 0]
        return np.asarray(cepstra[levels > np.quantile(levels, 0.85) - _BLANK * (loud - quiet)])

    def _groups(self, keys: Sequence[str], features: Callable[[str], Floats]) -> list[list[str]]:
        """Group the usable utterances by the spectrum of their quietest frames."""
        found, spectra = {}, self.spectra
        for key in keys:
            with suppress(UtteranceError):  # The step that needs all utterances counts it.
                own = features(key)
                fits = own.shape[1:] == spectra.front_end.origin.shape and len(own)
                if fits and np.abs(own).max() < LARGEST_FEATURE:
                    found[key] = extremes(self._sound(spectra.cepstra(own))) @ spectra.basis
        if len(found) < 2:
            return [[*found]] * len(found)
        (quiet, loud), (pause, speech) = np.stack([*found.values()], 1), self._usual.extremes
        floor = np.median(loud, 0) + (pause - speech) @ spectra.basis  # Less makes no difference.
        numbers = _near(np.maximum(quiet, floor) / np.sqrt(len(floor)))
        return [list(compress(found, numbers == each)) for each in range(numbers.max() + 1)]

    def _of(self, keys: Sequence[str], features: Callable[[str], Floats]) -> Conditions:
        """Judge one group, by a sample of it."""
        spectra, usual = self.spectra, self._usual
        chosen = map(features, ragged.sample_of(keys, _UTTERANCES))
        pieces = [x for each in chosen for x in np.array_split(each, 1 + len(each) // _PIECE)]
        sample = ragged.sample_of(pieces, _UTTERANCES)
        frames = sum(map(len, sample))
        if frames < _FEWEST_FRAMES or not spectra.explains(max(sample, key=len)):
            return Conditions(keys)
        utterances, room = [spectra.cepstra(each) for each in sample], None
        heard = sound = self._sound(np.concatenate(utterances))
        skew = rooms.skew(spectra, np.concatenate(sample)) / usual.skew
        if skew > _SKEW + _CHANCE / frames**0.5 and (room := Room.of(spectra, utterances)):
            sound = self._sound(np.concatenate([room.dried(spectra, each) for each in utterances]))
        environment = None
        with suppress(np.linalg.LinAlgError):  # Frames that are all alike determine nothing.
            if len(sound) >= _FEWEST_FRAMES and (found := estimated(spectra, usual, sound, room)):
                distortion = self._compensator(self._model).with_axes(found[0])
                environment = Environment(spectra, self._compensator, distortion, found[1], room)
        ratio = _ratio(spectra, heard, environment.states if environment else None)
        return Conditions(keys, ratio, room.decay if room else None, environment)


def _near(places: Floats) -> Ints:
    """Number groups of places, each of which is near its group's middle."""
    centres = places.mean(0, keepdims=True)
    for _ in range(_MOST_GROUPS):
        for _ in range(3):
            groups = ragged.distinct(distances(places, centres).argmin(1))[1]
            centres = averages(groups, places)
        gaps = np.linalg.norm(places - centres[groups], axis=1)
        if gaps.max() < _APART:
            break
        centres = np.vstack([centres, places[gaps.argmax()]])
    return groups


def _ratio(spectra: Spectra, sound: Floats, states: Noisy | None) -> float:
    """Return the ratio of speech to noise, in dB.

    CMN has hidden each bin's level, so the bins' own ratios are weighted as speech usually is.
    """
    basis = spectra.basis
    noise = np.exp(np.clip(extremes(sound)[0] @ basis, -50, 50))
    if states is not None:
        spread = (states.noise.covariances @ basis * basis).sum(1).clip(max=_WIDEST)
        powers = np.exp(np.clip(states.noise.means @ basis + spread / 2, -50, 50))
        noise = np.maximum(noise, states.noise.weights @ powers)
    above = np.maximum(np.exp(np.clip(sound @ basis, -50, 50)).mean(0) / noise - 1, 0.1)
    shares = np.exp(-_SLOPE * np.abs((np.arange(len(above)) + 0.5) / len(above) - _PEAK))
    return float(10 / _EXPONENT * np.log10(np.average(above**_EXPONENT, weights=shares)))
