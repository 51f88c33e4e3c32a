"""The greedy and Rao-Blackwellised Gibbs searches for one sequence of Gaussians.

Shannon, section 4.4.1. The transform is integrated out, so a frame's Gaussian is judged by how well
it predicts the frame from all the others.
"""

from collections.abc import Iterator

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.cells import CellScores, Occupancies
from kaldi_bayes.inference import lanes
from kaldi_bayes.inference.shannon.state_graph import Trellis
from kaldi_bayes.kernels import collapsed as kernels
from kaldi_bayes.kernels.simd import LANES
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.families import Mllr


class ComponentSequence:
    """A node of a trellis and a Gaussian for each frame. It starts as the likeliest by `scores`.

    Statistics count `weight` times. A search tries only what `scores` puts within `tolerance` times
    a frame's best choice.
    """

    def __init__(
        self,
        family: Mllr,
        features: Floats,
        trellis: Trellis,
        scores: CellScores,
        weight: float,
        tolerance: float,
    ) -> None:
        self._family, self._features, self._trellis = family, features, trellis
        self._weight, self._tolerance = weight, tolerance
        offsets, shares = scores.posteriors(np.arange(len(scores.loglikes)))
        self._used, places = shares.used()
        self._shares = scores.loglikes, offsets, places, shares.weights
        largest = np.maximum.reduceat(shares.weights, offsets[:-1]).astype(np.float32)
        best = trellis.forward(scores.loglikes + np.log(largest), best_only=True)
        nodes, chosen = best.sequence(scores)
        self._exits = best.exits
        self.choices = np.stack([nodes, np.searchsorted(self._used, chosen.gaussians)])

    @property
    def occupancies(self) -> Occupancies:
        """The sequence, as occupancies of 1."""
        frames = len(self._features)
        return Occupancies(np.arange(frames), self._used[self.choices[1]], np.ones(frames))

    @property
    def unadapted_loglike(self) -> float:
        """`log P(o, theta | h)` with no transform, less the transitions that the graph cost has."""
        trellis, gaussians, nodes = self._trellis, self._family.gaussians, self.choices[0]
        offsets, arcs = ragged.select_rows(trellis.first_arc, nodes[1:])
        taken = trellis.sources[arcs] == nodes[ragged.row_numbers(offsets)]
        steps = np.bincount(ragged.row_numbers(offsets), trellis.probabilities[arcs] * taken)
        transitions = np.log(steps).sum() + np.log(self._exits[nodes[-1]]) - trellis.counted
        chosen = self.occupancies.gaussians
        distances = (self._features - gaussians.means[chosen]) ** 2 * gaussians.inv_vars[chosen]
        return float(transitions + gaussians.log_consts[chosen].sum() - distances.sum() / 2)

    def sweeps(self, posterior: TransformGaussian, uniforms: Floats) -> Iterator[Floats]:
        """Sweep over the frames for each row of `uniforms`, and yield each frame's gain in eq. 4.8.

        A frame's choice is drawn by its uniform, or is the best if that is negative. `posterior`
        must be that of the sequence as it stands.
        """
        gaussians, used, trellis = self._family.gaussians, self._used, self._trellis
        classes, dim, width = posterior.mean.shape
        table = lanes.zeros(classes, width, width + posterior.rank + 1, lanes.round_up(dim, LANES))
        parts = posterior.noise_covariance, posterior.loading, posterior.mean[..., None]
        table[..., :dim] = np.moveaxis(np.concatenate(parts, 3), 1, 3)
        state = table, np.eye(posterior.rank + 1)
        precisions = lanes.padded(self._weight * gaussians.inv_vars[used], LANES)
        xi = extend(gaussians.means[used]).astype(np.float32)
        model = xi, precisions, self._family.classes[used], gaussians.log_consts[used]
        arcs = trellis.first_arc, trellis.sources, trellis.probabilities
        graph = trellis.active, trellis.cell_at_0, *arcs, self._exits
        fixed = model, graph, self._shares, np.ascontiguousarray(self._features, np.float32)
        for row in uniforms:
            yield kernels.sweep(state, *fixed, self.choices, row, self._weight, self._tolerance)

    def search(
        self, posterior: TransformGaussian, sweeps: int, rng: np.random.Generator | None = None
    ) -> float:
        """Move to the best sequence that a search meets, and return what eq. 4.8 gained.

        It is greedy, or given `rng` it samples. The last two sweeps are greedy either way, since a
        sample lies far below the peak that it is near.
        """
        uniforms = np.full((sweeps, len(self._features)), -1.0)
        if rng is not None:
            rng.random(out=uniforms[: max(sweeps - 2, 1)])
        before, level = self.choices.copy(), 0.0
        best, most = before, 0.0
        for row, gains in zip(uniforms, self.sweeps(posterior, uniforms), strict=True):
            levels = level + np.cumsum(gains)
            if levels[peak := int(levels.argmax())] > most:
                best = np.concatenate([self.choices[:, : peak + 1], before[:, peak + 1 :]], axis=1)
                most = float(levels[peak])
            if row[0] < 0 and not gains.any():
                break
            before, level = self.choices.copy(), levels[-1]
        self.choices = best
        return most
