"""Keep the best path of each word sequence of a lattice (Povey et al., ICASSP 2012).

States and arcs are in the order of `kernels/lattice.py`, and an arc has at most one frame. A state
of the result is a *subset*: the states that some words lead to. Each *member* of it has the costs
and the string of transition-ids that are still owed on the best way there. What all members share
goes onto the arc into the subset, so that later histories can meet in it.

A word's arcs lead to a subset of seeds. Its *closure* has the states where the next word starts.
Seeds are remembered too, since each closure is then worked out only once.

A *lag* is how much more a path costs than the best one does, if it goes on in the best way. Arcs
are made in the order of their lags. So work that stops early has only narrowed the beam.
"""

import heapq

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel

_DELTA = 1 / 1024  # Two subsets are one if their costs differ by less, as in Kaldi.
_NO_ROOM = 1 << 60  # more work than is ever allowed
_LAG, _GRAPH, _ACOUSTIC = range(3)  # the columns of every table of costs

# Each state's first arc; each arc's destination, label, transition-id and (arcs, 3) costs. The
# label 0 is no word, and the arcs into the end state have a label of their own.
Paths = tuple[Ints, Ints, Ints, Ints, Floats]
# Each subset's first member; each member's state, the start of its string, and its costs; and all
# the strings, end to end.
Members = tuple[Ints, Ints, Ints, Floats, Ints]
# For each state, its costs and the best way to it: the member that the way starts from, the state
# before, the last transition-id, and the length of the string. Then a heap of the waiting states.
Ways = tuple[Floats, Ints, list[int]]
_ORIGIN, _BEFORE, _TID, _LENGTH, _WAITING = range(5)
# A heap of the arcs to make: each one's lag, minus its last pair, and its source. A pair has a
# member, one of its arcs, and the pair before. Then each label's last pair, and its least lag.
Tasks = tuple[list[tuple[float, int, int]], list[tuple[int, int, int]], Ints, Floats]


@inline
def _offer(
    ways: Ways,
    state: int,
    costs: tuple[float, float, float],
    way: tuple[int, int, int, int],
) -> None:
    """Note a way to a state, unless a better one is known."""
    (best, steps, waiting), state = ways, int(np.int64(state))
    if not steps[state, _WAITING]:
        steps[state, _WAITING] = 1
        heapq.heappush(waiting, state)
    elif costs[_LAG] >= best[state, _LAG]:
        return
    best[state, _LAG], best[state, _GRAPH], best[state, _ACOUSTIC] = costs
    steps[state, _ORIGIN], steps[state, _BEFORE], steps[state, _TID], steps[state, _LENGTH] = way


@inline
def _plus(a: Floats, i: int, b: Floats, j: int) -> tuple[float, float, float]:
    return a[i, 0] + b[j, 0], a[i, 1] + b[j, 1], a[i, 2] + b[j, 2]


@kernel
def _gather(
    paths: Paths, ways: Ways, members: Members, subset: int, beam: float, closing: bool
) -> int:
    """Make a subset of the waiting states, or else of their closure.

    Return the number of states that were visited, which is `_NO_ROOM` if the subset did not fit.
    """
    (first, dst, labels, tids, costs), (best, steps, waiting) = paths, ways
    bounds, states, starts, owed, strings = members
    count, visits = bounds[subset], 0
    while len(waiting):
        state = heapq.heappop(waiting)
        origin, length = steps[state, _ORIGIN], steps[state, _LENGTH]
        steps[state, _WAITING], is_member = 0, not closing or state == len(first) - 2
        for arc in range(first[state], first[state + 1] if closing else 0):
            if best[state, _LAG] + costs[arc, _LAG] > beam:
                continue
            if labels[arc]:
                is_member = True
            else:
                way = origin, state, tids[arc], length + (tids[arc] > 0)
                _offer(ways, dst[arc], _plus(best, state, costs, arc), way)
        visits += 1
        if not is_member:
            continue
        place = starts[count] + length
        if count + 1 == len(states) or place > len(strings):
            return _NO_ROOM
        states[count], starts[count + 1] = state, place
        for column in range(3):
            owed[count, column] = best[state, column]
        while state >= 0:
            if steps[state, _TID]:
                place -= 1
                strings[place] = steps[state, _TID]
            state = steps[state, _BEFORE]
        for i in range(place - starts[count]):
            strings[starts[count] + i] = strings[starts[origin] + i]
        count += 1
    bounds[subset + 1] = count
    return visits


