"""A beam search of a decoding graph, which keeps every path that comes near the best.

A token is a state of the graph at one frame, with the least cost of reaching it. A link is an arc
between two tokens. Both lie in flat arrays, frame after frame: frame f has the tokens
`marks[f, 0]:marks[f + 1, 0]`. Its links from the frame before start at `marks[f, 1]`, and its
links that take no frame start at `marks[f, 2]`.

Costs are float32, and are measured from the best token of the frame before, which is that frame's
level. A link has the cost of its destination by way of it.

The pruning has the rules of Kaldi's `LatticeFasterDecoder`, so that a beam means the same.
"""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.likelihoods import Streams, score_ahead
from kaldi_bayes.kernels.simd import (
    LANES,
    below,
    count_up,
    largest,
    load,
    maximum,
    prefetch,
    splat,
    trailing_zeros,
)

_MIN_ACTIVE, _BEAM_DELTA = 200, 0.5  # Kaldi's defaults
_HALVINGS = 10  # of the interval in which a limit on the active tokens puts the cutoff
_BITS = 64  # of a mask
_LOWEST, _HIGHEST = -1e38, 1e30  # Only a link with no score costs less, and no arc costs more.

# The graph is one (rows, 3) table of uint32, so that a state and its arcs share a cache line. A
# state is known by its row. After it come its arcs that take a frame, and then its epsilons.
_SLOT, _EPSILONS, _END = range(3)  # A slot is 1 more than the state's token, and 0 between frames.
_PDF, TARGET, WEIGHT = range(3)  # A weight has the bits of a float32.

Tokens = tuple[Ints, Floats]  # states and costs
Links = tuple[Ints, Ints, Ints, Floats]  # source tokens, arcs, destination tokens, costs
# The streams; each pdf's acoustic cost for the next 16 frames, which is minus infinity until it is
# worked out; and room for a list of one more than the pdfs.
Scores = tuple[Streams, Floats, Ints]


@kernel
def lay_out(
    offsets: Ints, arcs: tuple[Ints, Ints, Floats, Ints], pdfs: Ints, labels: tuple[Ints, Ints]
) -> Ints:
    """Return the table of an FST, whose `arcs` have inputs, outputs, costs and destinations.

    Each row's input and output go into `labels`. State s has the row `offsets[s] + s`.
    """
    inputs, outputs, costs, targets = arcs
    table = np.zeros((len(offsets) - 1 + len(inputs), 3), np.uint32)
    weights = table.view(np.float32)
    for state in range(len(offsets) - 1):
        own = row = offsets[state] + state
        for column in (_EPSILONS, _END):
            for arc in range(offsets[state], offsets[state + 1]):
                if (inputs[arc] == 0) == (column == _END):
                    row += 1
                    table[row, _PDF], weights[row, WEIGHT] = (
                        pdfs[inputs[arc]],
                        min(costs[arc], _HIGHEST),
                    )
                    table[row, TARGET] = offsets[targets[arc]] + targets[arc]
                    labels[0][row], labels[1][row] = inputs[arc], outputs[arc]
            table[own, column] = row + 1
    return table


@inline
def _least(costs: Floats) -> float:
    whole, most = len(costs) - len(costs) % LANES, splat(-np.inf)
    for i in range(0, whole, LANES):
        most = maximum(most, splat(0.0) - load(costs, i))
    least = -largest(most)
    for i in range(whole, len(costs)):
        least = min(least, costs[i])
    return float(least)


@inline
def _within(costs: Floats, cutoff: float) -> int:
    count, most = 0, np.float32(cutoff)
    for i in range(len(costs)):
        count += costs[i] <= most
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
def follow_epsilons(table: Ints, tokens: Tokens, links: Links, marks: Ints, cutoff: float) -> bool:
    """Finish the frame `marks[0]`, or return False if there is no room. Always clear the slots."""
    weights, (states, costs) = table.view(np.float32), tokens
    start, stop, used = marks[0, 0], marks[1, 0], marks[0, 2]
    sources, arcs, ends, totals = links
    waiting, room = used, len(sources)  # The tokens to visit are stacked where the links will go.
    fits = waiting + stop - start < room
    for token in range(np.uint64(start), np.uint64(stop if fits else start)):
        table[states[token], _SLOT], sources[np.uint64(waiting)] = token + np.uint64(1), token
        waiting += table[states[token], _EPSILONS] < table[states[token], _END]
    with_epsilons, closed = sources[used:waiting].copy(), stop
    while fits and waiting > used:
        waiting -= 1
        token = sources[waiting]
        first, last = table[states[token], _EPSILONS], table[states[token], _END]
        fits = max(waiting, stop) + last - first < room
        for arc in range(first, last if fits else first):
            cost, target = costs[token] + weights[arc, WEIGHT], table[arc, TARGET]
            if cost < cutoff:
                if table[target, _SLOT] == 0:
                    states[stop], costs[stop], table[target, _SLOT] = target, np.inf, stop + 1
                    stop += 1
                end = table[target, _SLOT] - 1
                if cost < costs[end]:
                    costs[end], sources[waiting] = cost, end
                    waiting += table[target, _EPSILONS] < table[target, _END]
    for i in range(len(with_epsilons) + stop - closed):
        token = with_epsilons[i] if i < len(with_epsilons) else closed + i - len(with_epsilons)
        first, last = table[states[token], _EPSILONS], table[states[token], _END]
        fits = fits and used + last - first < room
        for arc in range(first, last if fits else first):
            sources[used], arcs[used] = token, arc
            ends[used] = table[table[arc, TARGET], _SLOT] - 1
            totals[used] = costs[token] + weights[arc, WEIGHT]
            used += totals[used] < cutoff
    for state in states[start:stop]:
        table[state, _SLOT] = 0
    marks[1, 0], marks[1, 1] = stop, used
    return bool(fits)


