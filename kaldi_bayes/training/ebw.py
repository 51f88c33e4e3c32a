"""Extended Baum-Welch with I-smoothing (Povey, 2003), with or without speakers' mean transforms.

Statistics are taken about the adapted means. Under transforms, a canonical mean's gradient is
turned into a sum of errors by its average curvature over speakers; the usual formulas follow.
"""

from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.ragged import row_totals
from kaldi_bayes.settings.training import MpeOptions
from kaldi_bayes.training.block_model import BlockModel, chunks, empty_curvature
from kaldi_bayes.training.criteria import Contrast
from kaldi_bayes.transforms.algebra import unpack

_FEW_FRAMES = 3.0  # An ML estimate to smooth to also counts this many frames from the model.
_WEIGHT_ITERS = 50
_LEAST_WEIGHT = 1e-5


def empty_sums(gaussians: Gaussians, transformed: bool) -> dict[str, Floats]:
    """Return the statistics of no data. Their first axis is numerator, denominator, reference."""
    shape = (3, *gaussians.means.shape)
    total = {"counts": np.zeros(shape[:2]), "pulls": np.zeros(shape), "squares": np.zeros(shape)}
    return {**total, "curvature": empty_curvature(gaussians)} if transformed else dict(total)


def add_block(total: dict[str, Floats], model: BlockModel, contrast: Contrast) -> None:
    """Add a block's statistics."""
    rows, parts = contrast.rows, (contrast.numerator, contrast.denominator, contrast.reference)
    means = model.means(rows)
    for i, sums in enumerate(parts):
        errors, squares = sums.about(rows, means)
        total["counts"][i, rows] += sums.counts[rows]
        total["pulls"][i, rows] += model.pull_back(rows, errors)
        total["squares"][i, rows] += squares
    if "curvature" in total:
        counts = np.sum([sums.counts[rows] for sums in parts], axis=0)
        model.add_curvature(rows, counts, total["curvature"])


def _canonical_errors(gaussians: Gaussians, total: dict[str, Floats]) -> Floats:
    if "curvature" not in total:
        return total["pulls"] / gaussians.inv_vars
    errors, counts = np.empty_like(total["pulls"]), total["counts"].sum(0)[:, None, None]
    for chunk in chunks(len(gaussians)):
        one_frame = gaussians.inv_vars[chunk, :, None] * np.eye(gaussians.dim)
        average = (unpack(total["curvature"][chunk])[:, :-1, :-1] + one_frame) / (counts[chunk] + 1)
        pulls = total["pulls"][:, chunk].transpose(1, 2, 0)
        errors[:, chunk] = np.linalg.solve(average, pulls).transpose(2, 0, 1)
    return errors


def maximise(
    gaussians: Gaussians, total: dict[str, Floats], smoothing: float, options: MpeOptions
) -> Gaussians:
    """Return the model after one update.

    D is `smoothing` times the denominator's occupancy or, if that is more,
    twice what keeps the Gaussian's variances positive.
    """
    variances, tau = 1 / gaussians.inv_vars, options.tau
    counts, errors = total["counts"][..., None], _canonical_errors(gaussians, total)
    count, error = counts[0] - counts[1] + tau, errors[0] - errors[1]
    square = total["squares"][0] - total["squares"][1]
    if options.smooth_to == "ml":
        error += tau * errors[2] / (counts[2] + _FEW_FRAMES)
        square += tau * (total["squares"][2] + _FEW_FRAMES * variances) / (counts[2] + _FEW_FRAMES)
    else:
        square += tau * variances
    relative = square / variances
    roots = (np.sqrt((relative - count) ** 2 + 4 * error**2 / variances) - relative - count) / 2
    D = np.maximum(smoothing * counts[1], 2 * roots.max(1, keepdims=True)) + 1e-6
    step = error / (count + D)
    variances = (square + D * variances) / (count + D) - step**2
    log_weights = _log_weights(gaussians, counts[0, :, 0], counts[1, :, 0], options.weight_tau)
    return replace(
        gaussians, log_weights=log_weights, means=gaussians.means + step, inv_vars=1 / variances
    )


def _log_weights(
    gaussians: Gaussians, numerator: Floats, denominator: Floats, tau: float
) -> Floats:
    """Maximise the sum of `numerator log w - denominator w / w_old` within each pdf."""
    weights = old = np.exp(gaussians.log_weights)
    numerator, denominator = numerator + (tau + 1e-6) * old, denominator + (tau + 1e-6) * old
    ratios = denominator / np.maximum(old, 1e-30)
    slack = np.maximum.reduceat(ratios, gaussians.offsets[:-1])[gaussians.pdfs] - ratios
    for _ in range(_WEIGHT_ITERS):
        weights = numerator + slack * weights
        weights = weights / row_totals(gaussians.pdfs, weights)
    weights = np.maximum(weights, _LEAST_WEIGHT)
    return np.asarray(np.log(weights / row_totals(gaussians.pdfs, weights)))
