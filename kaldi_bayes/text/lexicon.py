"""How words are pronounced, and what a pause beside them costs. A cost is a negated logarithm."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Bools
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.io.fsts import Fst

_PLACE = re.compile(r"(?<=.)_[BIES]$")
_UNLIKELY = 6.0  # A pronunciation that costs so much more than the best is a last resort.
_MOST_ARCS = 10_000  # that one word's pronunciations may take. More means a loop.


Phones = tuple[str, ...]


@dataclass(frozen=True)
class Pronunciation:
    """One way to say a word. Each pair of costs is without a pause there, and with one."""

    phones: tuple[int, ...]
    before: tuple[float, float] = (0.0, 0.0)
    after: tuple[float, float] = (0.0, 0.0)
    joints: tuple[int, ...] = ()  # If it is of several words, the phones that a pause may precede.
    passes: int = 0  # If it has no phones, the words from this one on that are then not said.


@dataclass(frozen=True)
class Pauses:
    """The phones of a pause, and the costs of starting and of ending without one and with one."""

    phones: tuple[int, ...]
    start: tuple[float, float] = (0.0, 0.0)
    end: tuple[float, float] = (0.0, 0.0)


Word = Sequence[Pronunciation]


def fewest_phones(word: Word) -> int:
    """Return the length of a word when it is said in any likely way."""
    said = [each for each in word if each.phones]
    dearest = min(each.before[0] for each in said) + _UNLIKELY
    return min(len(each.phones) for each in said if each.before[0] <= dearest)


def needed(words: Sequence[Word]) -> Bools:
    """Mark the words that are not part of an aside, which may be passed over freely."""
    marks = np.ones(len(words), bool)
    for place, word in enumerate(words):
        marks[place : place + max(each.passes for each in word)] = False
    return marks


def without_places(symbols: Mapping[int, str]) -> dict[int, str]:
    """Return phones' names without `_B`, `_I`, `_E` and `_S`, if those mark places in words."""
    marked = all(any(name.endswith(mark) for name in symbols.values()) for mark in ("_B", "_E"))
    return {phone: _PLACE.sub("", name) if marked else name for phone, name in symbols.items()}


class FstLexicon:
    """The pronunciations in an `L.fst`, with any probabilities of theirs and of pauses.

    Kaldi's scripts put each word on its first arc. Such arcs leave one state, or else one for after
    speech and one for after a pause.
    """

    def __init__(self, fst: Fst, silence: int) -> None:
        self._fst, self._sources = fst, ragged.row_numbers(fst.offsets)
        arcs = np.flatnonzero(fst.outputs)
        self._arcs = arcs[np.argsort(fst.outputs[arcs], kind="stable")]
        self._words = fst.outputs[self._arcs]
        self._hubs = set(np.unique(self._sources[arcs]).tolist())
        self._known: dict[int, Word] = {}
        ways = {
            phones: (cost, hub)
            for phones, cost, hub in (self._ways(fst.start, (), 0.0) if len(arcs) else ())
        }
        if () not in ways or not ways.keys() <= {(), (silence,)}:
            raise InputError("this is not a lexicon as utils/prepare_lang.sh makes one")
        direct, hub = ways[()]
        paused, pause_hub = ways.get((silence,), (math.inf, hub))
        self._entries = hub, pause_hub
        ends = float(fst.final_costs[hub]), float(fst.final_costs[pause_hub])
        self.pauses = Pauses((silence,), (direct, paused), ends)

    def _ways(
        self, state: int, phones: tuple[int, ...], cost: float
    ) -> Iterator[tuple[tuple[int, ...], float, int]]:
        """Yield the phones, cost and end of each way on to where the next word starts."""
        fst, waiting = self._fst, [(phones, cost, state)]
        for _ in range(_MOST_ARCS):
            if not waiting:
                return
            phones, cost, state = way = waiting.pop()
            if state in self._hubs:
                yield way
                continue
            for arc in range(fst.offsets[state], fst.offsets[state + 1]):
                waiting.append(self._take(arc, phones, cost))
        raise UtteranceError("the lexicon has a loop within one of its words, as --unk-fst makes")

    def _take(
        self, arc: int, phones: tuple[int, ...], cost: float
    ) -> tuple[tuple[int, ...], float, int]:
        fst = self._fst
        longer = (*phones, int(fst.inputs[arc])) if fst.inputs[arc] else phones
        return longer, cost + float(fst.costs[arc]), int(fst.targets[arc])

    def pronunciations(self, word: int) -> Word:
        """Return those of a word-id. There are none if the FST lacks it."""
        if word not in self._known:
            self._known[word] = self._find(word)
        return self._known[word]

    def _find(self, word: int) -> Word:
        tables: dict[tuple[int, ...], list[list[float]]] = {}  # by pause before, and pause after
        for arc in self._arcs[slice(*np.searchsorted(self._words, [word, word + 1]))]:
            phones, cost, state = self._take(arc, (), 0.0)
            for said, total, _ in self._ways(state, phones, cost):
                paused = len(said) > 1 and said[-1] in self.pauses.phones
                table = tables.setdefault(
                    said[: len(said) - paused], [[math.inf] * 2 for _ in "ab"]
                )
                for row, hub in zip(table, self._entries, strict=True):
                    if hub == self._sources[arc]:
                        row[paused] = min(row[paused], total)
        return tuple(
            Pronunciation(phones, (0.0, min(paused) - min(direct)), (direct[0], direct[1]))
            for phones, (direct, paused) in tables.items()
            if phones and min(direct) < math.inf
        )
