"""The stretches of an alignment that are fit to train on. Each starts and ends in a pause."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from kaldi_bayes.alignment.timing import Alignment, Segment

# Seconds: the least that counts as a pause, the most that a stretch has within it and at each end,
# and the least speech that makes a stretch.
_PAUSE, _LONG_PAUSE, _MARGIN, _SHORTEST = 0.05, 2.0, 0.25, 0.2
_WRONG = -8.0  # Words in a row are taken to be wrong if their scores' log odds sum to less.


class Stretch(NamedTuple):
    """Words, with a little of the pauses around them."""

    start: float
    end: float
    words: Sequence[Segment]


def good_stretches(
    alignment: Alignment, span: tuple[float, float], longest: float, unfit: Collection[int] = ()
) -> Iterator[Stretch]:
    """Yield those of an utterance that lasts for `span`. None has the words at the places `unfit`.

    A phrase, which is what lies between two pauses, is left out whole if any of it is in doubt.
    """
    sounds = sorted([*alignment.words, *alignment.untranscribed], key=lambda each: each.start)
    bad = {None, *unfit, *(each.word for each in alignment.doubtful)}
    missing = sorted(each.word or 0 for each in alignment.unspoken)
    pauses = [after.start - before.end for before, after in pairwise(sounds)]
    room = (
        [sounds[0].start - span[0], *(each / 2 for each in pauses), span[1] - sounds[-1].end]
        if sounds
        else []
    )

    def cut(first: int, stop: int) -> Iterator[Stretch]:
        start = sounds[first].start - min(room[first], _MARGIN)
        end = sounds[stop - 1].end + min(room[stop], _MARGIN)
        if end - start <= longest:
            if sounds[stop - 1].end - sounds[first].start >= _SHORTEST:
                yield Stretch(start, end, sounds[first:stop])
        elif stop - first > 1:  # Of like pauses, the one nearest to the middle is taken.
            inner, size = range(first + 1, stop), stop - first
            at = max(inner, key=lambda i: (room[i] + 1e-3) * min(i - first, stop - i, size / 4))
            yield from cut(first, at)
            yield from cut(at, stop)

    def lacks_words(first: Segment, last: Segment) -> bool:
        return bisect_left(missing, first.word or 0) < bisect_left(missing, last.word or 0)

    runs: list[list[int]] = []
    edges = [0, *(at for at, pause in enumerate(pauses, 1) if pause >= _PAUSE), len(sounds)]
    for first, stop in pairwise(edges if sounds else ()):
        phrase = sounds[first:stop]
        if any(each.word in bad for each in phrase) or lacks_words(phrase[0], phrase[-1]):
            continue
        if _worst(phrase) < _WRONG:
            continue
        follows = runs and runs[-1][1] == first and pauses[first - 1] <= _LONG_PAUSE
        if follows and not lacks_words(sounds[first - 1], phrase[0]):
            runs[-1][1] = stop
        else:
            runs.append([first, stop])
    for first, stop in runs:
        yield from cut(first, stop)


def _worst(words: Sequence[Segment]) -> float:
    """Return the lowest sum of the log odds of any words in a row."""
    worst = total = 0.0
    for score in (min(max(each.score, 1e-4), 1 - 1e-4) for each in words if each.score is not None):
        total = min(total, 0.0) + math.log(score / (1 - score))
        worst = min(worst, total)
    return worst
