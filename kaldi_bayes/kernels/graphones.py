"""Share words' phones among their letters, and search an n-gram of such pairs for a new word's."""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel

# By node of an n-gram: its last token, its first child, the node that lacks its first token, the
# log-probability of its last token, and the logarithm of its weight on backing off.
Nodes = tuple[Ints, Ints, Ints, Floats, Floats]

_PRIME = 1_000_003


@kernel
def share_phones(
    letters: Ints,
    letter_offsets: Ints,
    phones: Ints,
    phone_offsets: Ints,
    weights: Floats,
    counts: Floats,
    taken: Ints,
) -> None:
    """Run the E step over all the ways to give each letter a run of its word's phones.

    `weights` and `counts` are (longest run + 1, slots), by a run's length and a hash of the letter
    and the run. `taken` gets each letter's length on the best path, or -1 if its word has none.
    """
    sizes, slots = weights.shape
    rows = (letter_offsets[1:] - letter_offsets[:-1]).max() + 1
    columns = (phone_offsets[1:] - phone_offsets[:-1]).max() + sizes
    before, after = np.empty((rows, columns)), np.empty((rows, columns))
    best, step = np.empty((rows, columns)), np.empty((rows, columns), np.int64)
    slot = np.empty((rows, columns, sizes), np.int64)
    for word in range(len(letter_offsets) - 1):
        a, b = letter_offsets[word], phone_offsets[word]
        n, m = letter_offsets[word + 1] - a, phone_offsets[word + 1] - b
        for i in range(n + 1):
            for j in range(m + 1):
                before[i, j], after[i, j], best[i, j] = i + j == 0, i + j == n + m, i + j == 0
        for i in range(n):
            for j in range(m + 1):
                code = letters[a + i]
                for size in range(min(sizes, m - j + 1) if before[i, j] else 0):
                    if size:
                        code = (code * _PRIME + phones[b + j + size - 1]) % slots
                    slot[i, j, size], weight = code, weights[size, code]
                    before[i + 1, j + size] += before[i, j] * weight
                    if best[i, j] * weight > best[i + 1, j + size]:
                        best[i + 1, j + size], step[i + 1, j + size] = best[i, j] * weight, size
        left = m
        for i in range(n - 1, -1, -1):
            if not best[n, m]:
                taken[a + i] = -1
                continue
            taken[a + i] = step[i + 1, left]
            left -= taken[a + i]
            for j in range(m + 1):
                for size in range(min(sizes, m - j + 1) if before[i, j] else 0):
                    rest = weights[size, slot[i, j, size]] * after[i + 1, j + size]
                    after[i, j] += rest
                    counts[size, slot[i, j, size]] += before[i, j] * rest / before[n, m]


@inline
def _first_from(tokens: Ints, low: int, high: int, token: int) -> int:
    while low < high:
        middle = (low + high) // 2
        if tokens[middle] < token:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def best_sequences(
    nodes: Nodes, start: int, firsts: Ints, stops: Ints, width: int
) -> tuple[Ints, Floats]:
    """Return the likeliest rows of tokens after a node, and their log-probabilities, best first.

    Token i is one of `firsts[i]:stops[i]`. The search keeps `width` rows at each step.
    """
    tokens, children, shorter, log_probs, backoffs = nodes
    steps = len(firsts)
    reached, came = np.empty((steps + 1, width), np.int64), np.empty((steps + 1, width), np.int64)
    scores, seen = np.zeros((steps + 1, width)), np.full(children[1], -1)
    reached[0, 0], active = start, 1
    for at in range(steps):
        count = 0
        for row in range(active):
            node, score = reached[at, row], scores[at, row]
            while node >= 0 and (count < width or score > scores[at + 1, width - 1]):
                child = _first_from(tokens, children[node], children[node + 1], firsts[at])
                while child < children[node + 1] and tokens[child] < stops[at]:
                    own, place = score + log_probs[child], count
                    if seen[tokens[child]] != at * width + row:  # No longer context has the token.
                        seen[tokens[child]] = at * width + row
                        while place and scores[at + 1, place - 1] < own:
                            if place < width:
                                scores[at + 1, place] = scores[at + 1, place - 1]
                                reached[at + 1, place] = reached[at + 1, place - 1]
                                came[at + 1, place] = came[at + 1, place - 1]
                            place -= 1
                        if place < width:
                            scores[at + 1, place], reached[at + 1, place] = own, child
                            came[at + 1, place], count = row, min(count + 1, width)
                    child += 1
                node, score = shorter[node], score + backoffs[node]
        active = count
    rows = np.empty((active, steps), np.int64)
    for last in range(active):
        row = last
        for at in range(steps, 0, -1):
            rows[last, at - 1], row = tokens[reached[at, row]], came[at, row]
    return rows, scores[steps, :active]
