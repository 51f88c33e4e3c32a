"""How a model's features depend on the log spectrum, worked out from the model alone.

Whatever changes the log spectrum linearly, such as a small warp of the frequency axis, is a matrix
on its cosine series, the plain cepstra. A `FrontEnd` carries such a matrix through the lifter, and
through deltas or splicing and LDA, to the features that the model sees.
"""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.io.audio_features import MfccOptions
from kaldi_bayes.io.feature_steps import Deltas, Splice

_NEXT_FRAME = 0.9  # The correlation of a raw feature with itself, one frame later.
_EM_STEPS = 20
# Most neighbouring filters of a bank correlate more than this, even as diagonal Gaussians see them.
_BANK_CORRELATION = 0.2
_BANK_AGREEMENT = 0.7  # The share of pairs that correlate positively. For cepstra it is near 0.5.
_USUAL_CEPSTRA, _MOST_WITH_PITCH = 13, 19
_MOST_APPENDED = 4  # columns of pitch
_MOST_MISFIT = 3.0  # Given options are believed if they predict each spread within this factor.
_NATS = 0.7, 7.0  # The level of a log mel spectrum has a spread within these. That of PLP is less.


def cosines(count: int, points: int) -> Floats:
    """Return the (count, points) basis of the cepstra, each with a mean square of 1."""
    order = np.arange(count)[:, None]
    return np.where(order, 2**0.5, 1) * np.cos(np.pi * order * (np.arange(points) + 0.5) / points)


@dataclass(frozen=True)
class FrontEnd:
    """The linear steps from the plain cepstra of a window of frames to the model's features."""

    kind: str  # what the raw features are taken for, in words
    of_cepstra: Floats  # (raw dim, cepstra); the rows of pitch and the like are 0
    of_window: Floats  # (dim, window, raw dim)
    to_window: Floats  # (window, raw dim, dim): the regression that best undoes `of_window`
    origin: Floats  # (dim,): the features of a speaker's mean spectrum
    present: int  # the place of a frame in its own window
    raw: Floats  # (raw dim, raw dim): the covariance of a raw frame
    of_spectrum: Floats | None  # (raw dim, bins): from the log mel spectrum, if its scale is known

    @classmethod
    def of(
        cls, pipeline: io.FeaturePipeline, gaussians: Gaussians, mfcc: MfccOptions | None = None
    ) -> "FrontEnd | None":
        """Return the front end of a model for unadapted features, or None if it is not this one."""
        if (steps := _linear_steps(pipeline, gaussians.dim)) is None:
            return None
        of_window, offset, present = steps
        weights = np.exp(gaussians.log_weights) / np.exp(gaussians.log_weights).sum()
        mean = weights @ gaussians.means
        centred = gaussians.means - mean
        total = (centred.T * weights) @ centred + np.diag(weights @ (1 / gaussians.inv_vars))
        try:
            found = _raw_features(_raw_covariance(of_window, total), mfcc)
            kind, of_cepstra, raw, of_spectrum = found
            to_window = _regression(of_window, raw).reshape(*of_window.shape[1:], -1)
        except np.linalg.LinAlgError:
            return None
        origin = offset if pipeline.cmvn.norm_means else mean
        of_spectrum = None if pipeline.cmvn.norm_vars else of_spectrum
        return cls(kind, of_cepstra, of_window, to_window, origin, present, raw, of_spectrum)

    @property
    def num_cepstra(self) -> int:
        """How many terms of the cosine series the features hold."""
        return int(self.of_cepstra.shape[1])

    def carried(self, changes: Floats) -> Floats:
        """Turn (count, cepstra, cepstra) matrices into (dim, dim + 1, count) affine transforms."""
        raw = self.of_cepstra @ changes @ np.linalg.pinv(self.of_cepstra)
        dim = len(self.origin)
        moved = (raw[:, None] @ self.to_window).reshape(len(raw), -1, dim)
        linear = self.of_window.reshape(dim, -1) @ moved
        bias = -linear @ self.origin
        return np.concatenate([linear, bias[..., None]], -1).transpose(1, 2, 0)


def _linear_steps(pipeline: io.FeaturePipeline, dim: int) -> tuple[Floats, Floats, int] | None:
    """Return the steps after CMVN: a (dim, window, raw dim) matrix, an offset, a left context."""
    context: Deltas | Splice = pipeline.context
    if isinstance(context, Deltas):
        context = replace(context, truncate=0)
        left = right = context.delta_order * context.delta_window
    else:
        left, right = context.left_context, context.right_context
    window = left + 1 + right
    filters = context.apply(np.eye(window))[left].reshape(-1, window)
    matrix = np.eye(dim) if pipeline.matrix is None else pipeline.matrix.astype(np.float64)
    raw_dim, extra = divmod(matrix.shape[1], len(filters))
    if len(matrix) != dim or not raw_dim or extra > (pipeline.matrix is not None):
        return None
    blocks = matrix[:, : raw_dim * len(filters)].reshape(dim, len(filters), raw_dim)
    return filters.T @ blocks, matrix[:, -1] * extra, left


