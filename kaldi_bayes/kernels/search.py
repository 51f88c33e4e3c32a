"""A beam search of a decoding graph, which keeps every path that comes near the best.

A token is a state of the graph at one frame, with the least cost of reaching it. A link is an arc
between two tokens. Both lie in flat arrays, frame after frame: frame f has the tokens
`marks[f, 0]:marks[f + 1, 0]`. Its links from the frame before start at `marks[f, 1]`, and its
links that take no frame start at `marks[f, 2]`.

The pruning has the rules of Kaldi's `LatticeFasterDecoder`, so that a beam means the same.
"""

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel

_MIN_ACTIVE, _BEAM_DELTA = 200, 0.5  # Kaldi's defaults
_HALVINGS = 10  # of the interval in which a limit on the active tokens puts the cutoff

# Each state's first arc and its first that takes a frame; each arc's pdf, destination and weight.
Arcs = tuple[Ints, Ints, Ints, Floats]
Tokens = tuple[Ints, Floats]  # states and costs
Links = tuple[Ints, Ints, Ints, Floats]  # source tokens, arcs, destination tokens, acoustic costs


@kernel
def arrange_arcs(offsets: Ints, takes_frame: Bools) -> tuple[Ints, Ints]:
    """Put each state's epsilons first. Return the first table of `Arcs`, and the arcs' order."""
    firsts = np.empty(2 * len(offsets) - 1, np.uint32)
    order = np.empty(len(takes_frame), np.uint32)
    placed = 0
    for state in range(len(offsets) - 1):
        for emitting in range(2):
            firsts[2 * state + emitting] = placed
            for arc in range(offsets[state], offsets[state + 1]):
                if takes_frame[arc] == emitting:
                    order[placed] = arc
                    placed += 1
    firsts[-1] = placed
    return firsts, order


@inline
def _within(costs: Floats, cutoff: float) -> int:
    count = 0
    for i in range(len(costs)):
        count += costs[i] <= cutoff
    return count


@inline
def _cutoff(costs: Floats, best: float, beam: float, max_active: int) -> tuple[float, float]:
    """Return the most that a token may cost to go on, and the beam for the next frame."""
    if len(costs) <= _MIN_ACTIVE:
        return np.inf, np.inf
    within = _within(costs, best + beam)
    if _MIN_ACTIVE < within <= max_active:
        return best + beam, beam
    wanted, low, high = min(max(within, _MIN_ACTIVE + 1), max_active), 0.0, beam
    while _within(costs, best + high) < wanted and high < np.inf:
        low, high = high, 2 * high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if _within(costs, best + middle) < wanted else (low, middle)
    return best + high, high + _BEAM_DELTA


@kernel
def follow_epsilons(
    graph: Arcs, tokens: Tokens, links: Links, slots: Ints, marks: Ints, cutoff: float
) -> bool:
    """Finish the frame `marks[0]`, or return False if there is no room. Either way, clear `slots`.

    On entry, `slots` has 1 more than the token of each of the frame's states, and otherwise 0.
    """
    (firsts, _, targets, weights), (states, costs) = graph, tokens
    start, stop, used = marks[0, 0], marks[1, 0], marks[0, 2]
    sources, arcs, ends, acoustic = links
    waiting, room = used, len(sources)  # The tokens to visit are stacked where the links will go.
    fits = waiting + stop - start < room
    for token in range(start, stop if fits else start):
        state = np.uint64(states[token]) << np.uint64(1)
        sources[np.uint64(waiting)] = token
        waiting += firsts[state] < firsts[state + np.uint64(1)]
    with_epsilons, closed = sources[used:waiting].copy(), stop
    while fits and waiting > used:
        waiting -= 1
        token = sources[waiting]
        first, last = firsts[2 * states[token]], firsts[2 * states[token] + 1]
        fits = max(waiting, stop) + last - first < room
        for arc in range(first, last if fits else first):
            cost, target = costs[token] + weights[arc], targets[arc]
            if cost < cutoff:
                if slots[target] == 0:
                    states[stop], costs[stop], slots[target] = target, np.inf, stop + 1
                    stop += 1
                if cost < costs[slots[target] - 1]:
                    costs[slots[target] - 1], sources[waiting] = cost, slots[target] - 1
                    waiting += firsts[2 * target] < firsts[2 * target + 1]
    for i in range(len(with_epsilons) + stop - closed):
        token = with_epsilons[i] if i < len(with_epsilons) else closed + i - len(with_epsilons)
        first, last = firsts[2 * states[token]], firsts[2 * states[token] + 1]
        fits = fits and used + last - first < room
        for arc in range(first, last if fits else first):
            sources[used], arcs[used], acoustic[used] = token, arc, 0
            ends[used] = slots[targets[arc]] - 1
            used += costs[token] + weights[arc] < cutoff
    for state in states[start:stop]:
        slots[state] = 0
    marks[1, 0], marks[1, 1] = stop, used
    return bool(fits)


# These two loops write first and count after, since no processor could predict their branches.
# Unsigned numbers spare each index the test for a negative one.


