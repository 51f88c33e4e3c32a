"""Viterbi beam search over a graph whose arcs each take one frame."""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.likelihoods import Table, score_tile
from kaldi_bayes.kernels.simd import LANES

_FEWEST_ACTIVE = 20  # As in Kaldi's aligner.


@inline
def _count_within(costs: Floats, size: int, cutoff: float) -> int:
    count = 0
    for i in range(size):
        count += costs[i] <= cutoff
    return count


@inline
def _cutoff(costs: Floats, size: int, best: float, beam: float, most: int) -> float:
    """Return the beam's edge, moved if too few or too many states lie within it."""
    for _ in range(100):
        if _count_within(costs, size, best + beam) >= min(size, _FEWEST_ACTIVE):
            break
        beam *= 1.25
    for _ in range(100):
        if size <= most or _count_within(costs, size, best + beam) <= most:
            break
        beam *= 0.9
    return best + beam


@kernel
def beam_search(
    offsets: Ints,
    targets: Ints,
    labels: Ints,
    arc_costs: Floats,
    starts: Ints,
    start_costs: Floats,
    final_costs: Floats,
    label_pdfs: Ints,
    label_costs: Floats,
    blocks: Floats,
    frames: int,
    table: Table,
    acoustic_scale: float,
    beam: float,
    most_active: int,
    most_behind: float,
) -> tuple[Ints, float]:
    """Return the best path's arc at each frame, and its cost, which is infinite if there is none.

    State s owns arcs `offsets[s]:offsets[s + 1]`. The features and Gaussians are as in
    `score_tiles`. A pdf is scored for 16 frames when an arc first needs one of them. No pdf's
    log-likelihood counts as more than `most_behind` below the last pdf's.
    """
    num_pdfs, largest = len(table[0]) - 1, (table[0][1:] - table[0][:-1]).max()
    loglikes, room = np.empty((num_pdfs, LANES), np.float32), np.empty((largest, LANES), np.float32)
    scored = np.full(num_pdfs, -1)
    size = len(offsets) + len(starts)
    slot = np.full(size, -1, np.int32)
    states, costs, steps = np.empty(size, np.int32), np.empty(size), np.empty(size, np.int32)
    reached, came = np.empty(size), np.empty((size, 2), np.int32)
    history, used = np.empty((64 * frames + size, 2), np.int32), 0  # an arc, and the step before
    active = len(starts)
    for i in range(active):
        states[i], costs[i], steps[i] = starts[i], start_costs[i], -1
    for frame in range(frames):
        block, lane = divmod(frame, LANES)
        count, best, floor, last = 0, np.inf, -np.inf, num_pdfs - 1
        if most_behind < np.inf:
            if scored[last] != block:
                scored[last] = block
                score_tile(blocks, block, table, last, room, 0, loglikes, last)
            floor = loglikes[last, lane] - most_behind
        for i in range(active):
            for arc in range(offsets[states[i]], offsets[states[i] + 1]):
                pdf = label_pdfs[labels[arc]]
                if scored[pdf] != block:
                    scored[pdf] = block
                    score_tile(blocks, block, table, pdf, room, 0, loglikes, pdf)
                cost = costs[i] + arc_costs[arc] + label_costs[labels[arc]]
                cost -= acoustic_scale * max(loglikes[pdf, lane], floor)
                at = slot[targets[arc]]
                if at < 0:
                    at = slot[targets[arc]] = count
                    count += 1
                elif not cost < reached[at]:
                    continue
                reached[at], came[at, 0], came[at, 1] = cost, arc, steps[i]
                best = min(best, cost)
        cutoff = np.inf if frame == frames - 1 else _cutoff(reached, count, best, beam, most_active)
        if used + count > len(history):
            longer = np.empty((2 * len(history), 2), np.int32)
            for step in range(used):
                longer[step, 0], longer[step, 1] = history[step, 0], history[step, 1]
            history = longer
        active = 0
        for at in range(count):
            state = targets[came[at, 0]]
            slot[state] = -1
            if reached[at] <= cutoff:
                history[used, 0], history[used, 1] = came[at, 0], came[at, 1]
                states[active], costs[active], steps[active] = state, reached[at], used
                active, used = active + 1, used + 1
    total, last = np.inf, -1
    for i in range(active):
        if costs[i] + final_costs[states[i]] < total:
            total, last = costs[i] + final_costs[states[i]], steps[i]
    path = np.empty(frames if last >= 0 else 0, np.int64)
    for frame in range(len(path) - 1, -1, -1):
        path[frame], last = history[last, 0], history[last, 1]
    return path, total
