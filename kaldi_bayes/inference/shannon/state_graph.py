"""A hypothesis's state sequences as an explicit graph, from which single sequences are taken."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import CellScores, Occupancies
from kaldi_bayes.hmm.paths import StateGraph
from kaldi_bayes.kernels import sequences as kernels


@dataclass(frozen=True)
class Trellis:
    """A `StateGraph`, laid out by frame and by the arcs that enter each node."""

    active: Ints  # (frames, 2): a frame's first node, and the one after its last
    cell_at_0: Ints  # (nodes,): a node's cell at frame t is this plus t
    first_arc: Ints  # (nodes + 1,): node j is entered by arcs first_arc[j]:first_arc[j + 1]
    sources: Ints  # (arcs,)
    probabilities: Floats  # (arcs,)
    exits: Floats  # (nodes,): the probability of ending in a node
    last_phone: int
    counted: float

    @classmethod
    def of(cls, graph: StateGraph) -> "Trellis":
        """Lay out a graph."""
        count, frames = len(graph.spans), np.arange(graph.spans[-1, 1])
        active = [np.searchsorted(graph.spans[:, side], frames, "right") for side in (1, 0)]
        ends = graph.targets == count
        arcs = np.argsort(graph.targets, kind="stable")[: np.count_nonzero(~ends)]
        return cls(
            np.stack(active, axis=1),
            graph.first_cells - graph.spans[:, 0],
            ragged.offsets_of(np.bincount(graph.targets[arcs], minlength=count)),
            graph.sources[arcs],
            graph.probabilities[arcs],
            np.bincount(graph.sources[ends], graph.probabilities[ends], count).astype(np.float64),
            graph.last_phone,
            graph.counted,
        )

    def forward(self, loglikes: Floats, power: float = 1.0, best_only: bool = False) -> "Forward":
        """Sum over paths, or find the best, with each cell's likelihood raised to `power`."""
        arcs = self.first_arc, self.sources, self.probabilities
        alpha, log_scale = kernels.forward(
            self.active, self.cell_at_0, *arcs, loglikes, power, best_only
        )
        low, high = self.active[-1]
        last, exits = alpha[-1, : high - low], self.exits
        if not last @ exits[low:high]:
            exits = (np.arange(len(exits)) >= self.last_phone).astype(np.float64)
        endings = last * exits[low:high]
        total = log_scale + np.log(endings.max() if best_only else endings.sum())
        return Forward(self, alpha, exits, endings, float(total))

    def cells(self, nodes: Ints) -> Ints:
        """Return the cells along a path."""
        return self.cell_at_0[nodes] + np.arange(len(nodes))


@dataclass(frozen=True)
class Forward:
    """A forward pass. Sampling back from it is equivalent to Shannon's section 5.3.2."""

    trellis: Trellis
    alpha: Floats
    exits: Floats  # (nodes,), as they were used
    endings: Floats  # the weight of ending in each node of the last frame
    total: float  # the log-likelihood, with all transitions

    def sequence(
        self, scores: CellScores, rng: np.random.Generator | None = None
    ) -> tuple[Ints, Occupancies]:
        """Draw each frame's node and Gaussian or, without `rng`, take the heaviest."""
        trellis, frames = self.trellis, len(self.alpha)
        uniforms = np.full((2, frames), -1.0) if rng is None else rng.random((2, frames))
        arcs = trellis.first_arc, trellis.sources, trellis.probabilities
        nodes = kernels.trace_back(trellis.active, *arcs, self.alpha, self.endings, uniforms[0])
        offsets, shares = scores.posteriors(trellis.cells(nodes))
        chosen = kernels.choose_in_rows(offsets, shares.weights, uniforms[1])
        return nodes, Occupancies(np.arange(frames), shares.gaussians[chosen], np.ones(frames))
