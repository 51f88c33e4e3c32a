"""A pronunciation dictionary, in the phones of one model."""

import logging
import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain
from pathlib import Path
from typing import Protocol

from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.io.dictionaries import Entry, read_dictionary
from kaldi_bayes.text.lexicon import Pauses, Phones, Pronunciation, Word, without_places

log = logging.getLogger(__name__)

NOISE = "spn"  # The label of speech whose phones are not known.

_SILENCE_NAMES, _NOISE_NAMES = ("sil", "<sil>", "sp"), (NOISE, "<spn>", "<unk>", "<oov>", "oov")
_LEAST_PROBABILITY = 0.01
_MOST_FOREIGN = 0.05  # The share of entries that may have phones that the model lacks.


@dataclass(frozen=True)
class PhoneSet:
    """A model's phones by id, and its probabilities of pauses. `_B` and so on mark their places."""

    symbols: Mapping[int, str]
    pause_symbols: tuple[str, ...] = ()  # If there are none, silence is known by its name or id.
    pause_probability: float = 0.5
    initial_pause_probability: float = 0.5
    final_factors: tuple[float, float] = (1.0, 1.0)  # for ending after speech, and after a pause

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {unicodedata.normalize("NFC", name): i for i, name in self.symbols.items()}

    @cached_property
    def labels(self) -> dict[int, str]:
        """Each phone's name, without the mark of its place."""
        return without_places({phone: name for name, phone in self._ids.items()})

    @cached_property
    def names(self) -> frozenset[str]:
        """What a dictionary may call the phones."""
        return frozenset({*self.labels.values(), *self._ids, *self._aliases})

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """Silence and noise are spelt in either case, and by many models not at all."""
        silence = self.labels[self.pauses.phones[0]]
        meanings = {"sil": silence, "sp": silence, NOISE: self._named(_NOISE_NAMES) or silence}
        spelt = meanings | {name.upper(): meaning for name, meaning in meanings.items()}
        return {name: to for name, to in spelt.items() if name not in self.labels.values()}

    def _named(self, names: Sequence[str]) -> str | None:
        lower = {label.lower(): label for label in self.labels.values()}
        return next((lower[name] for name in names if name in lower), None)

    @cached_property
    def pauses(self) -> Pauses:
        """The phones and costs of optional silence."""
        names = self.pause_symbols or (self._named(_SILENCE_NAMES),)
        phones = tuple(self._ids[name] for name in names if name in self._ids)
        end = _cost(self.final_factors[0]), _cost(self.final_factors[1])
        return Pauses(phones or (min(self.symbols),), _choice(self.initial_pause_probability), end)

    @property
    def noise(self) -> tuple[int, ...]:
        """The pronunciation of spoken noise. It is empty if the model has no such phone."""
        return self.ids([name]) if (name := self._named(_NOISE_NAMES)) else ()

    def ids(self, phones: Sequence[str]) -> tuple[int, ...]:
        """Return a pronunciation's phone ids, each for its place in the word."""
        places = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
        names = (self._aliases.get(phone, phone) for phone in phones)
        return tuple(self._id(name, place) for name, place in zip(names, places, strict=True))

    def pronunciation(self, words: Sequence[Phones], cost: float = 0.0) -> Pronunciation:
        """Return that of one or more words in a row."""
        ids, joints = tuple(chain(*map(self.ids, words))), tuple(accumulate(map(len, words[:-1])))
        return Pronunciation(ids, (cost, cost), _choice(self.pause_probability), joints)

    def _id(self, name: str, place: str) -> int:
        forms = (name + each for each in (place, "", "_I", "_S", "_B", "_E"))
        return next(self._ids[form] for form in forms if form in self._ids)


def _cost(probability: float) -> float:
    return -math.log(max(probability, _LEAST_PROBABILITY))


def _choice(pause_probability: float) -> tuple[float, float]:
    return _cost(1 - pause_probability), _cost(pause_probability)


class Lexicon(Protocol):
    """The words of a dictionary file or of a lang directory."""

    name: str  # for messages
    phones: PhoneSet
    pauses: Pauses
    labels: dict[int, str]  # each phone's name, without the mark of its place in the word
    unknown: Word  # the pronunciations, if any, of a word that it lacks

    @property
    def spellings(self) -> Collection[str]:
        """Its words."""

    def pronunciations(self, spelling: str) -> Word:
        """Return those of one of its words."""

    def phones_of(self, spelling: str) -> list[Phones]:
        """Return the same by the names of their phones."""