@kernel
def _take_shared(members: Members, subset: int, costs: Floats, tids: Ints, place: int) -> int:
    """Move what a subset's members share into `costs` and `tids[place:]`. Return its end, or -1."""
    bounds, _, starts, owed, strings = members
    begin, end = bounds[subset], bounds[subset + 1]
    start, best = starts[begin], begin
    shared = starts[begin + 1] - start
    for member in range(begin + 1, end):
        best = member if owed[member, _LAG] < owed[best, _LAG] else best
        most, shared = min(shared, starts[member + 1] - starts[member]), 0
        while shared < most and strings[start + shared] == strings[starts[member] + shared]:
            shared += 1
    if place + shared > len(tids):
        return -1
    for column in range(3):
        least = owed[best, column]
        costs[column] += least
        for member in range(begin, end):
            owed[member, column] -= least
    for i in range(shared):
        tids[place + i] = strings[start + i]
    for member in range(begin, end if shared else begin):
        moved = (member + 1 - begin) * shared
        for i in range(starts[member], starts[member + 1] - moved):
            strings[i] = strings[i + moved]
        starts[member + 1] -= moved
    return int(place + shared)


@kernel
def _find(members: Members, subset: int, slots: Ints) -> int:
    """Return an earlier subset that is equal to the last. If there is none, enter this one."""
    bounds, states, starts, owed, strings = members
    begin, end, key = bounds[subset], bounds[subset + 1], 0
    for member in range(begin, end):
        key = (key * 8191 + states[member] * 131 + starts[member + 1] - starts[member]) % 2147483647
    slot = key * 48271 % len(slots)
    while slots[slot]:
        other = slots[slot] - 1
        shift, gap = bounds[other] - begin, starts[bounds[other]] - starts[begin]
        same, member = bounds[other + 1] - end == shift, begin
        while same and member < end:
            same = (
                states[member + shift] == states[member]
                and starts[member + shift + 1] - starts[member + 1] == gap
                and abs(owed[member + shift, _LAG] - owed[member, _LAG]) < _DELTA
                and abs(owed[member + shift, _GRAPH] - owed[member, _GRAPH]) < _DELTA
            )
            member += 1
        for i in range(starts[begin], starts[end] if same else 0):
            same &= strings[i + gap] == strings[i]
        if same:
            return int(other)
        slot = (slot + 1) % len(slots)
    slots[slot] = subset + 1
    return subset


@inline
def _add_tasks(
    paths: Paths, members: Members, subset: int, lag: float, beam: float, todo: Tasks
) -> None:
    """Queue an arc for each label that leaves a new closure, whose own lag is given."""
    (first, _, labels, _, costs), (bounds, states, _, owed, _) = paths, members
    queue, pairs, lasts, least = todo
    begin = len(pairs)
    for member in range(bounds[subset], bounds[subset + 1]):
        for arc in range(first[states[member]], first[states[member] + 1]):
            label, own = labels[arc], owed[member, _LAG] + costs[arc, _LAG]
            if label and own <= beam:
                is_first = lasts[label] < begin
                pairs.append((member, arc, 0 if is_first else lasts[label]))
                least[label] = own if is_first else min(own, least[label])
                lasts[label] = len(pairs) - 1
    for pair in range(begin, len(pairs)):
        label = labels[pairs[pair][1]]
        if lasts[label] == pair and lag + least[label] <= beam:
            heapq.heappush(queue, (lag + least[label], -pair, subset))


