"""A hypothesis's state sequences as an explicit graph, from which single sequences are taken."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm import ragged
from kaldi_bayes.hmm.cells import CellScores, Occupancies
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import FixedPaths, HmmPaths
from kaldi_bayes.kernels import sequences as kernels
from kaldi_bayes.settings.adaptation import RescoreOptions


@dataclass(frozen=True)
class Trellis:
    """Nodes are the emitting states of a hypothesis's phones, in order. Paths start at node 0."""

    active: Ints  # (frames, 2): a frame's first node, and the one after its last
    cell_at_0: Ints  # (nodes,): a node's cell at frame t is this plus t
    first_arc: Ints  # (nodes + 1,): node j is entered by arcs first_arc[j]:first_arc[j + 1]
    sources: Ints  # (arcs,)
    probabilities: Floats  # (arcs,)
    exits: Floats  # (nodes,): the probability of ending in a node
    last_phone: int  # its first node. If no path can end, any may stop in this phone.
    counted: float  # the transitions' log-probability that the graph cost stands for already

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


class HmmTrellises(HmmPaths):
    """`HmmPaths`, with each hypothesis's graph written out."""

    def trellis(self, hypothesis: int) -> Trellis:
        """Return the paths that `align` sums over."""
        own = slice(self._offsets[hypothesis], self._offsets[hypothesis + 1])
        tables, states, spans = self._transitions, self._states[own], self._spans[own]
        phones, columns = np.nonzero(states >= 0)
        count = len(phones)
        node_of = np.full((len(states) + 1, states.shape[1]), -1)
        node_of[phones, columns], node_of[-1, 0] = np.arange(count), count
        first = tables.first_id[states[phones, columns]]
        fan_out = tables.first_id[states[phones, columns] + 1] - first
        tids, sources = ragged.ranges(first, fan_out), np.repeat(np.arange(count), fan_out)
        leaves = tables.target[tids] < 0
        targets = node_of[phones[sources] + leaves, np.maximum(tables.target[tids], 0)]
        probabilities, ends = tables.probability[tids], targets == count
        arcs = np.flatnonzero((targets >= 0) & ~ends)
        arcs = arcs[np.argsort(targets[arcs], kind="stable")]
        frames = np.arange(spans[-1, 1])
        active = [np.searchsorted(spans[phones, side], frames, "right") for side in (1, 0)]
        return Trellis(
            np.stack(active, axis=1),
            self._first_cells[own][phones, columns] - spans[phones, 0],
            ragged.offsets_of(np.bincount(targets[arcs], minlength=count)),
            sources[arcs],
            probabilities[arcs],
            np.bincount(sources[ends], probabilities[ends], count).astype(np.float64),
            int(node_of[-2, 0]),
            float(self._counted[hypothesis]),
        )


class FixedTrellises(FixedPaths):
    """`FixedPaths`, with each hypothesis's one path as a graph that has a node for each frame."""

    def trellis(self, hypothesis: int) -> Trellis:
        """Return the path."""
        cells = self._visited[self._offsets[hypothesis] : self._offsets[hypothesis + 1]]
        nodes, ones = np.arange(len(cells)), np.ones(len(cells))
        active, first_arc = np.stack([nodes, nodes + 1], axis=1), np.concatenate([[0], nodes])
        return Trellis(active, cells - nodes, first_arc, nodes[:-1], ones[:-1], ones, 0, 0.0)


def make_trellises(
    model: AcousticModel, alignments: Ints, options: RescoreOptions
) -> HmmTrellises | FixedTrellises:
    """Return the paths of `search.make_paths`, able to give their graphs."""
    if options.realign:
        return HmmTrellises(model, alignments, options.band)
    return FixedTrellises(model, alignments)
