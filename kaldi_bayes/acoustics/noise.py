"""Find the noise and the channel in some speech, without knowing its words.

A frame's log spectrum is `log(exp(speech + channel) + exp(noise))`. The speech is a small mixture
that sums up the model. EM makes the sum linear at each of its Gaussians, by a vector Taylor series
(VTS; Moreno, Raj and Stern, 1996). Noise that comes and goes has several Gaussians, or states.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes.acoustics.spectra import sigmoid, softplus
from kaldi_bayes.arrays import Floats
from kaldi_bayes.io.feature_steps import windows
from kaldi_bayes.kernels.products import outer_products
from kaldi_bayes.transforms.algebra import extend, matvec, pack, unpack

SOFTNESS = 2.6  # Sounds mask each other this many times more gradually than steady powers would.
QUIET, _LOUD = 0.12, 0.3  # the shares of the frames that first stand for noise and for speech
_STEPS, _FLOOR = 10, 0.01  # of EM for the speech's mixture, and the least share of a variance there
_SLACKS = 0.01, 2.0  # the least and the most of `Noisy.slack`
_DAMPING = 0.05  # of a Newton step
_STATE_FRAMES = 20.0  # A state of the noise moves as if this many frames held it in its place.
# Where the states start, in deviations along the noise's second and first principal axes.
_STATES = np.array([[0, -1], [0, 1.5], [1.2, 0], [-1.2, 0], [0, 3]])
_NARROWER = 0.6  # the share of its covariance that each starts with
_NEIGHBOURS = 0.3  # what a frame, and that on each side, counts for in choosing its state
_CHUNK = 2048


def _softmax(logs: Floats) -> tuple[Floats, Floats]:
    """Return the shares along the last axis, in place, and the log of their sum."""
    logs -= (peaks := logs.max(-1, keepdims=True))
    np.exp(np.maximum(logs, -50, out=logs), out=logs)
    logs /= (totals := logs.sum(-1, keepdims=True))
    return logs, (peaks + np.log(totals))[..., 0]


def _moments(cepstra: Floats) -> Floats:
    return outer_products(extend(cepstra.astype(np.float32)))


@dataclass(frozen=True)
class Mixture:
    """Gaussians over a frame's cepstra, with full covariances. They may lie along two axes."""

    weights: Floats  # (gaussians,)
    means: Floats  # (..., gaussians, cepstra)
    covariances: Floats  # (..., gaussians, cepstra, cepstra)

    @classmethod
    def of(cls, cepstra: Floats, count: int) -> "Mixture":
        """Fit one by EM. Its Gaussians start wide, so that each keeps a range of levels."""
        overall, moments = np.cov(cepstra.T), _moments(cepstra)
        starts = cepstra[:: len(cepstra) // count][:count]
        found = cls(np.ones(count) / count, starts, np.stack([overall / 2] * count))
        for _ in range(_STEPS):
            sums = unpack(found.posteriors(moments)[0].T @ moments).astype(np.float64)
            counts = sums[:, -1, -1] + 1e-3
            means = sums[:, -1, :-1] / counts[:, None]
            squares = sums[:, :-1, :-1] / counts[:, None, None] + _FLOOR * np.diag(np.diag(overall))
            found = cls(counts / counts.sum(), means, squares - means[:, None] * means[..., None])
        return found

    @cached_property
    def precisions(self) -> Floats:
        """The inverses of the covariances."""
        return np.linalg.inv(self.covariances)

    @cached_property
    def _table(self) -> Floats:
        """A Gaussian's log-likelihood is linear in a frame's `_moments`."""
        pulls, size = matvec(self.precisions, self.means), self.means.shape[-1]
        log_dets = np.linalg.slogdet(self.covariances)[1]
        constants = np.log(self.weights) - ((pulls * self.means).sum(-1) + log_dets) / 2
        parts = pack(self.precisions * (np.eye(size) / 2 - 1)), pulls, constants[..., None]
        return np.concatenate(parts, -1).reshape(log_dets.size, -1).T.astype(np.float32)

    def posteriors(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return each frame's posteriors along the Gaussians' last axis, and log-likelihoods."""
        return _softmax((moments @ self._table).reshape(len(moments), *self.means.shape[:-1]))

    def fit(self, cepstra: Floats) -> float:
        """Return the mean log-likelihood of some frames, but for a constant."""
        slack = replace(self, covariances=self.covariances + _SLACKS[0] * np.eye(cepstra.shape[1]))
        return float(slack.posteriors(_moments(cepstra))[1].mean())


def extremes(cepstra: Floats) -> Floats:
    """Return the mean of the quietest frames, and that of the loudest."""
    low, high = np.quantile(levels := cepstra[:, 0], [QUIET, 1 - _LOUD])
    return np.stack([cepstra[levels <= low].mean(0), cepstra[levels >= high].mean(0)])


@dataclass(frozen=True)
class Noisy:
    """Speech through a channel and in a noise. All are over the plain cepstra of one `basis`."""

    basis: Floats  # (cepstra, bins)
    speech: Mixture
    channel: Floats  # (cepstra,)
    noise: Mixture
    slack: float = _SLACKS[0]  # the variance of all else in a bin, lest the noise stand for it

    @classmethod
    def guessed(cls, basis: Floats, speech: Mixture, channel: Floats, frames: Floats) -> "Noisy":
        """Start from a steady noise that is like some frames."""
        centred, size = frames - frames.mean(0), len(basis)
        covariance = (centred.T @ centred + size * 0.1 * np.eye(size)) / (len(frames) + size)
        noise = Mixture(np.ones(1), frames.mean(0)[None], covariance[None])
        return cls(basis, speech, channel, noise)

    def split(self) -> "Noisy":
        """Give a steady noise several states."""
        (mean,), (covariance,), count = self.noise.means, self.noise.covariances, len(_STATES)
        values, axes = np.linalg.eigh(covariance)
        axes = axes[:, -2:] * np.copysign(np.sqrt(values[-2:]), axes[0, -2:])  # towards the louder
        means, narrower = mean + _STATES @ axes.T, np.stack([_NARROWER * covariance] * count)
        return replace(self, noise=Mixture(np.ones(count) / count, means, narrower))

    def _above(self, noises: Floats) -> Floats:
        """Return how far each noise is above each Gaussian of speech, in each bin."""
        return np.asarray((noises[:, None] - self.speech.means - self.channel) @ self.basis)

    def _means(self, noises: Floats) -> Floats:
        raised = SOFTNESS * softplus(self._above(noises) / SOFTNESS)
        return np.asarray(self.speech.means + self.channel + raised @ self.basis.T)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The (states, gaussians, cepstra, cepstra) Jacobians, for the speech and for the noise."""
        masked, size = sigmoid(self._above(self.noise.means) / SOFTNESS), len(self.basis)
        products = (self.basis[:, None] * self.basis).reshape(size**2, -1)
        of_noise = (masked @ products.T).reshape(*masked.shape[:2], size, size)
        return np.eye(size) - of_noise, of_noise

    @cached_property
    def _heard(self) -> Mixture:
        """The speech in each state of the noise."""
        (J, F), speech, noise = self._slopes, self.speech, self.noise
        covariances = J @ speech.covariances @ J + F @ noise.covariances[:, None] @ F
        covariances += self.slack * np.eye(len(self.basis))
        return Mixture(speech.weights, self._means(noise.means), covariances)

    def _posteriors(self, moments: Floats) -> tuple[Floats, float]:
        """Return the (frames, states, gaussians) posteriors, and the mean log-likelihood."""
        posteriors, loglikes = self._heard.posteriors(moments)
        priors = np.log(self.noise.weights, dtype=np.float32)
        states, _ = _softmax(_NEIGHBOURS * windows(loglikes, 1, 1).sum(1) + priors)
        posteriors *= states[..., None]
        return posteriors, float(_softmax(loglikes + priors)[1].mean())

    def fitted(self, cepstra: Floats, steps: int) -> tuple["Noisy", float]:
        """Run EM. Return its result, and a frame's mean log-likelihood before the last step."""
        found, moments = self, _moments(cepstra)
        for _ in range(steps):
            posteriors, fit = found._posteriors(moments)
            sums = np.tensordot(posteriors, moments, (0, 0))
            found = found._updated(unpack(sums.astype(np.float64)))
        return found, fit

    def _updated(self, sums: Floats) -> "Noisy":
        """The M step, from each Gaussian's sum of `[y, 1] [y, 1]'`. States keep the channel."""
        heard, noise, (J, F) = self._heard, self.noise, self._slopes
        counts, means = sums[..., -1:, -1:], heard.means[..., None]
        errors, is_steady = sums[..., :-1, -1:] - counts * means, len(noise.weights) == 1
        slopes = np.concatenate([J, F], -2) if is_steady else F
        pulls = slopes @ heard.precisions
        curvature = (counts * pulls @ slopes.swapaxes(-1, -2)).sum(1)
        if is_steady:
            curvature += (_DAMPING * curvature + 1e-3) * np.eye(curvature.shape[-1])
        else:
            curvature += _STATE_FRAMES * noise.precisions.mean(0)
        steps = np.linalg.solve(curvature, (pulls @ errors).sum(1))[..., 0]

        size, frames = len(self.basis), counts.sum(1)
        scatter = sums[..., :-1, :-1] - means * sums[..., -1:, :-1]  # beyond what is expected
        scatter -= errors * means.swapaxes(-1, -2) + counts * heard.covariances
        gains = noise.covariances[:, None] @ pulls[..., -size:, :]
        excess = gains @ scatter @ gains.swapaxes(-1, -2)
        squares = heard.precisions @ heard.precisions
        slack = self.slack + np.vdot(squares, scatter) / np.einsum("skii->", counts * squares)
        covariances = noise.covariances + excess.sum(1) / (frames + _STATE_FRAMES)
        weights = (frames.ravel() + 1) / (frames.sum() + len(frames))
        return replace(
            self,
            channel=self.channel + is_steady * steps[0, :size],
            noise=Mixture(weights, noise.means + steps[:, -size:], covariances),
            slack=float(np.clip(slack, *_SLACKS)),
        )

    def steadied(self, cepstra: Floats) -> Floats:
        """Return some frames as they would have been, had the noise kept to its mean."""
        usual = self._means((self.noise.weights @ self.noise.means)[None])
        changes = (usual - self._heard.means).reshape(-1, len(self.basis)).astype(np.float32)
        parts = np.array_split(cepstra, 1 + len(cepstra) // _CHUNK)
        shares = (self._posteriors(_moments(part))[0].reshape(len(part), -1) for part in parts)
        return np.asarray(cepstra + np.concatenate([each @ changes for each in shares]))
