"""Forward-backward over each hypothesis's chain of phone HMMs."""

import math

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.kernels.jit import kernel
from kaldi_bayes.kernels.simd import LANES

# A state that can be reached never falls further than this, 667 nats, below the frame's best. So
# some path always survives, and nothing is denormal.
_FLOOR = 1e-290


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

    Returns each hypothesis's offset, and a row for each phone: the phone, its first frame, the
    frame after its last, then `width` transition-states, with -1 for those that were not visited.
    The offsets are empty if an alignment is no path through the model's HMMs.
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


@kernel
def emissions(loglikes: Floats, tile_block: Ints, frames: int) -> tuple[Floats, float]:
    """Return each cell's likelihood over its frame's best, and the log of what that took out."""
    best = np.full((tile_block.max() + 1) * LANES, -np.inf)
    for cell in range(len(loglikes)):
        t = tile_block[cell // LANES] * LANES + cell % LANES
        best[t] = max(best[t], loglikes[cell])
    relative = np.empty(len(loglikes))
    for cell in range(len(loglikes)):
        gap = loglikes[cell] - best[tile_block[cell // LANES] * LANES + cell % LANES]
        relative[cell] = math.exp(max(gap, -660.0))
    return relative, best[:frames].sum()


@kernel
def forward_backward(
    offsets: Ints,
    spans: Ints,
    states: Ints,
    first_cells: Ints,
    first_id: Ints,
    target: Ints,
    probability: Floats,
    likelihoods: Floats,
    threshold: float,
) -> tuple[Floats, Ints, Ints, Floats]:
    """Return each hypothesis's log-likelihood, and its occupancies as offsets, cells and weights.

    Hypothesis h has phones `offsets[h]:offsets[h + 1]`. Phone p may hold frames `spans[p, 0]` to
    `spans[p, 1]`. Its HMM state j is transition-state `states[p, j]` (or -1), whose cell at the
    first of those frames is `first_cells[p, j]`. A hypothesis ends by leaving its last phone or, if
    it cannot, in any state of that phone: a decoder may cut an utterance off.

    The backward pass carries occupancies rather than betas, and drops those under `threshold`.
    """
    n, width, frames = len(offsets) - 1, states.shape[1], spans[-1, 1]
    most_phones = room = fan_out = 0
    for h in range(n):
        most_phones = max(most_phones, offsets[h + 1] - offsets[h])
        used = 0
        for p in range(offsets[h], offsets[h + 1]):
            used += (spans[p, 1] - spans[p, 0]) * width
        room = max(room, used)
    for state in range(len(first_id) - 1):
        fan_out = max(fan_out, first_id[state + 1] - first_id[state])
    # A node is an emitting state of one phone, and the node after the last is the exit. Unsigned
    # indices spare the inner loops the test for negative ones.
    most = most_phones * width + 1
    node_of, phone_node = np.empty(width, np.int64), np.empty(most_phones + 2, np.int64)
    cell_at_0, first_arc = np.empty(most, np.int64), np.zeros(most + 1, np.uint64)
    arc_to, arc_probability = np.empty(most * fan_out, np.uint64), np.empty(most * fan_out)
    active = np.empty((frames, 3), np.uint64)  # first node, end, and where they are in `alpha`
    alpha, before = np.empty(room), np.empty(room)  # with and without the frame's emission
    now, then = np.zeros(most), np.zeros(most)
    totals, out_offsets = np.empty(n), np.zeros(n + 1, np.int64)
    cells, weights = np.empty(room + n * frames, np.int64), np.empty(room + n * frames)
    count, one = 0, np.uint64(1)
    for h in range(n):
        first, phones = offsets[h], offsets[h + 1] - offsets[h]
        nodes = arcs = 0
        for p in range(first, first + phones):
            phone_node[p - first] = nodes
            for j in range(width):
                node_of[j] = nodes
                nodes += states[p, j] >= 0
            for j in range(width):
                if states[p, j] >= 0:
                    cell_at_0[node_of[j]] = first_cells[p, j] - spans[p, 0]
                    for tid in range(first_id[states[p, j]], first_id[states[p, j] + 1]):
                        if target[tid] < 0 or states[p, target[tid]] >= 0:
                            arc_to[arcs] = nodes if target[tid] < 0 else node_of[target[tid]]
                            arc_probability[arcs] = probability[tid]
                            arcs += 1
                    first_arc[node_of[j] + 1] = arcs
        phone_node[phones] = nodes

        early = late = 0
        at, scale, total = np.uint64(0), 1.0, 0.0
        now[: nodes + 1] = 0.0
        then[: nodes + 1] = 0.0
        now[0] = carried = 1.0
        for t in range(frames):
            while spans[first + early, 1] <= t:
                early += 1
            while late < phones and spans[first + late, 0] <= t:
                late += 1
            low, high = np.uint64(phone_node[early]), np.uint64(phone_node[late])
            active[t, 0], active[t, 1], active[t, 2] = low, high, at
            for node in range(low, high + one):
                then[node] = 0.0
            peak = 0.0
            for node in range(low, high):
                before[at] = value = now[node]
                if value > 0.0:
                    value = max(value * scale * likelihoods[np.uint64(cell_at_0[node] + t)], _FLOOR)
                    peak = max(peak, value)
                    for arc in range(first_arc[node], first_arc[node + one]):
                        then[arc_to[arc]] += value * arc_probability[arc]
                alpha[at] = value
                at += one
            if t + 1 < frames:
                scale = 1 / peak
                if peak < 1e-100 or carried < 1e-100:  # Take few logarithms.
                    total, carried = total + math.log(carried) + math.log(peak), 1.0
                else:
                    carried *= peak
            now, then = then, now

        low, high, at = active[frames - 1, 0], active[frames - 1, 1], active[frames - 1, 2]
        finish, cut_from = now[nodes], np.uint64(nodes)
        if finish == 0.0:
            cut_from = np.uint64(phone_node[phones - 1])
            for node in range(cut_from, high):
                finish += alpha[at + node - low]
        totals[h] = total + math.log(carried) + math.log(finish)

        if count + room > len(cells):
            cells, weights = np.concatenate((cells, cells)), np.concatenate((weights, weights))
        now[: nodes + 1] = 0.0  # Now these hold each node's occupancy over what flowed into it.
        then[: nodes + 1] = 0.0
        then[nodes] = 1 / finish if cut_from == nodes else 0.0
        for t in range(frames - 1, -1, -1):
            low, high, at = active[t, 0], active[t, 1], active[t, 2]
            for node in range(low, high):
                onward = 1 / finish if t + 1 == frames and node >= cut_from else 0.0
                for arc in range(first_arc[node], first_arc[node + one]):
                    onward += then[arc_to[arc]] * arc_probability[arc]
                share = alpha[at] * onward
                if share > threshold:
                    now[node] = share / before[at]
                    cells[count], weights[count] = cell_at_0[node] + t, share
                    count += 1
                at += one
            later = min(t + 1, frames - 1)
            for node in range(active[later, 0], active[later, 1] + one):
                then[node] = 0.0
            now, then = then, now
        out_offsets[h + 1] = count
    return totals, out_offsets, cells[:count], weights[:count]
