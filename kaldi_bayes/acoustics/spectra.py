"""From a model's features to log mel spectra, and back.

Noise and echoes add to the power in each mel bin, so that is where they are worked on. A spectrum
is held as its plain cepstra, the terms of its orthonormal cosine series. CMN has taken an unknown
constant from each bin, which does no harm: it is one more channel.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes.acoustics.front_end import FrontEnd, cosines, in_time
from kaldi_bayes.arrays import Floats
from kaldi_bayes.io.feature_steps import windows

_REACH = 2  # The features of this many frames on each side determine a raw frame.
_ROUNDING = 1e-6  # the variance of the error in a feature, which keeps that solution stable
_MOST_MISFIT = 0.05  # of the features' spread. The pipeline's own come back within 0.001.


def softplus(x: Floats) -> Floats:
    """Return log(1 + exp(x)), which is what a power gains in the log from one that is x above."""
    return np.asarray(np.log(1 + np.exp(np.clip(x, -60, 60))))


def sigmoid(x: Floats) -> Floats:
    """Return the slope of `softplus`."""
    return np.asarray((1 + np.tanh(x / 2)) / 2)


@dataclass(frozen=True)
class Spectra:
    """The matrices for a front end whose `of_spectrum` is known."""

    front_end: FrontEnd
    of_spectrum: Floats  # (raw dim, bins)

    @classmethod
    def of(cls, front_end: FrontEnd) -> "Spectra | None":
        """Return those of a front end, unless its features cannot be traced to a spectrum."""
        return None if front_end.of_spectrum is None else cls(front_end, front_end.of_spectrum)

    @cached_property
    def basis(self) -> Floats:
        """The (cepstra, bins) matrix that gives plain cepstra. Its transpose undoes it."""
        bins = self.of_spectrum.shape[1]
        return np.asarray(cosines(self.front_end.num_cepstra, bins) / np.sqrt(bins))

    @cached_property
    def _of_raw(self) -> Floats:
        return np.linalg.pinv(self.of_spectrum @ self.basis.T)

    @cached_property
    def to_window(self) -> Floats:
        """The (window, cepstra, dim) regression of a window's cepstra on the features."""
        return self._of_raw @ self.front_end.to_window

    @cached_property
    def of_window(self) -> Floats:
        """The (dim, window, cepstra) matrix that makes features of them."""
        return self.front_end.of_window @ self.of_spectrum @ self.basis.T

    @cached_property
    def dropped(self) -> Floats:
        """The covariance of a flattened window of cepstra, given its features."""
        front_end, (window, _, dim) = self.front_end, self.to_window.shape
        whole = np.kron(in_time(window), front_end.raw)
        whole -= front_end.to_window.reshape(-1, dim) @ front_end.of_window.reshape(dim, -1) @ whole
        of_raw = np.kron(np.eye(window), self._of_raw)
        return np.asarray(of_raw @ whole @ of_raw.T)

    def cepstra(self, features: Floats) -> Floats:
        """Return the (frames, cepstra) that gave some features."""
        return self.raw(features) @ self._of_raw.T

    def changed(self, features: Floats, change: Floats) -> Floats:
        """Return the features that the cepstra would have given with a change added to them."""
        return np.asarray(features + self._through(self.of_window, change), np.float32)

    def explains(self, features: Floats) -> bool:
        """Say whether the front end can have made some features, with no other transform."""
        again = self._through(self.front_end.of_window, self.raw(features)) + self.front_end.origin
        inner = slice(edge := len(self.to_window) + _REACH, -edge)
        misfit = np.square(again - features)[inner].sum()
        return bool(misfit <= _MOST_MISFIT**2 * len(features) * features.var(0).sum())

    def _through(self, of_window: Floats, frames: Floats) -> Floats:
        dim, window, _ = of_window.shape
        left = self.front_end.present
        spliced = windows(frames.astype(np.float32), left, window - 1 - left)
        return spliced.reshape(len(frames), -1) @ of_window.reshape(dim, -1).T.astype(np.float32)

    def raw(self, features: Floats) -> Floats:
        """Return the raw features after CMN. LDA drops most of a window, but windows overlap."""
        centred, front_end = features - self.front_end.origin, self.front_end
        raw: Floats = centred @ front_end.to_window[front_end.present].T
        if (inner := len(raw) - 2 * _REACH) > 0:
            parts = (centred[i : i + inner] @ part for i, part in enumerate(self._filter))
            raw[_REACH:-_REACH] = sum(parts)
        return raw

    @cached_property
    def _filter(self) -> Floats:
        """The (2 * reach + 1, dim, raw dim) regression of a raw frame on the features around it."""
        front_end, count = self.front_end, 2 * _REACH + 1
        shifted = (((0, 0), (i, count - 1 - i), (0, 0)) for i in range(count))
        tall = np.concatenate([np.pad(front_end.of_window, each) for each in shifted])
        rows, span, raw_dim = tall.shape
        cross = tall.reshape(rows, -1) @ np.kron(in_time(span), front_end.raw)
        solved = np.linalg.solve(cross @ tall.reshape(rows, -1).T + _ROUNDING * np.eye(rows), cross)
        return solved.reshape(count, -1, span, raw_dim)[:, :, front_end.present + _REACH]
