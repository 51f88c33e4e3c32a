"""Where the words lie in a sequence of phones, by the phones' kinds or by the lexicon."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kaldi_bayes.errors import UtteranceError

Span = tuple[int, int]  # From the first index to just after the last.
_Way = tuple[Any, ...]  # An earlier way and one more span, or nothing.


class WordFinder(Protocol):
    """Finds words in a sequence of phones."""

    def spans(self, phones: Sequence[int], words: Sequence[int]) -> list[Span]:
        """Return each word's phones, or raise UtteranceError.

        A decoder that reaches no final state cuts its path off, so the last word may lack some or
        all of its phones, or its label.
        """


@dataclass(frozen=True)
class WordBoundaries:
    """The `WordFinder` for word-position-dependent phones."""

    kinds: Mapping[int, str]  # By phone: nonword, begin, internal, end or singleton.
    source: str

    def spans(self, phones: Sequence[int], words: Sequence[int]) -> list[Span]:
        """Return each word's phones."""
        spans: list[Span] = []
        inside = False
        for index, phone in enumerate(phones):
            kind = self.kinds.get(phone)
            if kind is None or inside != (kind in ("internal", "end")):
                raise _mismatch(self.source)
            if kind != "nonword":
                spans.append((spans.pop()[0] if inside else index, index + 1))
            inside = kind in ("begin", "internal")
        if len(spans) == len(words) - 1 and not inside:
            spans.append((len(phones), len(phones)))
        elif len(spans) == len(words) + 1 and spans[-1][1] == len(phones):
            spans.pop()
        if len(spans) != len(words):
            raise _mismatch(self.source)
        return spans


@dataclass(frozen=True)
class ByPronunciations:
    """The `WordFinder` for any phones."""

    pronunciations: Mapping[int, Sequence[tuple[int, ...]]]  # By word; 0 has optional silence.
    source: str

    def spans(self, phones: Sequence[int], words: Sequence[int]) -> list[Span]:
        """Return each word's phones."""
        end = len(phones)
        # For each number of phones used, a way to reach each number of words.
        reached: list[dict[int, _Way]] = [{} for _ in range(end + 1)]
        reached[0][0] = ()
        cut_off = None
        for start, ways in enumerate(reached):
            for done, way in ways.items():
                for word in (*words[done : done + 1], 0):
                    for wanted in self.pronunciations.get(word, ()):
                        found, count = tuple(phones[start : start + len(wanted)]), done + bool(word)
                        longer = (way, (start, start + len(found))) if word else way
                        if found == wanted:
                            reached[start + len(found)].setdefault(count, longer)
                        elif found == wanted[: len(found)] and count == len(words):
                            cut_off = longer
        if (result := reached[end].get(len(words), cut_off)) is not None:
            return _spans(result)
        for start in reversed(range(end)):
            if len(words) in reached[start] and self._begins_a_word(tuple(phones[start:])):
                return _spans(reached[start][len(words)])
        raise _mismatch(self.source)

    def _begins_a_word(self, phones: tuple[int, ...]) -> bool:
        everything = (each for some in self.pronunciations.values() for each in some)
        return any(each[: len(phones)] == phones for each in everything)


def _spans(way: _Way) -> list[Span]:
    spans = []
    while way:
        way, span = way
        spans.append(span)
    return spans[::-1]


def _mismatch(source: str) -> UtteranceError:
    return UtteranceError(
        f"the lattice's words and phones disagree with {source}; "
        "are the model and the lang directory those of this decode?"
    )
