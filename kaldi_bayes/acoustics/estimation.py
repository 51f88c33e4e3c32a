"""Estimate what distorts some speech, by comparing it with the speech that a model describes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.acoustics import rooms
from kaldi_bayes.acoustics.compensation import Distortion
from kaldi_bayes.acoustics.noise import QUIET, Mixture, Noisy, extremes
from kaldi_bayes.acoustics.spectra import Spectra
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.transforms.algebra import mapping_between, root

_DRAWS, _GAUSSIANS = 12_000, 32  # of frames from the model, and in the mixture that sums them up
_FRAMES, _RUN = 4000, 10  # EM sees at most so many frames, in runs of this length.
_STEPS = 3  # of EM, at each stage
# A channel and a noise must gain this many nats a frame. Speakers who are like the model's gain up
# to 1, a telephone 3, and a noise that is 20 dB down 4.
_EVIDENCE = 2.0
# They must gain this many more over all frames, which a short utterance can do by its pauses alone.
_CHANCE = 400.0
# The quietest frames must lie this many nats above the model's in some bin, to hold a noise.
_HIDDEN = 1.5
# That is for a model whose pauses are this many nats below its speech. One that was trained in
# noise has less for another to hide, so it shrinks in step.
_RANGE = 6.5
# Such a model's own noise is counted twice, which costs up to this multiple of the evidence. That
# is forgiven only if the pauses are filled across the spectrum, since an odd voice can fill a band.
_FORGIVEN = 1.75
# If that noise does this much worse than a linear map, one that is absent from the pauses is tried.
# It can stand for anything, so it must beat the map, and stay so many nats below loud speech.
_UNEXPLAINED, _HEARD = 2.0, 1.0
_SLACK_SHARE = 0.6  # of `Noisy.slack`, which the model gets. The speaker accounts for the rest.
_AROUND = 21  # frames, whose mean level says whether a stretch is quiet


@dataclass(frozen=True)
class Usual:
    """What a model's own speech is like."""

    frames: Floats  # (draws, cepstra)
    extremes: Floats  # the mean of the quiet frames, and that of the loud ones
    skew: float  # see `rooms.skew`
    depth: float  # of its pauses, as a share of that in quiet speech

    @classmethod
    def of(cls, spectra: Spectra, g: Gaussians) -> "Usual":
        """Draw from the Gaussians for unadapted features. The same model gives the same draws."""
        random = np.random.default_rng(0)
        present, size = spectra.front_end.present, len(spectra.basis)
        rows = np.searchsorted(np.cumsum(g.frequencies), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        draws = g.means[rows] + random.standard_normal((_DRAWS, g.dim)) / np.sqrt(g.inv_vars[rows])
        frames = (draws - spectra.front_end.origin) @ spectra.to_window[present].T
        own = slice(present * size, (present + 1) * size)
        frames += random.standard_normal(frames.shape) @ root(spectra.dropped[own, own])
        quiet, loud = ends = extremes(frames)
        depth = np.clip(np.mean((loud - quiet) @ spectra.basis) / _RANGE, 0.1, 1)
        return cls(frames, ends, rooms.skew(spectra, draws), float(depth))

    @property
    def harmless(self) -> float:
        """How far a noise may rise above the model's pauses, in nats."""
        return _HIDDEN * self.depth

    @cached_property
    def speech(self) -> Mixture:
        """A small mixture of its frames."""
        return Mixture.of(self.frames, _GAUSSIANS)

    @cached_property
    def fit(self) -> float:
        """How well that mixture fits them."""
        return self.speech.fit(self.frames)

    def linear_fit(self, frames: Floats) -> float:
        """Return the fit after the smallest linear map that gives frames the model's moments."""
        own = np.cov(frames.T) + 1e-6 * np.eye(frames.shape[1])
        matrix = mapping_between(own, np.cov(self.frames.T))
        mapped = (frames - frames.mean(0)) @ matrix + self.frames.mean(0)
        return self.speech.fit(mapped) + float(np.linalg.slogdet(matrix)[1])


def estimated(
    spectra: Spectra, usual: Usual, sound: Floats, room: rooms.Room | None
) -> tuple[Distortion, Noisy] | None:
    """Return what distorts some cepstra once their noise is held steady, and the noise's states.

    They have had any late echoes taken out. With no room and too little evidence, return None.
    """
    runs = np.array(ragged.sample_of(range(0, len(sound), _RUN), _FRAMES // _RUN))
    rows = (runs[:, None] + np.arange(_RUN)).ravel()
    some = sound[rows := rows[rows < len(sound)]]
    if (found := _noise(spectra, usual, some, room is not None)) is None:
        return None
    steady, states = found
    sound = states.steadied(sound)
    steady, _ = steady.fitted(sound[rows], 2 * _STEPS)
    covariance = np.kron(_in_time(sound, len(spectra.to_window)), steady.noise.covariances[0])
    rest = _SLACK_SHARE * steady.slack, room.early if room else None
    return Distortion(steady.channel, steady.noise.means[0], covariance, *rest), states


def _noise(
    spectra: Spectra, usual: Usual, frames: Floats, is_needed: bool
) -> tuple[Noisy, Noisy] | None:
    """Return a steady noise and its states, if the evidence is enough or one `is_needed`."""
    quiet, loud = extremes(frames) - usual.extremes
    plain, levels, found, fit = usual.speech.fit(frames), frames[:, 0], None, -np.inf

    def steady(like: Floats) -> tuple[Noisy, float]:
        return Noisy.guessed(spectra.basis, usual.speech, loud, like).fitted(frames, _STEPS)

    def moving(start: Noisy) -> tuple[tuple[Noisy, Noisy], float]:
        states, fit = start.fitted(frames, _STEPS)[0].split().fitted(frames, 2 * _STEPS - 1)
        return (start, states), fit

    hidden, chance = (quiet - loud) @ spectra.basis, _CHANCE / len(frames)
    if is_needed or hidden.max() > usual.harmless:
        start, fit = steady(frames[levels <= np.quantile(levels, QUIET)])
        forgiven = _FORGIVEN * (1 - usual.depth) * (hidden.mean() > usual.harmless)
        if is_needed or fit > plain + (_EVIDENCE + chance) * (1 - forgiven):
            found, fit = moving(start)
    is_unusual = plain < usual.fit - _EVIDENCE
    if is_unusual and fit < (linear := usual.linear_fit(frames)) - _UNEXPLAINED:
        other, fit = moving(steady(frames)[0])
        noise = other[1].noise.weights @ other[1].noise.means
        is_heard = np.mean((usual.extremes[1] + other[1].channel - noise) @ spectra.basis) > _HEARD
        if is_heard and fit > max(linear, plain + _EVIDENCE) + chance:
            return other
        if not is_needed and hidden.max() < 2 * _HIDDEN:  # It is clean, but unlike the model's.
            return None
    return found


def _in_time(sound: Floats, window: int) -> Floats:
    """Return how the noise correlates within a window, as the quietest stretches show it."""
    level = np.convolve(sound[:, 0], np.ones(_AROUND), "same")[:-window]
    quiet, times = np.flatnonzero(level <= np.quantile(level, QUIET)), np.arange(window)
    z = (sound - sound[quiet].mean(0)) / (sound[quiet].std(0) + 1e-3)
    lags = np.array([(z[quiet] * z[quiet + lag]).mean() for lag in times]) + 1e-9
    scale = root((lags / lags[0]).clip(-1, 1)[np.abs(times[:, None] - times)])
    return scale @ scale
