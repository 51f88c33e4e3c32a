"""Derive a prior from a model, with no speech.

Most of what speakers and channels do to the features is a few smooth changes of the log spectrum,
and these are the prior's shared factor. The rest is row noise, measured by the model's own
Gaussians. A factor is only a direction in which the transform may move, so one that does not suit
the features, as when they are no cepstra, stays near 0 in every posterior.
"""

from dataclasses import replace

import numpy as np

from kaldi_bayes.acoustics.front_end import FrontEnd, cosines
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.training.moments import Metric
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import Regression, TransformStats

# How many changes of each kind there are, and the standard deviation of the first. These and the
# strengths below are near the best for predicting a speaker's other utterances from one, on each
# of three corpora.
_WARPS = 8, 0.025  # of the frequency axis: the length and shape of the vocal tract
_RANGES = 4, 0.06  # of the spectrum's dynamic range, by band: noise and reverberation
_COLOURS = 6, 0.07  # of loud frames' spectrum against quiet ones': the voice source, noise

# The row noise is worth this many average frames.
_FMLLR_FRAMES, _SPEECH_FRAMES, _SILENCE_FRAMES = 200.0, 300.0, 100.0
_SILENCE_SHARE = 0.5  # of a change of the spectrum, which silence's means follow
_MEAN_FRAMES = 0.5  # Holds back the mean transform of a SAT system, in frames for each frame.
_POINTS = 256  # on the frequency axis


def spectral_changes(count: int) -> Floats:
    """Return how this many plain cepstra change: (changes, count, count), one deviation each."""
    axis, order = (np.arange(_POINTS) + 0.5) / _POINTS, np.arange(count)[:, None]
    basis = cosines(count, _POINTS)
    slopes = -(2**0.5) * np.pi * order * np.sin(np.pi * order * axis)
    changes = []
    for k in range(1, _WARPS[0] + 1):  # The point f of the axis, from 0 to 1, moves by sin(k pi f).
        changes.append(_WARPS[1] / k * (basis * np.sin(k * np.pi * axis)) @ slopes.T / _POINTS)
    for k in range(_RANGES[0]):  # The log spectrum grows by cos(k pi f) times itself.
        weighted = basis * np.cos(k * np.pi * axis)
        changes.append(_RANGES[1] / (1 + k) ** 0.5 * weighted @ basis.T / _POINTS)
    for k in range(1, min(_COLOURS[0] + 1, count)):  # Cepstrum k follows the level, cepstrum 0.
        changes.append(_COLOURS[1] / (1 + k) * (order == k) * (order.T == 0))
    return np.array(changes)


def average_frame(space: TransformSpace, gaussians: Gaussians, plain: Gaussians) -> TransformStats:
    """Return the statistics of one average frame in each class, with all pdfs equally common.

    The frames of each Gaussian are distributed as its counterpart in `plain` says.
    """
    weights = np.exp(gaussians.log_weights) * np.maximum(space.pdf_weights[gaussians.pdfs], 1e-3)
    classes, num_classes = space.tree.classes, space.tree.num_classes
    weights /= np.bincount(classes, weights)[classes]
    precisions = weights[:, None] * gaussians.inv_vars
    means = plain.means if space.constrained else gaussians.means
    residuals = precisions * (gaussians.means - means)
    regression = Regression(extend(means), precisions, residuals, weights, classes)
    stats = regression.statistics(num_classes, space.constrained, np.float32)
    G, k, rows = stats.G.astype(np.float64), stats.k, np.arange(gaussians.dim)
    if space.constrained:  # It acts on frames, which are spread about their means.
        spread = precisions.T @ (1 / plain.inv_vars)
        G[0][:, rows, rows] += spread
        k[0][rows, rows] -= np.diag(spread)
    return TransformStats(G, k, stats.count, space.constrained)


def derive_prior(
    space: TransformSpace, gaussians: Gaussians, plain: Gaussians, front_end: FrontEnd | None
) -> TransformGaussian:
    """Return the prior over transforms of `gaussians`. It has no factor without a `front_end`.

    `plain` is `final.alimdl` in a SAT system, and otherwise the same Gaussians. The transform that
    leads from it to `gaussians` is the mean of a prior over fMLLR.
    """
    frame = average_frame(space, gaussians, plain)
    metric = Metric.of(frame * 1e3, space.free)
    frames, shares = np.full(space.shape[0], _SPEECH_FRAMES), np.ones(space.shape[0])
    if space.constrained:
        frames[0] = _FMLLR_FRAMES
    elif len(frames) == 2:
        frames[1], shares[1] = _SILENCE_FRAMES, _SILENCE_SHARE
    rows = metric.prior(frames[:, None, None, None])
    mean = rows.mean
    if space.constrained and plain is not gaussians:
        single = replace(frame, G=frame.G.astype(np.float32))
        mean = metric.prior(_MEAN_FRAMES * 1e3).given(single * 1e3).mean
    if front_end is None:
        return TransformGaussian.of_rows(mean, rows.precision)
    changes = front_end.carried(spectral_changes(front_end.num_cepstra))
    loading = shares[:, None, None, None] * changes * space.free[..., None]
    return TransformGaussian(mean, rows.precision, loading)
