"""The model of a speaker in plain float64, for models with one Gaussian a pdf."""

import itertools

import numpy as np
from scipy.optimize import minimize

from tests.factories import pdf_loglikes


def extended(rows):
    return np.column_stack([rows, np.ones(len(rows))])


def run_lengths(labels):
    return np.array(
        [len(run) for _, own in itertools.groupby(labels) for run in [[*own]] for _ in run]
    )


def tree_covariance(tree, spreads):
    """The covariance of all Gaussians' shifts, in one dimension."""
    levels = [tree.regions @ tree.regions.T, *(own[:, None] == own for own in tree.nodes)]
    return np.tensordot(spreads, np.array(levels, float), 1)


def tree_shifts(tree, spreads, counts, sums):
    """Their posterior mean, from frames of unit variance."""
    covariance = tree_covariance(tree, spreads)
    return covariance @ np.linalg.solve(counts[:, None] * covariance + np.eye(len(counts)), sums)


def rate_weight(model, alignments, power):
    visits = duration = 20.0
    for tids in alignments:
        for state, run in itertools.groupby(model.transitions.state[tids]):
            visits += 1
            duration += min(len([*run]) * model.transitions.leaving_probability[state], 5)
    return np.clip((visits / duration) ** power, 0.5, 2)


def mllr_sums(g, features, pdfs, offsets=0):
    """Each row's (E, E) quadratic and (E,) linear term, for means `W xi + offset`."""
    xi, weights, targets = extended(g.means[pdfs]), g.inv_vars[pdfs], features - offsets
    return np.einsum("td,ti,tj->dij", weights, xi, xi), np.einsum(
        "td,ti->di", weights * targets, xi
    )


def mllr_speaker(g, prior, utterances, weight, variance):
    """The mean and covariance of each row of the speaker's transform, given (features, pdfs)."""
    precision = prior.precision[0].copy()
    linear = np.einsum("dij,dj->di", precision, prior.mean[0])
    for features, pdfs in utterances:
        G, k = mllr_sums(g, features, pdfs)
        # The utterance's own estimate has the covariance inv(G) about its transform.
        share = np.linalg.inv(
            np.eye(G.shape[-1]) + variance * G @ np.linalg.inv(prior.precision[0])
        )
        precision += weight * share @ G
        linear += weight * np.einsum("dij,dj->di", share, k)
    covariance = np.linalg.inv(precision)
    return np.einsum("dij,dj->di", covariance, linear), covariance


def fmllr_mode(g, prior, features, pdfs, weights):
    """The transform that is likeliest, given weighted frames."""

    def cost(flat):
        W = flat.reshape(prior.mean[0].shape)
        errors, change = extended(features) @ W.T - g.means[pdfs], W - prior.mean[0]
        fit = weights @ (errors**2 * g.inv_vars[pdfs]).sum(1) / 2
        jacobian = weights.sum() * np.linalg.slogdet(W[:, :-1])[1]
        return fit - jacobian + np.einsum("di,dij,dj", change, prior.precision[0], change) / 2

    return minimize(cost, prior.mean[0].ravel()).x.reshape(prior.mean[0].shape)


def path_loglikes(g, features, paths):
    table = pdf_loglikes(g, features)
    return np.array([table[np.arange(len(pdfs)), pdfs].sum() for pdfs in paths])
