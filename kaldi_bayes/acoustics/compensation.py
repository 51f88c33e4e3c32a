"""Put a channel, a noise and a room's early echoes into a model's Gaussians.

Each Gaussian becomes a distribution over a window of log mel spectra, gains the echoes and the
noise there, and comes back to the features. Its mean takes that way alone. Its variances take a
Jacobian that a class of like Gaussians shares, as in joint uncertainty decoding (Liao and Gales,
2005), which is as accurate and many times quicker.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes.acoustics.noise import SOFTNESS
from kaldi_bayes.acoustics.spectra import Spectra, sigmoid, softplus
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.clusters import averages, k_means
from kaldi_bayes.hmm.gaussians import Gaussians

_CLASSES = 128
_LEAST_VARIANCE = 0.2  # as a share of the Gaussian's own
_SPREAD = np.pi / 4  # The variance of the gap between speech and noise softens the masking so much.
# Echoes are added as powers of this exponent. With 1, a window's loudest frame would swamp the rest,
# since a Gaussian's mean is smoother in time than any of its frames.
_COMPRESSION = 0.4
_ROOM_VARIANCE = 0.05  # what the chance phases of echoes add in each bin


@dataclass(frozen=True, eq=False)
class Distortion:
    """What is added to the speech, in plain cepstra."""

    channel: Floats  # (cepstra,)
    noise: Floats  # (cepstra,): its mean
    covariance: Floats  # the noise's, over a flattened window
    echoes: Floats | None = None  # (lags,): the share of each earlier frame in a frame's power


@dataclass(frozen=True)
class Compensator:
    """One model's Gaussians, ready for any distortion."""

    spectra: Spectra
    gaussians: Gaussians

    @cached_property
    def _to_bins(self) -> Floats:
        """From a flattened window of cepstra to one of log mel spectra."""
        return np.kron(np.eye(len(self.spectra.to_window)), self.spectra.basis.T)

    @cached_property
    def _there(self) -> Floats:
        return self._to_bins @ self.spectra.to_window.reshape(-1, self.gaussians.dim)

    def _centred(self) -> Floats:
        return (self.gaussians.means - self.spectra.front_end.origin).astype(np.float32)

    @cached_property
    def _classes(self) -> Ints:
        to_frame = self.spectra.to_window.mean(0).T.astype(np.float32)
        return k_means(self._centred() @ to_frame, _CLASSES, 5)[0]

    @cached_property
    def _last(self) -> dict[Distortion, Gaussians]:
        return {}

    def under(self, distortion: Distortion) -> Gaussians:
        """Return the Gaussians of the distorted speech. They are large, so only the last are kept."""
        if (found := self._last.get(distortion)) is None:
            self._last.clear()
            found = self._last[distortion] = self._under(distortion)
        return found

    def _under(self, distortion: Distortion) -> Gaussians:
        g, spectra, classes, to_bins = self.gaussians, self.spectra, self._classes, self._to_bins
        of_window, window = spectra.of_window.reshape(g.dim, -1), len(spectra.to_window)
        there, back, dropped, noise = (
            matrix.astype(np.float32)
            for matrix in (
                self._there,
                of_window @ to_bins.T,
                to_bins @ spectra.dropped @ to_bins.T,
                to_bins @ distortion.covariance @ to_bins.T,
            )
        )
        variances, clean = 1 / g.inv_vars32, self._centred() @ there.T
        speech, mixing = _echoed(clean, classes, window, distortion.echoes)

        level = np.tile((distortion.noise - distortion.channel) @ spectra.basis, window)
        spreads = averages(classes, variances) @ (there**2).T + np.diag(dropped + noise)
        softness = np.sqrt(SOFTNESS**2 + _SPREAD * spreads, dtype=np.float32)[classes]
        above = (level.astype(np.float32) - speech) / softness
        means = g.means + (speech - clean + softness * softplus(above)) @ back.T
        means += of_window @ np.tile(distortion.channel, window)

        of_noise = back * averages(classes, sigmoid(above))[:, None]
        of_speech = back - of_noise
        if mixing is not None:
            by_frame = of_speech.reshape(len(of_speech), g.dim, window, -1).transpose(0, 3, 1, 2)
            of_speech = (by_frame @ mixing).transpose(0, 2, 3, 1).reshape(of_speech.shape)
        change = of_speech - back
        added = (change @ dropped * change + of_noise @ noise * of_noise).sum(2)
        added += (mixing is not None) * _ROOM_VARIANCE * (back**2).sum(1)
        squares = np.square(np.eye(g.dim, dtype=np.float32) + change @ there).swapaxes(1, 2)
        heard, order = added[classes], np.argsort(classes, kind="stable")
        for number, rows in enumerate(np.split(order, np.cumsum(np.bincount(classes))[:-1])):
            heard[rows] += variances[rows] @ squares[number]
        inv_vars = 1 / np.maximum(heard, _LEAST_VARIANCE * variances, dtype=np.float64)
        return Gaussians(g.offsets, g.log_weights, means, inv_vars)


def _echoed(
    spectra: Floats, classes: Ints, window: int, echoes: Floats | None
) -> tuple[Floats, Floats | None]:
    """Return windows of spectra with echoes, and each class's (bins, window, window) Jacobian.

    Before a window, the speech is taken to have been as it is in the first frame.
    """
    if echoes is None:
        return spectra, None
    kernel, frames = np.zeros((window, window), np.float32), np.arange(window)
    for lag, share in enumerate(echoes**_COMPRESSION / np.sum(echoes**_COMPRESSION)):
        kernel[frames, np.maximum(frames - lag, 0)] += share

    def powers(logs: Floats) -> Floats:
        return np.exp(_COMPRESSION * logs).reshape(len(logs), window, -1)

    mixing = kernel * powers(averages(classes, spectra)).swapaxes(1, 2)[:, :, None]
    echoed = np.log(kernel @ powers(spectra)).reshape(spectra.shape) / _COMPRESSION
    return echoed, mixing / mixing.sum(-1, keepdims=True)
