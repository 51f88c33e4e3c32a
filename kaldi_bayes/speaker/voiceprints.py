"""What a second or two of speech says of its speaker's transform, with no words known.

A voiceprint is the step that the speech would give an fMLLR transform: its statistics `k`, in the
metric of an average frame. In that metric the row noise of the derived prior is the same in every
direction, and the prior's factor adds to some. The offset that CMN would remove is estimated first,
and is a part of the print too. A mixture that sums up the model stands in for an alignment.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.clusters import k_means, sums
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.algebra import extend, mapping_between

_GAUSSIANS, _STEPS = 256, 4  # in the mixture, and of k-means
_USUAL_FRAMES = 200.0  # The model's covariance counts as this many of the speech's frames.
_OFFSET_FRAMES = 2.0  # The same for the first guess at an offset.
_OUTLYING = 2.0  # A frame whose squared error is more, for each dimension, counts for less.
# The lengths of the factor and of the level in a print, against the rest. Voices differ most along
# the first, and one person's level varies as they move.
_FACTOR, _LEVEL = 1.2, 0.2


@dataclass(frozen=True)
class Voiceprinter:
    """The mixture of one model's speech, with the directions in which speakers differ."""

    log_consts: Floats  # (gaussians,)
    natural: Floats  # (gaussians, 2 dim): the weights of a frame, and of its square
    mean: Floats  # (dim,), of all the speech
    covariance: Floats
    scale: Floats  # (dim,): the root of the mean precision
    whiteners: Floats  # (dim, dim + 1, dim + 1), for each row of `k`
    factor: Floats  # (dim (dim + 1), rank), orthonormal
    offsets: Floats  # (dim, raw dim): what a change of the raw features' mean does. Level first.

    @classmethod
    def of(cls, model: AcousticModel, front_end: FrontEnd, loading: Floats) -> "Voiceprinter":
        """Sum up a model for unadapted features. `loading` is the factor of its derived prior."""
        g, tables = model.gaussians, model.transitions
        is_speech = ~tables.pdfs_of_phones([tables.silence_phones[0]], g.num_pdfs)[g.pdfs]
        rows = np.flatnonzero(is_speech | ~is_speech.any())
        centres, shares = g.means[rows], g.frequencies[rows] + 1e-12
        places = (centres * np.sqrt(g.inv_vars.mean(0))).astype(np.float32)
        parts = np.column_stack([np.ones(len(rows)), centres, centres**2 + 1 / g.inv_vars[rows]])
        totals = sums(k_means(places, _GAUSSIANS, _STEPS)[0], parts, shares)
        weights = totals[:, 0] / totals[:, 0].sum()
        means, squares = np.split(totals[:, 1:] / totals[:, :1], 2, 1)
        variances = squares - means**2

        mean, precisions = weights @ means, weights[:, None] / variances
        covariance = (means - mean).T * weights @ (means - mean) + np.diag(weights @ variances)
        metric = precisions.T[:, None] * extend(means).T @ extend(means)
        metric[:, range(g.dim), range(g.dim)] += precisions.T @ variances
        roots = np.linalg.cholesky(metric)
        factor = np.linalg.qr((roots.swapaxes(1, 2) @ loading).reshape(-1, loading.shape[-1]))[0]
        offsets = front_end.of_window.sum(1)
        offsets = np.column_stack([offsets @ front_end.of_cepstra[:, 0], offsets])
        log_consts = np.log(weights) - (means**2 / variances + np.log(variances)).sum(1) / 2
        natural = np.hstack([means / variances, -0.5 / variances])
        return cls(
            log_consts.astype(np.float32),
            natural.astype(np.float32),
            mean,
            covariance,
            np.sqrt(precisions.sum(0)),
            np.linalg.inv(roots).astype(np.float32),
            factor.astype(np.float32),
            offsets,
        )

    def _axes(self, matrix: Floats) -> Floats:
        """Return the offsets' axes once a `matrix` has mapped them, in scaled features."""
        offsets = matrix.T @ self.offsets * self.scale[:, None]
        level = offsets[:, :1] / np.linalg.norm(offsets[:, 0])
        others, sizes, _ = np.linalg.svd(offsets - level @ (level.T @ offsets), full_matrices=False)
        return np.column_stack([level, others[:, sizes > 1e-6 * np.linalg.norm(offsets)]])

    def suited_to(self, phrases: Iterable[Floats]) -> "Suited":
        """Return what makes prints of some phrases, after the map to the model's own moments.

        The map is the same for all, so that a noise or a microphone which they share changes
        neither the posteriors nor the size of the differences between voices.
        """
        scale, axes = self.scale, self._axes(np.eye(len(self.mean)))
        usual, total, count = self.covariance * scale * scale[:, None], np.zeros(len(scale)), 0
        scatter = _USUAL_FRAMES * usual
        for frames in phrases:
            scaled = frames * scale
            total, count = total + scaled.sum(0), count + len(frames)
            scaled -= axes @ (scaled.mean(0) @ axes)
            scatter = scatter + scaled.T @ scaled
        rest = total / count - axes @ (total / count @ axes)
        own = (scatter - count * np.outer(rest, rest)) / (count + _USUAL_FRAMES)
        matrix = scale[:, None] * mapping_between(own, usual) / scale
        return Suited(self, total / count / scale, matrix, self._axes(matrix))


