"""A model as one block of training speech sees it: under the block's transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells, CellScores
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.transforms.algebra import extend, pack
from kaldi_bayes.transforms.families import Family, Mllr
from kaldi_bayes.transforms.mapping import Dmt

TOLERANCE = 1e-3  # A Gaussian with less than this share of its cell's best posterior is dropped.

_FEW_UTTERANCES = 3  # For so few, it is quicker to adapt only the pdfs that each one uses.
_CHUNK = 2048


@dataclass(frozen=True)
class BlockModel:
    """A model under one block's transform, if it has one, and then under a DMT, if there is one."""

    family: Family
    transform: Floats | None = None
    covariance: Floats | None = None  # of the rows of a mean transform
    dmt: Dmt | None = None
    num_utterances: int = 1

    def features(self, features: Floats) -> Floats:
        """Return the features that the Gaussians see."""
        if self.transform is None or not self.family.constrained:
            return features
        return np.asarray(extend(features) @ self.transform[0].T)

    def means(self, rows: Ints) -> Floats:
        """Return some Gaussians' means, before the DMT."""
        if self.transform is None or not isinstance(self.family, Mllr):
            return self.family.gaussians.means[rows]
        return self.family.means(self.transform, rows)

    def _gaussians(self, pdfs: Ints | None) -> Gaussians:
        whole = gaussians = self.family.gaussians
        if self.transform is not None and isinstance(self.family, Mllr):
            gaussians = self.family.adapt(self.transform, self.covariance, pdfs)
        elif pdfs is not None and self.dmt is not None:
            gaussians = whole.restricted_to(pdfs)[0]
        return gaussians if self.dmt is None else self.dmt.apply(gaussians, whole)

    @cached_property
    def _all(self) -> Gaussians:
        return self._gaussians(None)

    def score(self, cells: Cells, features: Floats) -> CellScores:
        """Score cells on what `features` returned. There is no Jacobian."""
        few = self.num_utterances <= _FEW_UTTERANCES
        gaussians = self._gaussians(cells.tile_pdf) if few else self._all
        return cells.score(gaussians, features, self.family.gaussians)

    def pull_back(self, rows: Ints, vectors: Floats) -> Floats:
        """Return `A' inv(Sigma) v` for each Gaussian's v: a gradient for its canonical mean."""
        pulls: Floats = vectors * self.family.gaussians.inv_vars[rows]
        if self.transform is not None and isinstance(self.family, Mllr):
            classes = self.family.classes[rows]
            for c in np.unique(classes):
                pulls[classes == c] = pulls[classes == c] @ self.transform[c, :, :-1]
        return pulls

    def add_curvature(self, rows: Ints, counts: Floats, total: Floats) -> None:
        """Add `count * E[W' inv(Sigma) W]`, packed, to each Gaussian's row of `total`."""
        assert self.transform is not None and isinstance(self.family, Mllr)
        moments = self.transform[..., None] * self.transform[..., None, :]
        packed = pack(moments if self.covariance is None else moments + self.covariance)
        precisions = counts[:, None] * self.family.gaussians.inv_vars[rows]
        classes = self.family.classes[rows]
        for c in np.unique(classes):
            members = np.flatnonzero(classes == c)
            for chunk in chunks(len(members)):
                total[rows[members[chunk]]] += precisions[members[chunk]] @ packed[c]


def empty_curvature(gaussians: Gaussians) -> Floats:
    """Return what `BlockModel.add_curvature` adds to."""
    return np.zeros((len(gaussians), (gaussians.dim + 1) * (gaussians.dim + 2) // 2))


def chunks(size: int) -> list[slice]:
    """Cut up a range of Gaussians, so that a matrix for each one of a part takes little memory."""
    return [slice(start, start + _CHUNK) for start in range(0, size, _CHUNK)]