# These loops write first and count after, since no processor could predict their branches. Reading
# the graph is kept apart from that, so that its misses of the cache overlap. Unsigned numbers spare
# each index the test for a negative one.


@inline
def _fan_out(
    table: Ints, tokens: Tokens, links: Links, places: tuple[int, int, int], cutoff: float
) -> int:
    """Give each arc out of the tokens within `cutoff` a link. Return their end, or else -1."""
    (states, costs), (sources, arcs, counts, _), (start, stop, begin) = tokens, links, places
    used, shift, total = np.uint64(begin), np.uint64(begin - start), begin + stop - start
    for token in range(np.uint64(start), np.uint64(stop if total < len(counts) else start)):
        count = table[states[token], _EPSILONS] - states[token] - np.uint32(1)
        counts[token + shift] = count * np.uint32(costs[token] <= np.float32(cutoff))
        total += int(counts[token + shift])
    if total + _BITS >= len(counts):
        return -1
    for token in range(np.uint64(start), np.uint64(stop)):
        first, count, done = states[token] + np.uint32(1), counts[token + shift], np.uint64(0)
        while True:
            count_up(sources, used + done, token, 0)
            count_up(arcs, used + done, first + done, 1)
            done += np.uint64(LANES)
            if done >= count:
                break
        used += count
    return int(np.int64(used))


@inline
def _under(totals: Floats, first: int, stop: int, limit: float) -> np.uint64:
    """Return a bit for each of 64 links from `first`, before `stop`, that is under `limit`."""
    mask = np.uint64(0)
    for part in range(0, _BITS, LANES):
        mask |= below(load(totals, first + part), splat(np.float32(limit))) << np.uint64(part)
    return mask & (~np.uint64(0) >> np.uint64(max(first + _BITS - stop, 0)))


@inline
def _cost(
    table: Ints, costs: Floats, links: Links, scores: Scores, frame: int, places: tuple[int, int]
) -> None:
    """Give some links their costs. A pdf that has no score yet gets one, for 16 frames."""
    (sources, arcs, waiting, totals), (streams, ring, pdfs), (begin, stop) = links, scores, places
    weights, acoustic, count, wanted = table.view(np.float32), ring[frame % LANES], begin, 0
    for link in range(np.uint64(begin), np.uint64(stop)):
        arc = arcs[link]
        totals[link] = costs[sources[link]] + weights[arc, WEIGHT] + acoustic[table[arc, _PDF]]
    for first in range(begin, stop, _BITS):
        mask = _under(totals, first, stop, _LOWEST)
        while mask:
            link, mask = np.uint64(first) + trailing_zeros(mask), mask & (mask - np.uint64(1))
            waiting[count], pdfs[wanted] = link, table[arcs[link], _PDF]
            count, wanted = count + 1, wanted + (acoustic[pdfs[wanted]] < 0)
            acoustic[table[arcs[link], _PDF]] = 0
    score_ahead(streams, pdfs[:wanted], frame, ring)
    for link in waiting[begin:count]:
        arc = arcs[link]
        totals[link] = costs[sources[link]] + weights[arc, WEIGHT] + acoustic[table[arc, _PDF]]


@inline
def _keep(table: Ints, links: Links, places: tuple[int, int], limit: float, level: float) -> int:
    """Keep the links that cost under `limit`, with their states as ends. Return their end."""
    (sources, arcs, ends, totals), (begin, stop), used = links, places, np.uint64(places[0])
    for first in range(begin, stop, _BITS):
        mask = _under(totals, first, stop, limit)
        while mask:
            link, mask = np.uint64(first) + trailing_zeros(mask), mask & (mask - np.uint64(1))
            sources[used], arcs[used], totals[used] = (
                sources[link],
                arcs[link],
                totals[link] - level,
            )
            ends[used] = target = table[arcs[link], TARGET]
            prefetch(table, 3 * np.int64(target))
            used += np.uint64(1)
    return int(np.int64(used))