@dataclass(frozen=True)
class Suited:
    """A `Voiceprinter`, with the affine map for one label's speech."""

    printer: Voiceprinter
    centre: Floats
    matrix: Floats
    axes: Floats  # (dim, offsets), orthonormal in scaled features

    def prints(self, frames: Floats, edges: Sequence[int] | Ints) -> tuple[Floats, Floats]:
        """Return the print of each segment of a phrase, and the squared size of its error.

        The error is what the print's two halves disagree by.
        """
        own, dim = self.printer, frames.shape[1]
        basis, mapped = self.axes / own.scale[:, None], (frames - self.centre) @ self.matrix
        offset = mapped.mean(0) * own.scale @ self.axes
        x = (mapped + own.mean - basis @ offset).astype(np.float32)
        scores = np.hstack([x, x * x]) @ own.natural.T + own.log_consts
        posteriors = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -50))
        expected = posteriors @ own.natural / posteriors.sum(1, keepdims=True)
        precisions = -2 * expected[:, dim:]
        errors = x * precisions - expected[:, :dim]
        sizes = (errors * errors / precisions).mean(1, keepdims=True)
        weights = (_OUTLYING / np.maximum(sizes, _OUTLYING)) ** 2
        precisions, errors = precisions * weights, errors * weights

        curvature = basis.T * precisions.sum(0) @ basis + _OFFSET_FRAMES * np.eye(len(offset))
        step = np.linalg.solve(curvature, errors.sum(0) @ basis)
        shift = (basis @ step).astype(np.float32)
        xi, errors = extend(x - shift), errors - precisions * shift

        bounds = np.repeat(edges, 2)[:-1]
        bounds[1::2] += np.diff(edges) // 2
        halves = [*map(slice, bounds, bounds[1:])]
        counts = np.array([weights[rows].sum() + 1e-3 for rows in halves])[:, None, None]
        k = np.eye(dim, dim + 1) - np.array([errors[rows].T @ xi[rows] for rows in halves]) / counts
        white = own.whiteners @ k.astype(np.float32).transpose(1, 2, 0)
        rows = white.reshape(-1, len(halves)).T
        offsets = offset + step - k[:, :, -1] @ basis
        offsets[:, 0] *= _LEVEL
        both = np.hstack([rows, _FACTOR * rows @ own.factor, offsets], dtype=np.float32)
        return (both[::2] + both[1::2]) / 2, np.square(both[::2] - both[1::2]).sum(1) / 4
