"""Put a channel, a noise and a room's early echoes into a model's Gaussians.

Each Gaussian becomes a distribution over a window of log mel spectra, gains the echoes and the
noise there, and comes back to the features. Its mean takes that way alone. Its variances take a
Jacobian that a class of like Gaussians shares, as in joint uncertainty decoding (Liao and Gales,
2005), which is as accurate and many times quicker. Noise also makes the features correlate, so the
axes are turned to suit diagonal covariances again (Gales and van Dalen, 2007).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes.acoustics.noise import SOFTNESS
from kaldi_bayes.acoustics.spectra import Spectra, softplus
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.clusters import k_means
from kaldi_bayes.hmm.gaussians import Gaussians

_CLASSES = 64
_LEAST_VARIANCE = 0.2  # as a share of the Gaussian's own
_SPREAD = np.pi / 4  # how much the variance of the gap between speech and noise softens the masking
# Echoes are added as powers with this exponent. With 1, a window's loudest frame would swamp the
# rest, since a Gaussian's mean is smoother in time than any of its frames.
_COMPRESSION = 0.4
# New axes allow for this share of the correlations. With all, they are too far from the priors'.
_CORRELATION, _AXES_STEPS, _AXES_GAUSSIANS = 0.5, 2, 8  # The last is for each class.


@dataclass(frozen=True, eq=False)
class Distortion:
    """What is added to the speech, in plain cepstra."""

    channel: Floats  # (cepstra,)
    noise: Floats  # (cepstra,): its mean
    covariance: Floats  # the noise's, over a flattened window
    slack: float = 0.0  # a variance in each bin of each frame, for all else
    echoes: Floats | None = None  # (lags,): what each earlier frame gives to a frame's power
    axes: Floats | None = None  # (dim, dim): it multiplies the features after all that


@dataclass(frozen=True)
class Compensator:
    """One model's Gaussians, ready for any distortion."""

    spectra: Spectra
    gaussians: Gaussians

    @cached_property
    def _classes(self) -> list[Ints]:
        """The rows of each class, whose members have like spectra."""
        spectra = self.gaussians.means @ self.spectra.to_window.mean(0).T
        numbers = k_means(spectra.astype(np.float32), _CLASSES, 5)[0]
        return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])

    @cached_property
    def _last(self) -> dict[Distortion, Gaussians]:
        return {}

    def under(self, distortion: Distortion) -> Gaussians:
        """Return the Gaussians of distorted speech. They are large, so only the last are kept."""
        if (found := self._last.get(distortion)) is None:
            self._last.clear()
            found = self._last[distortion] = self._under(distortion)
        return found

    def _under(self, distortion: Distortion) -> Gaussians:
        g, axes = self.gaussians, distortion.axes
        axes = np.eye(g.dim, dtype=np.float32) if axes is None else axes
        means, variances = np.empty_like(g.means), np.empty_like(g.inv_vars)
        for rows, moved, jacobian, added in self._changes(distortion, self._classes):
            own, means[rows] = 1 / g.inv_vars32[rows], moved @ axes.T
            found = own @ np.square(axes @ jacobian).T + (axes @ added * axes).sum(1)
            variances[rows] = np.maximum(found, _LEAST_VARIANCE * own)
        return Gaussians(g.offsets, g.log_weights, means, 1 / variances)

    def with_axes(self, distortion: Distortion) -> Distortion:
        """Give a distortion the semi-tied transform (Gales, 1999) of the covariances under it."""
        g, axes = self.gaussians, np.eye(self.gaussians.dim, dtype=np.float32)
        some = [rows[:: 1 + len(rows) // _AXES_GAUSSIANS] for rows in self._classes[::2]]
        covariances = np.concatenate(
            [
                jacobian / g.inv_vars32[rows, None] @ jacobian.T + added
                for rows, _, jacobian, added in self._changes(distortion, some)
            ]
        ) * np.maximum(axes, _CORRELATION)
        for _ in range(_AXES_STEPS):
            weights = 1 / (axes @ covariances * axes).sum(-1)
            for row, G in enumerate(np.tensordot(weights, covariances, (0, 0))):
                axes[row] = np.linalg.solve(axes @ G, np.eye(g.dim)[row])
                axes[row] /= axes[row, row]
        return replace(distortion, axes=axes)

    def _changes(
        self, distortion: Distortion, classes: list[Ints]
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Yield each class's rows, new means and Jacobian, and the covariance that it gains."""
        g, spectra, window = self.gaussians, self.spectra, len(self.spectra.to_window)
        to_bins = np.kron(np.eye(window), spectra.basis.T)  # for a flattened window
        there, back, dropped, noise, level, channel = (
            matrix.astype(np.float32)
            for matrix in (
                to_bins @ spectra.to_window.reshape(-1, g.dim),
                spectra.of_window.reshape(g.dim, -1) @ to_bins.T,
                to_bins @ spectra.dropped @ to_bins.T,
                to_bins @ distortion.covariance @ to_bins.T,
                np.tile((distortion.noise - distortion.channel) @ spectra.basis, window),
                spectra.of_window.sum(1) @ distortion.channel,
            )
        )
        unseen, slack = np.diag(dropped + noise), distortion.slack * back @ back.T
        for rows in classes:
            own = 1 / g.inv_vars32[rows]
            speech = clean = (g.means[rows] - spectra.front_end.origin).astype(np.float32) @ there.T
            if distortion.echoes is not None:
                speech, mixing = _echoed(clean.reshape(len(rows), window, -1), distortion.echoes)
            softness = np.sqrt(SOFTNESS**2 + _SPREAD * (there**2 @ own.mean(0) + unseen))
            raised = softplus((level - speech) / softness)
            means = g.means[rows] + ((speech - clean + softness * raised) @ back.T + channel)

            of_speech = back * np.exp(-raised).mean(0)  # the share of each bin that is not masked
            of_noise = back - of_speech
            if distortion.echoes is not None:
                by_bin = of_speech.reshape(g.dim, window, -1).transpose(2, 0, 1)
                of_speech = (by_bin @ mixing).transpose(1, 2, 0).reshape(g.dim, -1)
            change = of_speech - back
            added = change @ dropped @ change.T + of_noise @ noise @ of_noise.T + slack
            yield rows, means, np.eye(g.dim, dtype=np.float32) + change @ there, added


def _echoed(spectra: Floats, echoes: Floats) -> tuple[Floats, Floats]:
    """Add echoes to (count, window, bins) spectra. Return them flattened, and a Jacobian by bin.

    Before a window, the speech is taken to have been as it is in the first frame.
    """
    frames = np.arange(spectra.shape[1])
    kernel = np.zeros((len(frames),) * 2, np.float32)
    for lag, share in enumerate(echoes**_COMPRESSION / np.sum(echoes**_COMPRESSION)):
        kernel[frames, np.maximum(frames - lag, 0)] += share
    echoed = np.log(kernel @ np.exp(_COMPRESSION * spectra)) / _COMPRESSION
    mixing = kernel * np.exp(_COMPRESSION * spectra.mean(0)).T[:, None]
    return echoed.reshape(len(spectra), -1), mixing / mixing.sum(-1, keepdims=True)
