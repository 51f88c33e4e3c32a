"""The bound of one hypothesis in plain float64, with nothing shared and nothing pruned."""

import numpy as np
from scipy.special import logsumexp

from kaldi_bayes.transforms.statistics import TransformStats
from tests.factories import gaussian_loglikes, pdf_loglikes


def statistics(space, gaussians, features, gamma):
    """Eqs. 35 and 36, or their constrained forms, from (frames, gaussians) occupancies."""
    classes, dim, size = space.shape
    G, k = np.zeros((classes, dim, size, size)), np.zeros(space.shape)
    for t, m in np.argwhere(gamma):
        c, error = space.tree.classes[m], features[t] - gaussians.means[m]
        xi = np.append(features[t] if space.constrained else gaussians.means[m], 1)
        weights = gamma[t, m] * gaussians.inv_vars[m]
        G[c] += weights[:, None, None] * np.outer(xi, xi)
        k[c] += np.outer(weights * (-error if space.constrained else error), xi)
    count = np.bincount(space.tree.classes, gamma.sum(0), classes)
    return TransformStats(G, k, count, space.constrained)


def fixed_alignment_score(model, prior, features, alignment, first, weight, integrate):
    """The tempered VB bound or MAP score, with Gaussian posteriors from the `first` Gaussians."""
    g, belief, pdfs = model.gaussians, prior.distribution, model.transitions.pdf[alignment]
    start = pdf_loglikes(first, features)[np.arange(len(pdfs)), pdfs]
    log_gamma = gaussian_loglikes(first, features) - start[:, None]
    gamma = np.exp(log_gamma) * (g.pdfs == pdfs[:, None])
    frame_weights = prior.space.pdf_weights[pdfs]
    at_identity = (gamma * (gaussian_loglikes(g, features) - log_gamma)).sum(1)
    stats = statistics(prior.space, g, features, gamma * weight * frame_weights[:, None])
    pairs = [(component, component.given(stats)) for component in belief.components]
    if integrate:
        gain = logsumexp(belief.log_weights + [p.log_evidence(stats, q) for p, q in pairs])
    else:
        gain = max(
            belief.log_peaks + [stats.gain(q.mean) + p.log_density(q.mean) for p, q in pairs]
        )
    return start.sum() + frame_weights @ (at_identity - start) + gain / weight