@inline
def _cross(
    graph: Arcs,
    tokens: Tokens,
    links: Links,
    loglikes: Floats,
    scale: np.float32,
    places: tuple[int, int, int],
    cutoff: float,
    limit: float,
) -> int:
    """Add the links out of some tokens that cost under `limit`. Return their end, or else -1."""
    (firsts, pdfs, _, weights), (states, costs) = graph, tokens
    (sources, arcs, _, acoustic), (start, stop, begin) = links, places
    used, room, one = np.uint64(begin), np.uint64(len(sources) - 1), np.uint64(1)
    for token in range(np.uint64(start), np.uint64(stop)):
        before = costs[token]
        if before <= cutoff:
            state = np.uint64(states[token]) << one
            first, last = np.uint64(firsts[state + one]), np.uint64(firsts[state + one + one])
            if used + last - first >= room:
                return -1
            for arc in range(first, last):
                own = scale * loglikes[pdfs[arc]]
                sources[used], arcs[used], acoustic[used] = token, arc, own
                used += np.uint64(before + weights[arc] + own < limit)
    return int(np.int64(used))


@inline
def _merge(
    graph: Arcs, tokens: Tokens, links: Links, slots: Ints, places: tuple[int, int, int]
) -> tuple[int, float]:
    """Give some links their destinations. Return the end of the new tokens, and the least cost."""
    (_, _, targets, weights), (states, costs) = graph, tokens
    (sources, arcs, ends, acoustic), (stop, begin, used) = links, places
    count, lowest, one = np.uint64(stop), np.inf, np.uint64(1)
    for link in range(np.uint64(begin), np.uint64(used)):
        cost = costs[sources[link]] + weights[arcs[link]] + acoustic[link]
        target = targets[arcs[link]]
        states[count], costs[count] = target, np.inf
        is_new = np.uint64(slots[target] == 0)
        count += is_new
        token = np.uint64(slots[target]) + is_new * count - one
        slots[target], ends[link], costs[token] = token + one, token, min(costs[token], cost)
        lowest = min(lowest, cost)
    return int(np.int64(count)), lowest


@kernel
def advance(
    graph: Arcs,
    tokens: Tokens,
    links: Links,
    slots: Ints,
    marks: Ints,
    loglikes: Floats,
    beams: tuple[float, float, int],
) -> int:
    """Go on from the frame `marks[0]`, and return how many rows of `loglikes` had room and tokens.

    `beams` has the acoustic scale, the beam and the most active tokens. The arrays of tokens and of
    links must have one length, since each token but the first has a link of its own.
    """
    (firsts, pdfs, _, weights), (states, costs), (acwt, beam, max_active) = graph, tokens, beams
    scale = np.float32(-acwt)
    for frame in range(len(loglikes)):
        start, stop, row = marks[frame, 0], marks[frame + 1, 0], loglikes[frame]
        if start == stop:
            return frame
        best = start + costs[start:stop].argmin()
        cutoff, next_beam = _cutoff(costs[start:stop], costs[best], beam, max_active)
        limit = np.inf
        for arc in range(firsts[2 * states[best] + 1], firsts[2 * states[best] + 2]):
            limit = min(limit, costs[best] + weights[arc] + scale * row[pdfs[arc]] + next_beam)

        begin = marks[frame + 1, 1]
        used = _cross(graph, tokens, links, row, scale, (start, stop, begin), cutoff, limit)
        if used < 0:
            return frame
        count, lowest = _merge(graph, tokens, links, slots, (stop, begin, used))
        marks[frame + 1, 2], marks[frame + 2, 0] = used, count
        if not follow_epsilons(graph, tokens, links, slots, marks[frame + 1 :], lowest + next_beam):
            return frame
    return len(loglikes)


@kernel
def prune(
    weights: Floats, tokens: Tokens, links: Links, marks: Ints, last: Floats, beam: float
) -> None:
    """Drop what lies on no path within `beam` of the best, from the frames of `marks`.

    The last row of `marks` is where they end. A path that ends in a token of the last frame is
    `last` behind the best there.
    """
    (states, costs), (sources, arcs, ends, acoustic) = tokens, links
    base, stop = marks[0, 0], marks[-1, 0]
    behind = np.empty(stop, np.float32)
    behind[base:] = np.inf  # how far behind the best path through each token is
    behind[marks[-2, 0] :] = last
    kept = np.zeros(marks[-1, 1], np.bool_)
    for frame in range(len(marks) - 2, -1, -1):
        for takes_frame in range(2):
            first = marks[frame, 2 - takes_frame]
            after = marks[frame, 2] if takes_frame else marks[frame + 1, 1]
            again = True
            while again:  # Epsilons are in no order, so they are tried until nothing changes.
                again = False
                for link in range(np.uint64(first), np.uint64(after)):
                    end = behind[ends[link]]
                    if end <= beam:
                        source = sources[link]
                        cost = costs[source] + weights[arcs[link]] + acoustic[link]
                        lag = np.float32(end + max(cost - costs[ends[link]], 0.0))
                        kept[link] = lag <= beam
                        if lag < behind[source]:
                            behind[source], again = lag, not takes_frame

    numbers, bounds = np.empty(stop, np.uint32), marks.copy()
    count, used = base, marks[0, 1]
    for frame in range(len(marks) - 1):
        for token in range(np.uint64(bounds[frame, 0]), np.uint64(bounds[frame + 1, 0])):
            if behind[token] <= beam:
                states[count], costs[count], numbers[token] = states[token], costs[token], count
                count += 1
        for part in range(2):
            marks[frame, 1 + part] = used
            after = bounds[frame + 1, 1] if part else bounds[frame, 2]
            for link in range(np.uint64(bounds[frame, 1 + part]), np.uint64(after)):
                if kept[link]:
                    source = sources[link]
                    sources[used] = source if source < base else numbers[source]
                    arcs[used], acoustic[used] = arcs[link], acoustic[link]
                    ends[used] = numbers[ends[link]]
                    used += 1
        marks[frame + 1, 0] = count
    marks[-1, 1] = used
