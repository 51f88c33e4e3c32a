"""Turn the paths that survive a search into a lattice of words."""

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.kernels import determinise as kernels
from kaldi_bayes.kernels.lattice import costs_to_end

# The most that a frame may add of: the result's arcs, their transition-ids, the subsets' members,
# their strings, and visits to states. Speech in loud babble needs up to half of each.
_ROOM = 8, 320, 160, 4000, 2000
_SPARE = 500  # An utterance has the room of this many more frames.
_TRIES = 3


def determinised(paths: SortedLattice, acwt: float, beam: float) -> tuple[SortedLattice, float]:
    """Return a lattice with one path for each word sequence within the beam: its best.

    Each arc of `paths` has at most one frame. Time and memory are bounded for each frame, so a
    lattice that swells gets a narrower beam. That beam is returned too.
    """
    frames = paths.num_frames + _SPARE
    lattice, reached = _attempt(paths, acwt, beam, frames // 8)  # Clean speech needs no more.
    for _ in range(_TRIES if reached < beam else 0):
        lattice, reached = _attempt(paths, acwt, beam, frames)
        if reached >= beam / 2:
            break
        beam = min(beam / 2, 2 * reached + 1)  # Subsets are then smaller, so the room goes further.
    if lattice is None:
        states = np.arange(len(best := paths.best_path(acwt)))
        lattice, _ = _attempt(paths.taking(best, states, states + 1), acwt, 0.0, frames)
    assert lattice is not None
    return lattice, reached


def _attempt(
    paths: SortedLattice, acwt: float, beam: float, frames: int
) -> tuple[SortedLattice | None, float]:
    cost, end = paths.costs(acwt), paths.num_states - 1
    remaining, _ = costs_to_end(paths.src, paths.dst, cost, paths.num_states)
    lags = cost + remaining[paths.dst] - remaining[paths.src]
    words, labels = ragged.distinct(np.append(0, paths.word))
    labels = np.where(paths.dst == end, len(words), labels[1:])
    own = np.zeros(len(cost), np.int64)
    own[np.diff(paths.offsets) > 0] = paths.tids
    first = np.searchsorted(paths.src, np.arange(end + 2))
    costs = np.column_stack([lags, paths.graph_cost, paths.acoustic_cost])
    room = tuple(each * frames for each in _ROOM)
    arcs, costs, tids, reached = kernels.determinise(
        (first, paths.dst, labels, own, costs), float(beam), room
    )
    if not np.any(arcs[:, 2] == len(words)):
        return None, 0.0
    order = np.argsort(arcs[:, 0], kind="stable")
    offsets, places = ragged.select_rows(np.append(0, arcs[:, 3]), order)
    (src, dst, labels, _), (_, graph, acoustic) = arcs[order].T, costs[order].T
    word, size = np.append(words, 0)[labels], int(dst.max()) + 1
    dst = np.where(labels == len(words), -1, dst)
    lattice = Lattice(size, 0, src, dst, word, graph, acoustic, offsets, tids[places])
    return SortedLattice.of(lattice), reached