@kernel
def determinise(
    paths: Paths, beam: float, room: tuple[int, ...]
) -> tuple[Ints, Floats, Ints, float]:
    """Return the arcs, their costs and their transition-ids, and the beam that was reached.

    A row of arcs has a source, a destination, a label and the end of its transition-ids. The start
    state is 0. `room` has the most arcs, their most transition-ids, the most members, the length
    of their strings, and the most visits to states.
    """
    first, dst, labels, tids, costs = paths
    most_arcs, most_tids, size, length, most_visits = room
    arcs, arc_costs = np.empty((most_arcs, 4), np.int64), np.zeros((most_arcs, 3))
    arc_tids = np.empty(most_tids, np.int32)
    states, starts, owed = np.empty(size, np.int32), np.empty(size, np.int64), np.empty((size, 3))
    starts[0] = 0
    bounds = np.zeros(2 * most_arcs + 2, np.int64)  # An arc makes at most two subsets.
    members = bounds, states, starts, owed, np.empty(length, np.int32)
    slots = np.zeros((2, len(bounds)), np.int32)  # hash tables of the seeds, and of the closures
    # For seeds: their closure, and where an arc has the tids that lead on to it; and those costs.
    onward, onward_costs = np.empty((len(bounds), 3), np.int64), np.zeros((len(bounds), 3))
    ways = np.empty((len(first), 3)), np.zeros((len(first), 5), np.int32), [0][:0]
    queue, pairs, width = [(0.0, 0, 0)][:0], [(0, 0, 0)], labels.max() + 1
    todo = queue, pairs, np.zeros(width, np.int64), np.empty(width)

    _offer(ways, 0, (0.0, 0.0, 0.0), (0, -1, 0, 0))
    # Numba would compile a callee once more for each literal that it is given.
    zero, yes, no = int(np.int64(0)), bool(np.bool_(True)), bool(np.bool_(False))
    subsets, used, count, reached = zero, zero, 0, beam
    work = most_visits - _gather(paths, ways, members, subsets, beam, yes)
    if work >= 0:
        _add_tasks(paths, members, subsets, 0.0, beam, todo)
        subsets += 1
    while len(queue):
        reached, pair, source = heapq.heappop(queue)  # Of equals the newest, so one path finishes.
        pair, label = -pair, labels[pairs[-pair][1]]
        while pair:
            member, arc, pair = pairs[pair]
            way = member, -1, tids[arc], starts[member + 1] - starts[member] + (tids[arc] > 0)
            _offer(ways, dst[arc], _plus(owed, member, costs, arc), way)
        work -= _gather(paths, ways, members, subsets, beam, no)
        if count == most_arcs or work < 0 or len(pairs) > size:
            break
        place = _take_shared(members, subsets, arc_costs[count], arc_tids, used)
        if place < 0:
            break
        seeds = _find(members, subsets, slots[0])
        if seeds == subsets:
            subsets += 1
            for member in range(bounds[seeds], bounds[subsets]):
                way = member, -1, 0, starts[member + 1] - starts[member]
                own = owed[member, _LAG], owed[member, _GRAPH], owed[member, _ACOUSTIC]
                _offer(ways, states[member], own, way)
            work -= _gather(paths, ways, members, subsets, beam, yes)
            if work < 0:
                break
            stop = _take_shared(members, subsets, onward_costs[seeds], arc_tids, place)
            if stop < 0:
                break
            onward[seeds, 0] = _find(members, subsets, slots[1])
            onward[seeds, 1], onward[seeds, 2] = place, stop
            if onward[seeds, 0] == subsets:
                _add_tasks(paths, members, subsets, reached, beam, todo)
                subsets += 1
        target, start, stop = onward[seeds, 0], onward[seeds, 1], onward[seeds, 2]
        if place + stop - start > most_tids:
            break
        for i in range(stop - start):
            arc_tids[place + i] = arc_tids[start + i]
        for column in range(3):
            arc_costs[count, column] += onward_costs[seeds, column]
        used = place + stop - start
        arcs[count, 0], arcs[count, 1], arcs[count, 2], arcs[count, 3] = source, target, label, used
        count, reached = count + 1, beam
    return arcs[:count], arc_costs[:count], arc_tids[:used], reached
