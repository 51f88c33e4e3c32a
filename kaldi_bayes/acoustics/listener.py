"""Find the environments of a speaker's utterances, and decide whether a model needs them.

Every test compares the speech with the model's own, so a model that was trained in a noise or a
room is left as it is there. The cheapest tests come first.
"""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.acoustics import rooms
from kaldi_bayes.acoustics.compensation import Compensator, Distortion
from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.acoustics.noise import QUIET, Mixture, Noisy, extremes
from kaldi_bayes.acoustics.rooms import Room
from kaldi_bayes.acoustics.spectra import Spectra
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.clusters import distances, k_means
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel

log = logging.getLogger(__name__)

P = lambda k, d: type(d)(os.environ.get(k, d))
_DRAWS, _GAUSSIANS = (
    P("DR", 20_000),
    P("NG", 32),
)  # of frames from the model, and in the mixture that sums them up
_FEWEST_FRAMES = 50
_NV = P("NV", 1.)
_SL = P("SL", .15)
_IT3 = 3
_IT2 = 3
_IT = 3
_WIDE = P('WIDE', 1.0)
_STARTS, _IT0 = (0, 2), 3
_UTTERANCES, _FRAMES, _RUN = (
    24,
    P("FR", 4000),
    10,
)  # EM sees so many frames, in runs, from so many utterances.
_HIDDEN = P(
    "HID", 1.0
)  # Nats by which the quietest frames must lie above the model's, to be looked into.
_APART, _MOST_GROUPS = (
    P("APART", 1.5),
    8,
)  # Utterances whose noises differ by so many nats form other groups.
_EVIDENCE = P("EV", 1.5)  # nats a frame that an environment must gain
_CHANGING = P("CH", -9.)  # and that a noise's states must gain
_SKEW, _CHANCE = 1.25, 5.0  # A room has this many times the model's skew, plus this / sqrt(frames).
_BLANK = (
    1.5  # A frame is digital silence if it is this many times as far down as the model's pauses.
)
_PEAK, _SLOPE = 0.17, 5.5  # where the power of speech peaks along the mel scale, and how it falls


class Conditions(NamedTuple):
    """What was found in some utterances."""

    keys: Sequence[str]
    ratio: float | None = None  # of speech to noise, in dB
    decay: float | None = None  # the T60 of any echoes, in seconds
    environment: Environment | None = None  # if the model needs one

    def __str__(self) -> str:
        echoes = f"echoes decay in {self.decay:.2f} s" if self.decay else "no echoes were found"
        done = "The model allows for that" if self.environment else "The model is left as it is"
        return f"speech is {self.ratio:.0f} dB above the noise, and {echoes}. {done}."


@dataclass(frozen=True)
class _Usual:
    """What a model's own speech is like."""

    speech: Mixture
    extremes: Floats  # the mean cepstra of its quiet frames and its loud ones
    skew: float

    @classmethod
    def of(cls, spectra: Spectra, g: Gaussians) -> "_Usual":
        random, present = np.random.default_rng(0), spectra.front_end.present
        # Kaldi gives a pdf Gaussians by about the cube root of its frames, or by less.
        shares = np.exp(g.log_weights) * np.diff(g.offsets)[g.pdfs] ** 3.0
        rows = np.searchsorted(np.cumsum(shares), (np.arange(_DRAWS) + 0.5) / _DRAWS * shares.sum())
        draws = g.means[rows] + random.standard_normal((_DRAWS, g.dim)) / np.sqrt(g.inv_vars[rows])
        frames = (draws - spectra.front_end.origin) @ spectra.to_window[present].T
        size = len(spectra.basis)
        own = slice(present * size, (present + 1) * size)
        frames += random.multivariate_normal(np.zeros(size), spectra.dropped[own, own], _DRAWS, check_valid="ignore", method="eigh")
        speech = Mixture.of(frames, _GAUSSIANS)
        return cls(speech, extremes(frames), rooms.skew(spectra, draws))


