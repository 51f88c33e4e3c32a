"""Subtitles in SubRip's format, SRT."""

from collections.abc import Iterable, Iterator, Sequence

from kaldi_bayes.io.text import to_bytes
from kaldi_bayes.io.textgrids import Interval

_SECONDS, _WIDTH = 7.0, 42  # The usual limits: the time that one is shown, and each of two lines.


def format_srt(sentences: Iterable[Sequence[Interval]]) -> bytes:
    """Return the subtitles of sentences of timed words. A long one is cut at its longest pauses."""
    cues = (cue for words in sentences if words for cue in _cues(words))
    return to_bytes(
        "".join(
            f"{number}\n{_time(cue[0][0])} --> {_time(cue[-1][1])}\n{_text(cue)}\n\n"
            for number, cue in enumerate(cues, 1)
        )
    )


def _length(words: Sequence[Interval]) -> int:
    return len(" ".join(label for *_, label in words))


def _cues(words: Sequence[Interval]) -> Iterator[Sequence[Interval]]:
    if len(words) == 1 or (words[-1][1] - words[0][0] <= _SECONDS and _length(words) <= 2 * _WIDTH):
        yield words
        return
    # Of equal pauses, the one nearest to the middle is taken.
    cut = max(
        range(1, len(words)),
        key=lambda i: words[i][0] - words[i - 1][1] - 0.2 * abs(i / len(words) - 0.5),
    )
    yield from _cues(words[:cut])
    yield from _cues(words[cut:])


def _text(words: Sequence[Interval]) -> str:
    cut = len(words)
    if _length(words) > _WIDTH:
        cut = min(range(1, cut + 1), key=lambda i: max(_length(words[:i]), _length(words[i:])))
    lines = (" ".join(label for *_, label in part) for part in (words[:cut], words[cut:]) if part)
    return "\n".join(lines)


def _time(seconds: float) -> str:
    minutes, rest = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest // 1000:02},{rest % 1000:03}"