def in_time(window: int) -> Floats:
    """Return how a window's frames correlate. Its covariance is this times a frame's."""
    times = np.arange(window)
    return np.asarray(_NEXT_FRAME ** np.abs(times[:, None] - times))


def _regression(of_window: Floats, raw: Floats) -> Floats:
    """Return the regression of a window on the features, given the covariance of a raw frame."""
    matrix = of_window.reshape(len(of_window), -1)
    cross = matrix @ np.kron(in_time(of_window.shape[1]), raw)
    return np.linalg.solve(cross @ matrix.T, cross).T


def _raw_covariance(of_window: Floats, total: Floats) -> Floats:
    """Return the covariance of a raw frame that best explains `total`, that of the features.

    LDA drops most of a window, so this takes EM.
    """
    dim, window, raw_dim = of_window.shape
    matrix, times = of_window.reshape(dim, -1), in_time(window)
    undo_time = np.linalg.inv(times) / window
    sizes = (of_window**2).sum((0, 1))
    raw = np.diag(1 / (sizes + 1e-9 * sizes.max() + 1e-30))
    for _ in range(_EM_STEPS):
        whole, regression = np.kron(times, raw), _regression(of_window, raw)
        whole += regression @ (total - matrix @ whole @ matrix.T) @ regression.T
        raw = np.einsum("tiuj,tu->ij", whole.reshape(window, raw_dim, window, raw_dim), undo_time)
    return raw


def _raw_features(
    covariance: Floats, mfcc: MfccOptions | None
) -> tuple[str, Floats, Floats, Floats | None]:
    """Return `FrontEnd`'s `kind`, `of_cepstra`, `raw` and `of_spectrum`.

    The spread of plain cepstrum n falls as 1 / (1 + n) in speech. So the features' own spreads
    show how each was scaled, whether by a lifter, by PLP or by normalising the variance. That law
    also gives a filter bank a better covariance than can be had from diagonal Gaussians.
    """
    spreads, dim = np.sqrt(np.diag(covariance)), len(covariance)
    if (bank := _filter_bank(covariance / spreads / spreads[:, None])) is not None:
        count = bank.stop - bank.start
        basis = cosines(count, count)
        usual, covariance = (basis.T / np.arange(1, count + 1) ** 2) @ basis, np.diag(spreads**2)
        covariance[bank, bank] = usual * np.trace(covariance[bank, bank]) / np.trace(usual)
        columns = np.eye(dim, count, -bank.start)
        return f"{count} filter banks", columns @ basis.T, covariance, columns
    fits = mfcc is not None and 0 <= dim - mfcc.num_ceps <= _MOST_APPENDED
    if mfcc is not None and fits and _misfit(spreads, mfcc)[0] < np.log(_MOST_MISFIT):
        of_cepstra = np.eye(dim, mfcc.num_ceps) @ mfcc.matrix()
        return f"{mfcc.num_ceps} MFCCs", of_cepstra, covariance, _of_spectrum(spreads, mfcc)
    count = min(dim, _USUAL_CEPSTRA) if dim <= _MOST_WITH_PITCH else dim
    scales, bins = spreads[:count] * np.arange(1, count + 1), max(count, MfccOptions.num_mel_bins)
    guesses = (MfccOptions(num_ceps=count, num_mel_bins=bins, use_energy=e) for e in (False, True))
    guess = min(guesses, key=lambda each: _misfit(spreads, each)[0])
    return f"{count} cepstra", np.eye(dim, count) * scales, covariance, _of_spectrum(spreads, guess)


def _misfit(spreads: Floats, mfcc: MfccOptions) -> tuple[float, float]:
    """Return the log of the worst factor by which options miss a spread, and the overall scale."""
    expected = np.abs(mfcc.matrix()) @ (1 / np.arange(1, mfcc.num_ceps + 1))
    misfits = np.log(spreads[: mfcc.num_ceps] / np.maximum(expected, 1e-9))
    return float(np.abs(misfits - np.median(misfits)).max()), float(np.exp(np.median(misfits)))


def _of_spectrum(spreads: Floats, mfcc: MfccOptions) -> Floats | None:
    """Return the matrix of some options, if features with these spreads can have come from it."""
    (misfit, scale), count, bins = _misfit(spreads, mfcc), mfcc.num_ceps, mfcc.num_mel_bins
    if misfit > np.log(_MOST_MISFIT) or count > bins or not _NATS[0] < scale / bins**0.5 < _NATS[1]:
        return None
    columns = np.eye(len(spreads), count)
    return np.asarray(columns @ mfcc.matrix() @ cosines(count, bins) / bins**0.5)


def _filter_bank(correlations: Floats) -> slice | None:
    """Return the columns that are a bank's: neighbours are alike, and all rise with the level."""
    linked = np.flatnonzero(np.diag(correlations, 1) > _BANK_CORRELATION)
    if len(linked) <= len(correlations) / 2:
        return None
    bank = slice(int(linked[0]), int(linked[-1]) + 2)
    return bank if np.mean(correlations[bank, bank] > 0) > _BANK_AGREEMENT else None