class Listener:
    """Finds environments for one system. With no front end, it finds nothing."""

    def __init__(self, front_end: FrontEnd | None = None, plain: Gaussians | None = None) -> None:
        """The `plain` Gaussians are those for unadapted features."""
        self._spectra = None if front_end is None else Spectra.of(front_end)
        self._plain, self._compensators = plain, dict[str, Compensator]()

    def conditions(
        self, name: str, keys: Sequence[str], features: Callable[[str], Floats]
    ) -> list[Conditions]:
        """Deal all of a speaker's keys into groups. Those that need no environment come first."""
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
            if each.ratio is not None:
                which = f", in {len(each.keys)} of {len(keys)} utterances" * (len(groups) > 1)
                log.info("%s%s: %s", name, which, str(each))
        return groups

    def environments(
        self, name: str, keys: Sequence[str], features: Callable[[str], Floats]
    ) -> dict[str, Environment]:
        """Return the environment of each utterance that needs one, with the noisiest last."""
        groups = self.conditions(name, keys, features)
        return {key: each.environment for each in groups if each.environment for key in each.keys}

    @property
    def spectra(self) -> Spectra:
        """The way from the features to spectra."""
        assert self._spectra is not None
        return self._spectra

    @cached_property
    def _usual(self) -> _Usual:
        assert self._plain is not None
        return _Usual.of(self.spectra, self._plain)

    def _compensator(self, model: AcousticModel) -> Compensator:
        if (key := model.fingerprint) not in self._compensators:
            self._compensators[key] = Compensator(self.spectra, model.gaussians)
        return self._compensators[key]

    def _sound(self, cepstra: Floats) -> Floats:
        """Leave out digital silence, which would hide the noise."""
        (quiet, loud), levels = self._usual.extremes[:, 0], cepstra[:, 0]
        return np.asarray(cepstra[levels > np.quantile(levels, 0.85) - _BLANK * (loud - quiet)])

    def _groups(self, keys: Sequence[str], features: Callable[[str], Floats]) -> list[list[str]]:
        """Group the usable utterances by the spectrum of their quietest frames."""
        found, basis = {}, self.spectra.basis
        for key in keys:
            with suppress(UtteranceError):
                if (
                    (own := features(key)).shape[1:] == self.spectra.front_end.origin.shape
                    and len(own)
                    and np.abs(own).max() < 1e6
                ):
                    found[key] = extremes(self._sound(self.spectra.cepstra(own))) @ basis
        if len(found) < 2:
            return [[*found]] * len(found)
        (quiet, loud), (pause, speech) = np.swapaxes([*found.values()], 0, 1), self._usual.extremes
        floors = np.maximum(quiet, np.median(loud, 0) + (pause - speech) @ basis + _HIDDEN)
        groups = _near(floors / np.sqrt(basis.shape[1]))
        return [
            [key for key, own in zip(found, groups) if own == g] for g in range(groups.max() + 1)
        ]

    def _of(self, keys: Sequence[str], features: Callable[[str], Floats]) -> Conditions:
        """Judge one group, by a sample of it."""
        spectra, usual = self.spectra, self._usual
        sample = [features(key) for key in ragged.sample_of(keys, _UTTERANCES)]
        frames = sum(map(len, sample))
        if frames < _FEWEST_FRAMES or not spectra.explains(max(sample, key=len)):
            return Conditions(keys)
        utterances, room = [spectra.cepstra(each) for each in sample], None
        sound = self._sound(np.concatenate(utterances))
        skew = rooms.skew(spectra, np.concatenate(sample)) / usual.skew
        if skew > _SKEW + _CHANCE / frames**0.5 and (room := Room.of(spectra, utterances)):
            sound = self._sound(np.concatenate([room.dried(spectra, each) for each in utterances]))
        found = Conditions(keys, _ratio(spectra, sound, extremes(sound)[0]), room and room.decay)
        hidden = np.subtract(*(extremes(sound) - usual.extremes)) @ spectra.basis
        if P("DBG", 0):
            print(
                "DBG",
                keys[0],
                len(keys),
                f"skew {skew:.2f} hidden {hidden.max():.2f} {hidden.mean():.2f} ratio {found.ratio:.1f}",
                room,
                file=open(P("DBGF", "/dev/stderr"), "a"),
            )
        if (room is None and hidden.max() < _HIDDEN) or len(sound) < _FEWEST_FRAMES:
            return found
        with suppress(np.linalg.LinAlgError):  # Frames that are all alike determine nothing.
            if environment := self._environment(sound, room):
                return found._replace(environment=environment)
        return found

    def _environment(self, sound: Floats, room: Room | None) -> Environment | None:
        spectra, usual = self.spectra, self._usual
        runs = ragged.sample_of(range(0, len(sound), _RUN), _FRAMES // _RUN)
        rows = (np.array(runs)[:, None] + np.arange(_RUN)).ravel()
        some = sound[rows[rows < len(sound)]]
        starts = (Noisy.first, Noisy.wide)[slice(*_STARTS)]
        tries = (start(spectra.basis, usual.speech, usual.extremes[1], sound).fitted(some, _IT0) for start in starts)
        steady, fit = max(((a, b - _WIDE * i) for i, (a, b) in enumerate(tries)), key=lambda each: each[1])
        if P("DBG", 0):
            print(
                "DBG   gain",
                f"{fit - usual.speech.fit(some):.2f}",
                file=open(P("DBGF", "/dev/stderr"), "a"),
            )
        if room is None and fit - usual.speech.fit(some) < _EVIDENCE:
            return None
        steady, fit = steady.fitted(some, _IT)
        changing: Noisy | None
        changing, better = steady.split().fitted(some, 2)
        if P("DBG", 0):
            print("DBG   states", f"{better - fit:.2f}", file=open(P("DBGF", "/dev/stderr"), "a"))
        if better - fit < _CHANGING:
            changing = None
        else:
            changing = changing.fitted(some, _IT2)[0]
            sound = changing.steadied(sound)
            steady = steady.fitted(sound[rows[rows < len(sound)]], _IT3)[0]
        if P("DBG", 0): print("DBG   slack", f"{steady.slack:.2f} var {np.trace(steady.noise.covariances[0])/23:.2f} lev {(steady.noise.means[0,0]-steady.channel[0])/4.8:.2f}", file=open(P("DBGF", "/dev/stderr"), "a"))
        covariance = np.kron(_in_time(sound, len(spectra.to_window)), steady.noise.covariances[0])
        distortion = Distortion(
            steady.channel, steady.noise.means[0], covariance, _SL * steady.slack, room and room.early
        )
        return Environment(spectra, self._compensator, distortion, room, changing)


def _near(places: Floats) -> Ints:
    """Number groups of places, each of which is near its group's middle."""
    centres = places.mean(0, keepdims=True)
    for _ in range(_MOST_GROUPS):
        for _ in range(3):
            groups = ragged.distinct(distances(places, centres).argmin(1))[1]
            centres = np.stack([places[groups == g].mean(0) for g in range(groups.max() + 1)])
        gaps = np.linalg.norm(places - centres[groups], axis=1)
        if gaps.max() < _APART:
            break
        centres = np.vstack([centres, places[gaps.argmax()]])
    return groups


def _in_time(sound: Floats, window: int) -> Floats:
    """Return how the noise correlates within a window, as the quietest stretches show it."""
    level = np.convolve(sound[:, 0], np.ones(21), "same")[:-window]
    quiet = np.flatnonzero(level <= np.quantile(level, QUIET))
    z = (sound - sound[quiet].mean(0)) / (sound[quiet].std(0) + 1e-3)
    lags = np.array([(z[quiet] * z[quiet + lag]).mean() for lag in range(window)]) + 1e-9
    times = np.arange(window)
    values, axes = np.linalg.eigh((lags / lags[0]).clip(-1, 1)[np.abs(times[:, None] - times)])
    return np.asarray(axes * np.maximum(values, 0) @ axes.T)


def _ratio(spectra: Spectra, sound: Floats, noise: Floats) -> float:
    """Return the ratio of speech to noise in dB. CMN hides the speech's spectrum, so it is usual."""
    above = np.exp(np.minimum((sound - noise) @ spectra.basis, 50)).mean(0) - 1
    shares = np.exp(-_SLOPE * np.abs((np.arange(len(above)) + 0.5) / len(above) - _PEAK))
    return float(-10 * np.log10(np.average(1 / np.maximum(above, 0.3), weights=shares)))
