"""Searches and sums over an acyclic lattice.

Except in `topological_order`, states are numbered in topological order from the start state, 0, to
a single end state, and arcs are sorted by source: state s owns arcs `first[s]:first[s + 1]`.
"""

import heapq

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import kernel


@kernel
def topological_order(first: Ints, dst: Ints, start: int) -> tuple[Ints, bool]:
    """Return the states between `start` and the last state, and whether there is a cycle."""
    end = len(first) - 2
    cursor = first.copy()
    status = np.zeros(end + 1, np.int64)  # 1 on the stack, 2 a dead end, 3 reaches the end
    stack = np.empty(end + 1, np.int64)
    order = np.empty(end + 1, np.int64)
    stack[0], status[start] = start, 1
    depth, placed = 1, end + 1
    while depth:
        state = stack[depth - 1]
        if cursor[state] < first[state + 1]:
            following = dst[cursor[state]]
            cursor[state] += 1
            if status[following] == 1:
                return order[:0], True
            if status[following] == 0:
                stack[depth], status[following] = following, 1
                depth += 1
            continue
        depth -= 1
        useful = state == end
        for arc in range(first[state], first[state + 1]):
            useful = useful or status[dst[arc]] == 3
        status[state] = 3 if useful else 2
        if useful:
            placed -= 1
            order[placed] = state
    return order[placed:], False


@kernel
def state_frames(src: Ints, dst: Ints, lengths: Ints, num_states: int) -> Ints:
    """Return the frame at which each state stands, along any one path that reaches it."""
    frames = np.zeros(num_states, np.int64)
    for arc in range(len(src)):
        frames[dst[arc]] = frames[src[arc]] + lengths[arc]
    return frames


@kernel
def costs_to_end(src: Ints, dst: Ints, cost: Floats, num_states: int) -> tuple[Floats, Ints]:
    """Return each state's lowest cost of reaching the end, and the arc that it takes."""
    remaining = np.full(num_states, np.inf)
    taken = np.zeros(num_states, np.int64)
    remaining[num_states - 1] = 0.0
    for arc in range(len(src) - 1, -1, -1):
        through = cost[arc] + remaining[dst[arc]]
        if through <= remaining[src[arc]]:
            remaining[src[arc]], taken[src[arc]] = through, arc
    return remaining, taken


@kernel
def follow(dst: Ints, taken: Ints) -> Ints:
    """Return the arcs from the start state to the end, leaving each state by its `taken` arc."""
    arcs = np.empty(len(taken), np.int64)
    state, length = 0, 0
    while state != len(taken) - 1:
        arcs[length] = taken[state]
        state = dst[arcs[length]]
        length += 1
    return arcs[:length]


@kernel
def best_words(
    arcs: tuple[Ints, Ints, Ints, Floats, Floats], num_states: int, weights: Floats
) -> tuple[Ints, Ints]:
    """Return the best path's words for each row of `weights`, as offsets and words.

    `arcs` is their sources, destinations, words, graph costs and acoustic costs. A row of `weights`
    is an acoustic scale and a word penalty.
    """
    src, dst, word, graph, acoustic = arcs
    offsets, words = np.zeros(len(weights) + 1, np.int64), [word[0] for _ in range(0)]
    cost = np.empty(len(src))
    for row in range(len(weights)):
        for arc in range(len(src)):
            penalty = weights[row, 1] if word[arc] else 0.0
            cost[arc] = graph[arc] + weights[row, 0] * acoustic[arc] + penalty
        for arc in follow(dst, costs_to_end(src, dst, cost, num_states)[1]):
            if word[arc]:
                words.append(word[arc])
        offsets[row + 1] = len(words)
    return offsets, np.array(words)


@kernel
def best_paths(
    first: Ints, dst: Ints, word: Ints, cost: Floats, remaining: Floats, n: int
) -> tuple[Ints, Ints]:
    """Return the best path of each of the `n` best word sequences, as offsets and arcs.

    This is A* search with exact costs to the end, so paths finish in order. A state is expanded
    once for each word history. Among equal costs the newest item wins, so ties do not multiply.
    """
    end = len(first) - 2
    vocabulary = word.max() + 1
    histories = {-1: 0}  # history * vocabulary + word -> longer history
    expanded = {-1: 0}  # history * states + state
    items = [(-1, -1, 0)]  # earlier item, arc, history before the arc
    heap = [(0.0, 0)]  # cost above the best path's, minus the item's number
    offsets, arcs = [0], [0][:0]
    while len(heap) and len(offsets) <= n:
        excess, item = heapq.heappop(heap)
        _, arc, history = items[-item]
        state = dst[arc] if arc >= 0 else 0
        if arc >= 0 and word[arc] != 0:
            history = histories.setdefault(history * vocabulary + word[arc], len(histories))
        key = history * (end + 1) + state
        if key in expanded:
            continue
        expanded[key] = 0
        for arc in range(first[state], first[state + 1]):
            detour = cost[arc] + remaining[dst[arc]] - remaining[state]
            heapq.heappush(heap, (excess + detour, -len(items)))
            items.append((-item, arc, history))
        if state == end:
            step = -item
            while step > 0:
                arcs.append(items[step][1])
                step = items[step][0]
            offsets.append(len(arcs))
    forwards = np.empty(len(arcs), np.int64)
    for path in range(len(offsets) - 1):
        for i in range(offsets[path], offsets[path + 1]):
            forwards[i] = arcs[offsets[path] + offsets[path + 1] - 1 - i]
    return np.array(offsets), forwards


@kernel
def arc_posteriors(src: Ints, dst: Ints, cost: Floats, num_states: int) -> tuple[Floats, float]:
    """Return each arc's posterior, and the log of the sum of exp(-cost) over all paths."""
    alpha = np.full(num_states, -np.inf)
    beta = np.full(num_states, -np.inf)
    alpha[0] = beta[num_states - 1] = 0.0
    for arc in range(len(src)):
        alpha[dst[arc]] = np.logaddexp(alpha[dst[arc]], alpha[src[arc]] - cost[arc])
    posteriors = np.empty(len(src))
    total = alpha[num_states - 1]
    for arc in range(len(src) - 1, -1, -1):
        onward = beta[dst[arc]] - cost[arc]
        beta[src[arc]] = np.logaddexp(beta[src[arc]], onward)
        posteriors[arc] = np.exp(alpha[src[arc]] + onward - total)
    return posteriors, total
