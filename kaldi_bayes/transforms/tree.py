"""A tree of transforms over a model's Gaussians, for what a speaker's own transform leaves.

From the top, the nodes are groups of phones, phones, their states, pdfs and Gaussians. A group has
an affine transform of the means, and each node below it a bias. Each node's prior is centred on its
parent's estimate: structural MAP (Shinoda and Lee, 2001). With little speech every node stays at
its parent, and with more the nodes take over, from the top down.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.kernels.likelihoods import scatter_rows
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.regression import RegressionClasses

_GROUPS = 12
# The frames that the prior is worth, at each kind of node and for a pdf's mixture weights.
_GROUP, _PHONE, _STATE, _PDF, _GAUSSIAN, _WEIGHTS = 1000.0, 60.0, 60.0, 40.0, 40.0, 30.0


@dataclass(frozen=True)
class TransformTree:
    """The tree of one model."""

    gaussians: Gaussians
    groups: tuple[tuple[Ints, Floats], ...]  # each one's Gaussians, and their whitened xi
    levels: tuple[tuple[Ints, float], ...]  # each pdf's node, and the prior's weight there

    @classmethod
    def of(cls, model: AcousticModel, silence_phones: Sequence[int]) -> "TransformTree":
        """Grow the tree. Phones that share a pdf, as a phone's positions in a word do, are one."""
        g, transitions = model.gaussians, model.transitions
        phone, hmm_state, pdf = transitions.source.tuples[:, :3].T.astype(np.int64)
        phones = _joined(pdf, phone, g.num_pdfs)
        states = _joined(pdf, phone * (hmm_state.max() + 1) + hmm_state, g.num_pdfs)
        weights, owners = np.exp(g.log_weights), phones[g.pdfs]
        totals = np.bincount(owners, weights)
        averages = (_sums(owners, x, weights) / totals[:, None] for x in (g.means, g.inv_vars))
        summary = Gaussians(np.arange(len(totals) + 1), np.log(totals), *averages)
        is_silence = np.bincount(
            phones, transitions.pdfs_of_phones(list(silence_phones), len(phones))
        )
        classes = RegressionClasses.grow(summary, _GROUPS, is_silence > 0).classes[owners]

        centred = g.means - np.average(g.means, 0, weights)
        spreads, axes = np.linalg.eigh((centred.T * weights) @ centred / weights.sum())
        spreads = np.maximum(spreads, 1e-6 * spreads.max() + 1e-30)
        xi = extend(centred @ axes / np.sqrt(spreads)).astype(np.float32)
        members = [np.flatnonzero(classes == c) for c in np.unique(classes)]
        levels = (phones, _PHONE), (states, _STATE), (np.arange(g.num_pdfs), _PDF)
        return cls(g, tuple((rows, xi[rows]) for rows in members), levels)

    def given(self, counts: Floats, errors: Floats) -> Gaussians:
        """Return the Gaussians with their MAP means and weights.

        `counts` are their occupancies, and `errors` the (gaussians, dim) sums of their frames'
        differences from the means.
        """
        g, n = self.gaussians, counts.astype(np.float32)[:, None]
        errors = errors.astype(np.float32)
        shifts = np.empty_like(errors)
        for rows, xi in self.groups:
            precision = (xi * n[rows]).T @ xi + _GROUP * np.eye(xi.shape[1])
            shifts[rows] = xi @ np.linalg.solve(precision, xi.T @ errors[rows]).astype(np.float32)
        errors -= n * shifts

        pdf_counts, pdf_errors = np.bincount(g.pdfs, counts), _sums(g.pdfs, errors)
        biases = np.zeros_like(pdf_errors)
        for nodes, prior in self.levels:
            left = _sums(nodes, pdf_errors - pdf_counts[:, None] * biases)
            biases += (left / (np.bincount(nodes, pdf_counts) + prior)[:, None])[nodes]
        shifts += (errors + _GAUSSIAN * biases.astype(np.float32)[g.pdfs]) / (n + _GAUSSIAN)

        weights = (_WEIGHTS * np.exp(g.log_weights) + counts) / (_WEIGHTS + pdf_counts[g.pdfs])
        return g.with_means(g.means + shifts, np.log(weights))


def _sums(owners: Ints, rows: Floats, weights: Floats | None = None) -> Floats:
    """Return each owner's weighted sum of rows."""
    weights = np.ones(len(rows)) if weights is None else weights
    rows = np.ascontiguousarray(rows, np.float64)
    return scatter_rows(owners, np.arange(len(rows)), weights, rows, int(owners.max()) + 1)


def _joined(pdfs: Ints, keys: Ints, num_pdfs: int) -> Ints:
    """Number the sets of pdfs that are linked through the keys that they are paired with."""
    lowest = np.arange(num_pdfs)  # the lowest pdf that each is known to be linked with
    while True:
        of_key, before = np.full(keys.max() + 1, num_pdfs), lowest.copy()
        np.minimum.at(of_key, keys, lowest[pdfs])
        np.minimum.at(lowest, pdfs, of_key[keys])
        if np.array_equal(lowest, before):
            return ragged.distinct(lowest)[1]