@inline
def _merge(table: Ints, tokens: Tokens, links: Links, places: tuple[int, int, int]) -> int:
    """Turn some links' states into tokens. Return the end of the new tokens."""
    (states, costs), (_, _, ends, totals), (stop, begin, used) = tokens, links, places
    count, one = np.uint64(stop), np.uint64(1)
    for link in range(np.uint64(begin), np.uint64(used)):
        target = ends[link]
        slot = np.uint64(table[target, _SLOT])
        states[count], is_new = target, np.uint64(slot == 0)
        count += is_new
        slot += is_new * count
        table[target, _SLOT], ends[link] = slot, slot - one
    costs[stop : np.int64(count)] = np.inf
    for link in range(np.uint64(begin), np.uint64(used)):
        costs[ends[link]] = min(costs[ends[link]], totals[link])
    return int(np.int64(count))


@kernel
def advance(
    table: Ints,
    tokens: Tokens,
    links: Links,
    marks: Ints,
    levels: Floats,
    scores: Scores,
    frames: tuple[int, int],
    beams: tuple[float, int],
) -> int:
    """Go from one of `frames` to the other. Return the frame where room or tokens ran out, if any.

    `beams` has the beam and the most active tokens. The arrays of tokens and of links must have
    one length, since each token but the first has a link of its own.
    """
    costs, totals, (beam, max_active) = tokens[1], links[3], beams
    for frame in range(frames[0], frames[1]):
        start, stop, begin = marks[frame, 0], marks[frame + 1, 0], marks[frame + 1, 1]
        if start == stop:
            return frame
        level = levels[frame] = _least(costs[start:stop])
        cutoff, next_beam = _cutoff(costs[start:stop], level, beam, max_active)
        used = _fan_out(table, tokens, links, (start, stop, begin), cutoff)
        if used < 0:
            return frame
        _cost(table, costs, links, scores, frame, (begin, used))
        lowest = _least(totals[begin:used])
        used = _keep(table, links, (begin, used), lowest + next_beam, level)
        marks[frame + 1, 2] = used
        marks[frame + 2, 0] = _merge(table, tokens, links, (stop, begin, used))
        if not follow_epsilons(
            table, tokens, links, marks[frame + 1 :], lowest - level + next_beam
        ):
            return frame
        scores[1][frame % LANES] = -np.inf
    return frames[1]


@kernel
def prune(tokens: Tokens, links: Links, marks: Ints, last: Floats, beam: float) -> None:
    """Drop what lies on no path within `beam` of the best, from the frames of `marks`.

    The last row of `marks` is where they end. A path that ends in a token of the last frame is
    `last` behind the best there.
    """
    (states, costs), (sources, arcs, ends, totals) = tokens, links
    base, stop, most = marks[0, 0], marks[-1, 0], np.float32(min(beam, _HIGHEST))
    behind = np.empty(stop, np.float32)
    behind[base:] = np.inf  # how far behind the best path through each token is
    behind[marks[-2, 0] :] = last
    # The links that stay, from the last, and how many are left to pass at the end of each part.
    kept, count = np.empty(marks[-1, 1] - marks[0, 1] + 1, np.uint32), 0
    after = np.empty((len(marks), 2), np.int64)
    for frame in range(len(marks) - 2, -1, -1):
        for part in range(1, -1, -1):
            first, end = marks[frame, 1 + part], marks[frame + 1, 1] if part else marks[frame, 2]
            after[frame, part], again = count, True
            while again:  # Epsilons are in no order, so they are tried until nothing changes.
                again, count = False, after[frame, part]
                for back in range(end - first):
                    link = np.uint64(end - 1 - back)
                    if behind[ends[link]] <= most:
                        lag = behind[ends[link]] + (totals[link] - costs[ends[link]])
                        kept[count], count = link, count + (lag <= most)
                        if lag < behind[sources[link]]:
                            behind[sources[link]], again = lag, part > 0

    numbers, placed, used, start = np.empty(stop, np.uint32), base, marks[0, 1], base
    for frame in range(len(marks) - 1):
        for token in range(np.uint64(start), np.uint64(marks[frame + 1, 0])):
            if behind[token] <= most:
                states[placed], costs[placed], numbers[token] = states[token], costs[token], placed
                placed += 1
        start, marks[frame + 1, 0] = marks[frame + 1, 0], placed
        for part in range(2):
            marks[frame, 1 + part] = used
            while count > after[frame, part]:
                count, link = count - 1, kept[count - 1]
                sources[used] = sources[link] if sources[link] < base else numbers[sources[link]]
                arcs[used], ends[used], totals[used] = arcs[link], numbers[ends[link]], totals[link]
                used += 1
    marks[-1, 1] = used
