"""What the spectrum itself says about where one phone gives way to the next.

A model's features span several frames, and its states drift to wherever suited recognition. People
put a boundary where the spectrum changes fastest. So each frame is also taken on its own, as
loudness by band, and is compared with its neighbours and with the speaker's own phones.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.acoustics.front_end import FrontEnd, cosines
from kaldi_bayes.arrays import Floats, Ints

_BANDS = 24
_COMPRESSION = 0.4  # Loudness is exp(this * the log spectrum), in the spectrum's deviations.
_LOUDEST = 6.0  # deviations, beyond which a click counts no more
_NEIGHBOURS = 1.0, 0.7  # The weights of the frames on each side of a boundary, nearest first.
_LEAST_CHANGE = 0.3  # of the usual change from one frame of speech to the next
_SHRINKAGE = 20.0  # frames, by which the phones' covariance is drawn to a sphere


@dataclass(frozen=True)
class Loudness:
    """Turns one speaker's raw features into loudness, whose usual step between frames is 1."""

    mean: Floats  # (raw dim,)
    to_bands: Floats  # (raw dim, bands)
    smoothing: Floats  # (bands, cepstra)

    @classmethod
    def of(cls, front_end: FrontEnd, speech: Floats) -> "Loudness":
        """Fit it to (frames, raw dim) features of speech without its pauses."""
        basis = cosines(min(front_end.num_cepstra, _BANDS), _BANDS)
        mean = speech.mean(0)
        to_bands = np.linalg.pinv(front_end.of_cepstra)[: len(basis)].T @ basis
        plain = cls(mean, to_bands / max(((speech - mean) @ to_bands).std(), 1e-6), basis.T)
        steps = np.linalg.norm(np.diff(plain(speech), axis=0, prepend=0), axis=1)
        return replace(plain, smoothing=basis.T / max(np.median(steps), 1e-3))

    def __call__(self, raw: Floats) -> Floats:
        """Return (frames, cepstra) loudness, as a cosine series over the bands."""
        bands = np.minimum((raw - self.mean) @ self.to_bands, _LOUDEST)
        return np.asarray(np.exp(_COMPRESSION * bands) @ self.smoothing)


def log_change(loudness: Floats) -> Floats:
    """Return the logarithm of how fast it changes just before each frame."""
    frames = np.arange(len(loudness))
    change = sum(
        weight
        * (loudness.take(frames + i, 0, mode="clip") - loudness[np.maximum(frames - 1 - i, 0)])
        for i, weight in enumerate(_NEIGHBOURS)
    )
    return np.asarray(np.log(np.linalg.norm(change, axis=1) / sum(_NEIGHBOURS) + _LEAST_CHANGE))


@dataclass(frozen=True)
class OwnPhones:
    """One Gaussian over loudness for each of a speaker's phones. They share their covariance."""

    means: Floats  # (kinds, cepstra), after whitening
    whitening: Floats  # (cepstra, cepstra)

    @classmethod
    def of(cls, parts: Iterable[tuple[Floats, Ints]], kinds: int, dim: int) -> "OwnPhones":
        """Estimate them from stretches of loudness, with the kind of phone at each frame."""
        counts, sums, squares = np.zeros(kinds), np.zeros((kinds, dim)), np.zeros((dim, dim))
        for loudness, labels in parts:
            counts += np.bincount(labels, minlength=kinds)
            sums += np.stack([np.bincount(labels, each, kinds) for each in loudness.T], 1)
            squares += loudness.T @ loudness
        means = sums / np.maximum(counts, 1)[:, None]
        scatter = squares - sums.T @ means
        sphere = (np.trace(scatter) / max(counts.sum(), 1) + 1e-2) / dim * np.eye(dim)
        covariance = (scatter + _SHRINKAGE * sphere) / (counts.sum() + _SHRINKAGE)
        whitening = np.linalg.cholesky(np.linalg.inv(covariance))
        return cls(means @ whitening, whitening)

    def loglikes(self, loudness: Floats) -> Floats:
        """Return (frames, kinds) log-likelihoods, less a term that all kinds share."""
        return np.asarray(loudness @ self.whitening @ self.means.T - (self.means**2).sum(1) / 2)
