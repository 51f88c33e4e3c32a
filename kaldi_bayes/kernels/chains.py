"""Forward-backward over a fixed sequence of states, whose starts may each move a little."""

import math

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel


@inline
def _log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if not low - high > -20 else high + math.log1p(math.exp(low - high))


@kernel
def entry_posteriors(
    starts: Ints,
    reach: int,
    scores: Floats,
    offsets: Ints,
    log_stays: Floats,
    bonuses: Floats,
    rewarded: Floats,
) -> Floats:
    """Return each state's probability of starting from `reach` frames early to `reach` late.

    `starts` has one more entry, for the end. That and the first, which is 0, cannot move. State s
    scores `scores[offsets[s] + t]` at frame t, and gains `rewarded[s] * bonuses[t]` by starting
    there. Every path leaves each state once, so the probabilities of leaving cancel.
    """
    states, frames, width = len(starts) - 1, starts[-1], 2 * reach + 1
    forward, backward = np.full((states + 1, width), -np.inf), np.full((states + 1, width), -np.inf)
    forward[0, reach] = backward[states, reach] = 0
    for s in range(states):
        own, following, staying = starts[s] - reach, starts[s + 1] - reach, -np.inf
        for t in range(max(own, 0), min(following + width - 1, frames)):
            entering = forward[s, t - own] if t - own < width else -np.inf
            staying = _log_add(staying + log_stays[s], entering) + scores[offsets[s] + t]
            if t + 1 >= following:
                bonus = rewarded[s + 1] * bonuses[t + 1] if t + 1 < frames else 0.0
                forward[s + 1, t + 1 - following] = staying + bonus
    total = forward[states, reach]
    for s in range(states - 1, -1, -1):
        own, following, rest = starts[s] - reach, starts[s + 1] - reach, -np.inf
        for t in range(min(following + width - 1, frames) - 1, max(own, 0) - 1, -1):
            leaving = -np.inf
            if t + 1 >= following:
                bonus = rewarded[s + 1] * bonuses[t + 1] if t + 1 < frames else 0.0
                leaving = backward[s + 1, t + 1 - following] + bonus
            rest = _log_add(rest + log_stays[s], leaving) + scores[offsets[s] + t]
            if t - own < width:
                backward[s, t - own] = rest
    for s in range(states + 1):
        for i in range(width):
            forward[s, i] = math.exp(forward[s, i] + backward[s, i] - total)
    return forward
