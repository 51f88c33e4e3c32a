"""Align one hypothesis, and count its transitions as well as its states."""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import kernel


@kernel
def count_transitions(
    spans: Ints,
    bases: Ints,
    loglikes: Floats,
    first_arc: Ints,
    arc_to: Ints,
    arc_log_prob: Floats,
    free_end_from: int,
    viterbi: bool,
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, the occupancy of each entry of `loglikes`, and each arc's count.

    Node n may hold frames `spans[n, 0]` to `spans[n, 1]`, which never fall as n rises, and scores
    `loglikes[bases[n] + t]` at frame t. Paths start in node 0. They end on an arc to the number
    after the last node, or in any node from `free_end_from` on. `viterbi` counts only the best.
    """
    nodes, frames = len(spans), spans[-1, 1]
    low = np.searchsorted(spans[:, 1].copy(), np.arange(frames), side="right")
    high = np.searchsorted(spans[:, 0].copy(), np.arange(frames), side="right")
    rest = np.full(len(loglikes), -np.inf)  # the score of all frames after this one
    best_arc = np.full(len(loglikes), -1)

    def onward(arc: int, t: int) -> float:
        to = arc_to[arc]
        if t + 1 == frames:
            return float(arc_log_prob[arc]) if to == nodes else -np.inf
        if not low[t + 1] <= to < high[t + 1]:
            return -np.inf
        return float(arc_log_prob[arc] + loglikes[bases[to] + t + 1] + rest[bases[to] + t + 1])

    for t in range(frames - 1, -1, -1):
        for node in range(low[t], high[t]):
            at, best, total = bases[node] + t, -np.inf, -np.inf
            if t + 1 == frames and node >= free_end_from:
                rest[at] = 0.0
                continue
            for arc in range(first_arc[node], first_arc[node + 1]):
                score = onward(arc, t)
                total = np.logaddexp(total, score)
                if score > best:
                    best, best_arc[at] = score, arc
            rest[at] = best if viterbi else total

    occupancy, counts = np.zeros(len(loglikes)), np.zeros(len(arc_to))
    occupancy[bases[0]] = 1.0
    for t in range(frames):
        for node in range(low[t], high[t]):
            at = bases[node] + t
            if best_arc[at] < 0 or occupancy[at] == 0.0:
                continue
            for arc in range(first_arc[node], first_arc[node + 1]):
                share = (
                    1.0 * (arc == best_arc[at]) if viterbi else np.exp(onward(arc, t) - rest[at])
                )
                counts[arc] += occupancy[at] * share
                if share > 0.0 and t + 1 < frames:
                    occupancy[bases[arc_to[arc]] + t + 1] += occupancy[at] * share
    return loglikes[bases[0]] + rest[bases[0]], occupancy, counts
