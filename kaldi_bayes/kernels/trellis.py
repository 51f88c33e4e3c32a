"""Forward-backward over each hypothesis's chain of phone HMMs."""

import math

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel

_NEGLIGIBLE = -20.0  # A term this far below another in the log domain adds 2e-9 to it.


@kernel
def split_to_phones(
    alignments: Ints,
    state: Ints,
    target: Ints,
    is_self_loop: Bools,
    state_phone: Ints,
    hmm_state: Ints,
    width: int,
) -> tuple[Ints, Ints]:
    """Cut (n, frames) alignments into phones, whether or not their self-loops are reordered.

    Returns each hypothesis's offset, and a row for each phone: the phone, its first frame, the frame
    after its last, then `width` transition-states, with -1 for those that were not visited. The
    offsets are empty if an alignment is no path through the model's HMMs.
    """
    n, frames = alignments.shape
    offsets = np.zeros(n + 1, np.int64)
    room = n
    for h in range(n):
        for t in range(frames):
            room += target[alignments[h, t]] < 0
    phones = np.full((room, 3 + width), -1, np.int64)
    row = -1
    for h in range(n):
        current, following = -1, -1
        for t in range(frames):
            tid = alignments[h, t]
            if not (is_self_loop[tid] and state[tid] == current):
                current = state[tid]
                if following < 0:
                    row, following = row + 1, 0
                    phones[row, 0], phones[row, 1] = state_phone[current], t
                if state_phone[current] != phones[row, 0] or hmm_state[current] != following:
                    return offsets[:0], phones
                phones[row, 3 + following] = current
                following = target[tid]
            phones[row, 2] = t + 1
        offsets[h + 1] = row + 1
    return offsets, phones[: row + 1]


@inline
def _log_add(a: float, b: float) -> float:
    high, gap = max(a, b), -abs(a - b)
    return high + math.log1p(math.exp(gap)) if gap > _NEGLIGIBLE else high


@kernel
def forward_backward(
    offsets: Ints,
    spans: Ints,
    states: Ints,
    first_cells: Ints,
    first_id: Ints,
    target: Ints,
    log_prob: Floats,
    loglikes: Floats,
    threshold: float,
) -> tuple[Floats, Ints, Ints, Floats]:
    """Return each hypothesis's log-likelihood, and its occupancies as offsets, cells and weights.

    Hypothesis h has phones `offsets[h]:offsets[h + 1]`. Phone p may hold frames `spans[p, 0]` to
    `spans[p, 1]`. Its HMM state j is transition-state `states[p, j]` (or -1), whose cell at the first
    of those frames is `first_cells[p, j]`. A hypothesis ends by leaving its last phone, or in any
    state of that phone if it cannot: a decoder may cut an utterance off.

    The backward pass carries occupancies rather than betas, so it skips those under `threshold`.
    """
    n, width, frames = len(offsets) - 1, states.shape[1], spans[-1, 1]
    base = np.empty(len(spans), np.int64)  # alpha[base[p] + t * width + j] is state j at frame t
    room = 0
    for h in range(n):
        used = 0
        for p in range(offsets[h], offsets[h + 1]):
            base[p] = used - spans[p, 0] * width
            used += (spans[p, 1] - spans[p, 0]) * width
        room = max(room, used)
    alpha, gamma = np.empty(room + width), np.zeros(room + width)
    totals = np.empty(n)
    out_offsets = np.zeros(n + 1, np.int64)
    cells, weights = np.empty(room, np.int64), np.empty(room)
    count = 0
    for h in range(n):
        first, last = offsets[h], offsets[h + 1] - 1
        for i in range(base[last] + frames * width):
            alpha[i] = -np.inf
        alpha[0] = 0.0
        total = unfinished = -np.inf
        for p in range(first, last + 1):  # alpha holds the score before the frame's emission.
            start, stop = spans[p, 0], spans[p, 1]
            for t in range(start, stop):
                for j in range(width):
                    score = alpha[base[p] + t * width + j]
                    if states[p, j] < 0 or score == -np.inf:
                        continue
                    score += loglikes[first_cells[p, j] + t - start]
                    if p == last and t + 1 == frames:
                        unfinished = _log_add(unfinished, score)
                    for tid in range(first_id[states[p, j]], first_id[states[p, j] + 1]):
                        q = p + (target[tid] < 0)
                        if q > last:
                            if t + 1 == frames:
                                total = _log_add(total, score + log_prob[tid])
                        elif spans[q, 0] <= t + 1 < spans[q, 1]:
                            to = base[q] + (t + 1) * width + max(target[tid], 0)
                            alpha[to] = _log_add(alpha[to], score + log_prob[tid])
        finished = total > -np.inf
        totals[h] = total if finished else unfinished
        if count + room > len(cells):
            cells, weights = np.concatenate((cells, cells)), np.concatenate((weights, weights))
        for p in range(last, first - 1, -1):
            start, stop = spans[p, 0], spans[p, 1]
            for t in range(stop - 1, start - 1, -1):
                for j in range(width):
                    here = base[p] + t * width + j
                    gamma[here] = 0.0
                    if states[p, j] < 0 or alpha[here] == -np.inf:
                        continue
                    cell = first_cells[p, j] + t - start
                    score, share = alpha[here] + loglikes[cell], 0.0
                    if p == last and t + 1 == frames and not finished:
                        share = math.exp(score - unfinished)
                    for tid in range(first_id[states[p, j]], first_id[states[p, j] + 1]):
                        q = p + (target[tid] < 0)
                        if q > last:
                            if t + 1 == frames:
                                share += math.exp(score + log_prob[tid] - total)
                        elif spans[q, 0] <= t + 1 < spans[q, 1]:
                            to = base[q] + (t + 1) * width + max(target[tid], 0)
                            if gamma[to] > 0.0:
                                share += gamma[to] * math.exp(score + log_prob[tid] - alpha[to])
                    if share > threshold:
                        gamma[here], cells[count], weights[count] = share, cell, share
                        count += 1
        out_offsets[h + 1] = count
    return totals, out_offsets, cells[:count], weights[:count]