class Dictionary:
    """The entries of a dictionary file. It refuses one whose phones are not the model's."""

    def __init__(self, path: Path, phones: PhoneSet, model_name: object) -> None:
        self.name, self.phones = str(path), phones
        self.pauses, self.labels = phones.pauses, phones.labels
        noise = Pronunciation(phones.noise, after=_choice(phones.pause_probability))
        self.unknown: Word = [noise] if noise.phones else []
        self._entries: dict[str, list[Entry]] = {}
        entries, foreign = read_dictionary(path, phones.names), []
        for entry in entries:
            if phones.names.issuperset(entry.phones):
                self._entries.setdefault(entry.word, []).append(entry)
            else:
                foreign.append(entry)
        if not foreign:
            return
        counts = Counter(p for entry in foreign for p in entry.phones if p not in phones.names)
        strangers = [phone for phone, _ in counts.most_common()]
        complaint = (
            f"{len(foreign)} of the {len(entries)} pronunciations in {path} have phones that "
            f"{model_name} lacks: {some_of(strangers)}"
        )
        if len(foreign) > _MOST_FOREIGN * len(entries):
            own = [label for label in dict.fromkeys(phones.labels.values()) if label]
            raise InputError(
                f"{complaint}. {_likely_cause(counts, own)} The model's phones are: {' '.join(own)}"
            )
        words = some_of([entry.word for entry in foreign])
        log.warning("%s. They are left out, and are those of: %s", complaint, words)

    @property
    def spellings(self) -> Collection[str]:
        """Its words."""
        return self._entries.keys()

    def pronunciations(self, spelling: str) -> Word:
        """Return those of one of its words, with the costs that MFA gives them."""
        found = []
        for _, numbers, phones in self._entries.get(spelling, ()):
            usual = 1.0, self.phones.pause_probability, 1.0, 1.0
            own, pause, after_pause, after_speech = (*numbers, *usual[len(numbers) :])
            cost = _cost(min(own, 1.0))
            before = cost + _cost(after_speech or 1.0), cost + _cost(after_pause or 1.0)
            found.append(Pronunciation(self.phones.ids(phones), before, _choice(pause or usual[1])))
        return found

    def phones_of(self, spelling: str) -> list[Phones]:
        """See `Lexicon.phones_of`."""
        return [entry.phones for entry in self._entries.get(spelling, ())]


class Extended:
    """A lexicon with a dictionary of more words. A word that is in both has the latter's phones."""

    def __init__(self, base: Lexicon, extra: Dictionary) -> None:
        self._base, self._extra, self.name = base, extra, f"{base.name} or {extra.name}"
        self.phones, self.pauses, self.labels = base.phones, base.pauses, base.labels
        self.unknown, self.spellings = base.unknown, dict.fromkeys(base.spellings)
        self.spellings |= dict.fromkeys(extra.spellings)

    def pronunciations(self, spelling: str) -> Word:
        """See `Lexicon.pronunciations`."""
        return self._extra.pronunciations(spelling) or self._base.pronunciations(spelling)

    def phones_of(self, spelling: str) -> list[Phones]:
        """See `Lexicon.phones_of`."""
        return self._extra.phones_of(spelling) or self._base.phones_of(spelling)


def _likely_cause(strangers: Counter[str], own: Collection[str]) -> str:
    def most(phones: Collection[str]) -> bool:
        return 2 * sum(strangers[phone] for phone in phones) > strangers.total()

    if most([p for p in strangers if p.rstrip("012") in own]):
        return "The dictionary marks stress or tone with digits, and the model does not."
    if most([p for p in strangers if f"{p}0" in own or f"{p}1" in own]):
        return "The model marks stress or tone with digits, and the dictionary does not."
    lower = {phone.lower().rstrip("012") for phone in own}
    if most([p for p in strangers if p.lower().rstrip("012") in lower]):
        return "The two spell their phones in different cases."
    if most([p for p in strangers if strangers[p] < 3 and len(p) > 3]):
        return "Are there spaces between the dictionary's phones?"
    return "It is probably for another model or phone set, such as IPA in place of ARPAbet."
