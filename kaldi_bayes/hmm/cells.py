"""Cells: the (frame, pdf) pairs that an utterance's hypotheses use, each scored once for all."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.gaussians import Gaussians, Whitened
from kaldi_bayes.kernels import likelihoods as kernels
from kaldi_bayes.kernels.simd import LANES


def in_blocks(features: Floats, at_least: int = 0) -> Floats:
    """Return (frames, dim) features as the (blocks, dim, 16) that are scored, padded with zeros."""
    frames, dim = features.shape
    padded = np.zeros((max(-(-frames // LANES), at_least) * LANES, dim), np.float32)
    padded[:frames] = features
    return np.ascontiguousarray(padded.reshape(-1, LANES, dim).transpose(0, 2, 1))


@dataclass(frozen=True)
class Cells:
    """A set of cells, in tiles of one pdf and 16 frames. A cell's number is `16 * tile + lane`.

    Tiles are sorted by pdf and then time, so the cells of one pdf over a span of frames have
    consecutive numbers.
    """

    tile_pdf: Ints
    tile_block: Ints  # the tile's first frame, over 16

    @classmethod
    def covering(cls, pdfs: Ints, starts: Ints, stops: Ints | None = None) -> tuple["Cells", Ints]:
        """Return cells for each pdf from its start to its stop, and the cell at each start.

        Without `stops`, each span is one frame.
        """
        first = starts // LANES
        last = first if stops is None else (stops - 1) // LANES
        width = int(last.max()) + 1
        keys = pdfs.astype(np.int64) * width
        used = np.zeros(int(keys.max()) + width, bool)
        used[keys + first if stops is None else ragged.ranges(keys + first, last - first + 1)] = 1
        tiles = np.flatnonzero(used)
        number = np.empty(len(used), np.int64)
        number[tiles] = np.arange(len(tiles))
        return cls(tiles // width, tiles % width), number[keys + first] * LANES + starts % LANES

    def __len__(self) -> int:
        return len(self.tile_pdf) * LANES

    def frames(self, cells: Ints) -> Ints:
        """Return the frame of each cell."""
        return self.tile_block[cells // LANES] * LANES + cells % LANES

    def pdfs(self, cells: Ints) -> Ints:
        """Return the pdf of each cell."""
        return self.tile_pdf[cells // LANES]

    def weighted(self, occupancy: Floats, pdf_weights: Floats) -> Floats:
        """Multiply each cell's occupancy by its pdf's weight."""
        return (occupancy.reshape(-1, LANES) * pdf_weights[self.tile_pdf, None]).ravel()

    def score(
        self, gaussians: Gaussians | Whitened, features: Floats, whole: Gaussians | None = None
    ) -> "CellScores":
        """Return every cell's log-likelihood and Gaussian posteriors, for (frames, dim) features.

        If `gaussians` is restricted to some pdfs, the posteriors number them as `whole` does.
        """
        table = gaussians if isinstance(gaussians, Whitened) else gaussians.whitened
        blocks = in_blocks(features, self.tile_block.max() + 1)
        first = gaussians.offsets[self.tile_pdf]
        rows = ragged.offsets_of(gaussians.offsets[self.tile_pdf + 1] - first)
        tiles = self.tile_block, self.tile_pdf, rows
        loglikes, posteriors = kernels.score_tiles(blocks, table[:], *tiles)
        if not np.isfinite(loglikes).all():
            raise UtteranceError("the features are too large to have a likelihood")
        first = first if whole is None else whole.offsets[self.tile_pdf]
        return CellScores(self, loglikes.ravel(), posteriors, first, rows)


@dataclass(frozen=True)
class Occupancies:
    """Weights of (frame, Gaussian) pairs: the gamma_m(t) of Yu and Gales, eqs. 35 and 36."""

    frames: Ints
    gaussians: Ints
    weights: Floats

    def used(self) -> tuple[Ints, Ints]:
        """Return the Gaussians that occur, and each pair's place among them."""
        return ragged.distinct(self.gaussians)

    def counts(self, num_gaussians: int) -> Floats:
        """Return each Gaussian's total occupancy."""
        return np.bincount(self.gaussians, self.weights, num_gaussians).astype(np.float64)

    def sums(self, rows: Floats, num_gaussians: int) -> Floats:
        """Return each Gaussian's weighted sum of (frames, width) `rows`."""
        return _scattered(self.gaussians, self.frames, self.weights, rows, num_gaussians)

    def frame_sums(self, rows: Floats, num_frames: int) -> Floats:
        """Return each frame's weighted sum of (gaussians, width) `rows`."""
        return _scattered(self.frames, self.gaussians, self.weights, rows, num_frames)


def _scattered(targets: Ints, sources: Ints, weights: Floats, rows: Floats, size: int) -> Floats:
    out = np.zeros((size, rows.shape[1]))
    return kernels.scatter_rows(targets, sources, weights, np.ascontiguousarray(rows), out)


@dataclass(frozen=True)
class CellScores:
    """What one model says of each cell."""

    cells: Cells
    loglikes: Floats  # (cells,)
    _posteriors: Floats
    _tile_first: Ints
    _tile_rows: Ints

    def posteriors(self, cells: Ints, tolerance: float = 0.0) -> tuple[Ints, Occupancies]:
        """Return the Gaussian posteriors of `cells`, and the offsets that part one from the next.

        Those under `tolerance` times the cell's largest are dropped, and the rest sum to 1.
        """
        offsets, gaussians, weights = kernels.prune_posteriors(
            self._posteriors, self._tile_first, self._tile_rows, cells, tolerance
        )
        frames = np.repeat(self.cells.frames(cells), np.diff(offsets))
        return offsets, Occupancies(frames, gaussians, weights)

    def occupancies(self, cell_weights: Floats, tolerance: float = 0.0) -> Occupancies:
        """Share each cell's weight, positive or negative, among its Gaussians.

        Cells whose weight is within `tolerance` of 0 are left out, and so are shares within half.
        """
        cells = np.flatnonzero(np.abs(cell_weights) > tolerance)
        offsets, shares = self.posteriors(cells, tolerance)
        weights = shares.weights * np.repeat(cell_weights[cells], np.diff(offsets))
        kept = np.abs(weights) > tolerance / 2
        return Occupancies(shares.frames[kept], shares.gaussians[kept], weights[kept])
