"""Shifts of a model's Gaussians, for what a speaker's own transform leaves.

A Gaussian's shift is a sum of parts. The first varies smoothly with its place in the feature space,
so it reaches sounds that the speaker has not made yet. The others belong to its phone, its state,
its pdf and itself, as in structural MAP (Shinoda and Lee, 2001). Each level has a variance, which
is called its spread. With little speech only the wide levels move, and with more the narrow ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.clusters import distances, k_means, sums
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.settings import constants
from kaldi_bayes.transforms.algebra import extend

LEVELS = tuple(constants.TREE_SPREADS)
_RIDGE = 1e-3  # It keeps the regions' kernel matrix invertible.


@dataclass(frozen=True)
class Residuals:
    """What a transform leaves of some speech."""

    counts: Floats  # (gaussians,)
    sums: Floats  # (gaussians, dim): of the frames' differences from the adapted means
    squares: Floats  # (phones, dim): the same, squared and over the Gaussians' variances


@dataclass(frozen=True)
class Agreement:
    """Normal equations for the levels' spreads, from two parts of a speaker's speech. They add.

    Two Gaussians' mean errors, one from each part, have a product whose expectation is the sum of
    the spreads of the levels that they share. Noise adds nothing to it, however it is correlated
    within an utterance.
    """

    matrix: Floats  # (levels, levels)
    vector: Floats  # (levels,)
    frames: float

    def __add__(self, other: "Agreement") -> "Agreement":
        parts = self.matrix + other.matrix, self.vector + other.vector
        return Agreement(*parts, self.frames + other.frames)

    def spreads(self, prior: Floats) -> Floats:
        """Return the spreads, which are the `prior` ones until there is much speech."""
        held = np.diag(self.matrix) * constants.SPREAD_FRAMES / max(self.frames, 1.0) + 1e-9
        found = np.linalg.solve(self.matrix + np.diag(held), self.vector + held * prior)
        return np.asarray(np.maximum(found, prior / 100))


def spreads_of(strengths: Mapping[str, float]) -> Floats:
    """Return the levels' spreads that a prior has learnt, or else the usual ones."""
    usual = constants.TREE_SPREADS
    return np.array([max(strengths.get(level, usual[level]), 1e-9) for level in LEVELS])


@dataclass(frozen=True)
class ShiftTree:
    """The tree of one model."""

    gaussians: Gaussians
    regions: Floats  # (gaussians, points): two rows' product is how alike their shifts are
    nodes: tuple[Ints, ...]  # each Gaussian's phone, state, pdf and own number

    @classmethod
    def of(cls, model: AcousticModel) -> "ShiftTree":
        """Grow the tree. Phones that share a pdf, as a phone's positions in a word do, are one."""
        g = model.gaussians
        phone, hmm_state, pdf = model.transitions.source.tuples[:, :3].T.astype(np.int64)
        phones = _joined(pdf, phone, g.num_pdfs)
        states = _joined(pdf, phone * (hmm_state.max() + 1) + hmm_state, g.num_pdfs)
        return cls(g, _regions(g), (phones[g.pdfs], states[g.pdfs], g.pdfs, np.arange(len(g))))

    def over(self, gaussians: Gaussians) -> "ShiftTree":
        """Return the same tree for Gaussians that an environment has changed."""
        other = ShiftTree(gaussians, self.regions, self.nodes)
        vars(other).update(_parents=self._parents, _bends=self._bends)
        return other

    def shifts(self, errors: Residuals, spreads: Floats) -> Floats:
        """Return the Gaussians' (gaussians, dim) shifts: the regions', and then the rest."""
        region, *priors = (1 / spreads).astype(np.float32)  # in frames
        counts, used = errors.counts[:, None], np.flatnonzero(errors.counts)
        shares = priors[-1] / (priors[-1] + counts[used])  # The rest goes to the Gaussian's own.
        roots, basis = np.sqrt(shares * counts[used]), self.regions[used]
        basis *= roots
        precision = basis.T @ basis + region * np.eye(basis.shape[1], dtype=np.float32)
        smooth = self.regions @ np.linalg.solve(
            precision, basis.T @ (shares / roots * errors.sums[used])
        )

        # Going up, each node tells its parent what it knows. Going down, it learns from the parent.
        known = [np.column_stack([errors.sums - counts * smooth, counts])]
        for parents, prior in zip(self._parents[::-1], priors[:0:-1], strict=True):
            known.insert(0, sums(parents, known[0], prior / (prior + known[0][:, -1])))
        shifts = known[0][:, :-1] / (known[0][:, -1:] + priors[0])
        for parents, prior, own in zip(self._parents, priors[1:], known[1:], strict=True):
            shifts = (own[:, :-1] + prior * shifts[parents]) / (own[:, -1:] + prior)
        return np.asarray(smooth + shifts)

    @cached_property
    def _parents(self) -> list[Ints]:
        """The phone of each state, the state of each pdf, and the pdf of each Gaussian."""
        parents = [np.zeros(below.max() + 1, np.int64) for below in self.nodes[1:]]
        for own, above, below in zip(parents, self.nodes, self.nodes[1:], strict=False):
            own[below] = above
        return parents

    def given(self, errors: Residuals, spreads: Floats, onto: Gaussians, scaled: bool) -> Gaussians:
        """Return the Gaussians `onto` with a speaker's means, weights and phones' variances.

        If the transform has `scaled` the features, variances change only against each other.
        """
        g, phones, counts = self.gaussians, self.nodes[0], errors.counts
        shifts = self.shifts(errors, spreads)
        explained = (2 * errors.sums - counts[:, None] * shifts) * shifts * g.inv_vars32
        left, frames = errors.squares - sums(phones, explained), constants.VARIANCE_FRAMES
        left = np.maximum(left, errors.squares / 10)
        overall = (left.sum(0) + frames) / (counts.sum() + frames)
        ratios = (left + frames * overall) / (np.bincount(phones, counts) + frames)[:, None]
        ratios /= overall if scaled else 1

        frames, totals = constants.WEIGHT_FRAMES, np.bincount(g.pdfs, counts)[g.pdfs]
        log_weights = np.log((frames * np.exp(onto.log_weights) + counts) / (frames + totals))
        means = np.add(onto.means, shifts, dtype=np.float32)
        inv_vars = onto.inv_vars32 / ratios.astype(np.float32)[phones]
        return Gaussians(g.offsets, log_weights, means, inv_vars)

    def squares(self, used: Ints, squares: Floats, weights: Floats) -> Floats:
        """Return `Residuals.squares`, from the weighted squared errors of the Gaussians `used`."""
        phones, rows = self.nodes[0], squares * self.gaussians.inv_vars[used]
        return sums(phones[used], rows, weights, int(phones.max()) + 1)

    @cached_property
    def _bends(self) -> Floats:
        """The regions without their affine part. The transform hides that from `agreement`."""
        xi = extend(self.gaussians.means - self.gaussians.means.mean(0))
        fit = np.linalg.lstsq(xi.T @ xi, xi.T.astype(np.float32) @ self.regions, rcond=None)[0]
        bends: Floats = xi.astype(np.float32) @ -fit.astype(np.float32)
        bends += self.regions
        return bends

    def agreement(self, first: Residuals, second: Residuals) -> Agreement:
        """Compare what one transform leaves of two parts of a speaker's speech."""
        scales = np.sqrt(
            1 / (1 / self.gaussians.inv_vars32[:: 1 + len(self.regions) // 500]).mean(0)
        )

        def half(errors: Residuals) -> tuple[Floats, Floats]:
            # A common Gaussian must not outvote all the others.
            shares = 1 / (1 + errors.counts * constants.TREE_SPREADS["gaussian"])
            return shares * errors.counts, shares[:, None] * errors.sums * scales

        (ours, a), (theirs, b), bends = half(first), half(second), self._bends
        matrix, vector = np.empty((len(LEVELS),) * 2), np.empty(len(LEVELS))
        matrix[0, 0] = np.vdot((bends.T * ours) @ bends, (bends.T * theirs) @ bends)
        vector[0] = np.vdot(bends.T @ a, bends.T @ b)
        for level, own in enumerate(self.nodes, 1):
            matrix[level, 1:level] = matrix[1 : level + 1, level] = np.bincount(
                own, ours
            ) @ np.bincount(own, theirs)
            if level < len(self.nodes):
                places = np.vdot(sums(own, bends, ours), sums(own, bends, theirs))
            else:  # Each Gaussian is its own node.
                places = np.einsum("gi,gi->g", bends, bends) @ (ours * theirs)
            matrix[level, 0] = matrix[0, level] = places
            vector[level] = np.vdot(sums(own, a), sums(own, b))
        frames = 2 * float(min(first.counts.sum(), second.counts.sum()))
        return Agreement(matrix, vector / self.gaussians.dim, frames)


def _regions(gaussians: Gaussians) -> Floats:
    """Return Nystrom's features for a Gaussian kernel on the means, from points of k-means."""
    places = (gaussians.means - gaussians.means.mean(0)) / np.sqrt((1 / gaussians.inv_vars).mean(0))
    places = places.astype(np.float32)
    points = k_means(places, constants.REGIONS, 3)[1]
    squares = distances(places, points)
    width = np.float32(constants.REGION_WIDTH * squares.mean() + 1e-9)
    values, axes = np.linalg.eigh(np.exp(-distances(points, points) / width).astype(np.float64))
    whitening = (axes / np.sqrt(np.maximum(values, 0) + _RIDGE)).astype(np.float32)
    return np.asarray(np.exp(np.divide(squares, -width, out=squares), out=squares) @ whitening)


def _joined(pdfs: Ints, keys: Ints, num_pdfs: int) -> Ints:
    """Number the sets of pdfs that are linked through the keys that they are paired with."""
    lowest = np.arange(num_pdfs)  # the lowest pdf that each is known to be linked with
    while True:
        of_key, before = np.full(keys.max() + 1, num_pdfs), lowest.copy()
        np.minimum.at(of_key, keys, lowest[pdfs])
        np.minimum.at(lowest, pdfs, of_key[keys])
        if np.array_equal(lowest, before):
            return ragged.distinct(lowest)[1]
