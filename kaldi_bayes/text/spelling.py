"""Find a dictionary's words in text as people type it."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from kaldi_bayes.text.lexicon import Phones
from kaldi_bayes.text.numbers import SIGNS

_SAME = str.maketrans(
    dict.fromkeys("\u2018\u2019\u201b\u02bc\u02bb\u2032\u00b4`", "'")
    | dict.fromkeys("\u2010\u2011", "-")
    | dict.fromkeys("\u00ad\u200c\u200d\u200e\u200f\u2060\u0640\u202a\u202b\u202c", "")
    | {"\u200b": " ", "\u2044": "/"}
)
_NOTE = r"\[[^][\n]{1,40}\]|<[^<>\n]{1,40}>|\{[^{}\n]{1,40}\}"
_TOKEN = re.compile(rf"{_NOTE}|[^\s[<{{]+")
_PIECE = re.compile(rf"(?:{_NOTE}|\S|(?<=\d) (?=[{''.join(SIGNS)}](?!\d)))+")
_SIGN, _WITH_SIGN = re.compile(r"[^\w\s]"), re.compile(r"(?<!\S)\w*[^\w\s]\S*")
_AROUND = ".,;:!?\"'()*-\u2018\u2019“”„«»¿¡\u2013—…،؟।"  # punctuation
_TURKIC = 0.02  # In such a language, over this share of the words have a dotless i or a dotted I.
_IN_NUMBER = re.compile(r"(?<=\d)[.,:/](?=\d)")
_LETTERS = re.compile(r"[^\W\d_](\.[^\W\d_])+")  # S.J.C
_CUT_OFF = re.compile(r"[^\d\s'.,!?-]-[.,!?\"\u201d)]*$")
_UNSPACED = re.compile(  # Thai, Lao, Tibetan, Burmese, Khmer, kana and Han
    "[\u0e00-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]"
)
_HANGUL = re.compile("[\uac00-\ud7a3]")  # It has spaces, but particles are joined to their words.
_SPOKEN_SIGNS = "&%+=@"
_LONGEST_WORD, _LONGEST_EDGE = 24, 3  # characters


@dataclass(frozen=True)
class Guess:
    """One way to read what the dictionary lacks, as words and the phones of each."""

    words: tuple[str, ...]
    phones: tuple[Phones, ...]
    cost: float = 0.0


class Token(NamedTuple):
    """A word of a transcript."""

    label: str  # as it is shown
    spellings: tuple[str, ...]  # The dictionary's that match it. An unknown word has none.
    guesses: tuple[Guess, ...] = ()
    aside: int = 0  # The words from this one on that may not be speech at all, such as (laughs).
    clitic: tuple[str, ...] = ()  # the spellings of a second part, which the dictionary lists apart

    @property
    def is_note(self) -> bool:
        """Whether it is a note in brackets, such as [laughs]."""
        return self.label[0] in "[<{" and self.label[-1] in "]>}"

    @property
    def is_foreign(self) -> bool:
        """Whether it is unknown, and is not a number or a cut-off word that could be read."""
        return not (self.spellings or (self.guesses and re.search(r"\d|-$", self.label)))


def spoken(tokens: Sequence[Token]) -> list[Token]:
    """Return the words that are surely meant as speech, and so are no notes or asides."""
    asides = {at + n for at, token in enumerate(tokens) for n in range(token.aside)}
    return [token for at, token in enumerate(tokens) if not (token.is_note or at in asides)]


def _plain(text: str) -> str:
    """Return text with one kind of apostrophe and of hyphen, and nothing that cannot be seen."""
    return unicodedata.normalize("NFC", text.translate(_SAME))


def folded(word: str) -> str:
    """Return a word without its case, and with plain forms for raised, joined or wide letters."""
    if word.isascii():
        return word.lower().replace("`", "'")
    plain = _plain(unicodedata.normalize("NFKC", _plain(word)))
    return plain.casefold().replace("i\u0307", "i")  # A Turkish capital leaves its dot behind.


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"


def is_cut_off(typed: str) -> bool:
    """Say whether a word ends in one hyphen, as one does that the speaker broke off."""
    return bool(_CUT_OFF.search(_plain(typed)))


class Speller:
    """Splits text into words. One that the dictionary has as it was typed is always that word.

    Only the others are looked up without their case and their accents, and then in parts.
    """

    def __init__(self, spellings: Iterable[str]) -> None:
        self._exact = {unicodedata.normalize("NFC", each): each for each in spellings}
        self._known: dict[str, tuple[str, ...]] = {}
        for spelling in self._exact.values():
            key = folded(spelling)
            self._known[key] = (*self._known.get(key, ()), spelling)
        self._most_words = 1 + max((key.count(" ") for key in self._known), default=0)
        dotless = sum("\u0131" in each or "\u0130" in each for each in self._exact)
        self._is_turkic = dotless > _TURKIC * len(self._exact)

    @cached_property
    def _characters(self) -> frozenset[str]:
        return frozenset(unicodedata.normalize("NFD", "".join(self._known)))

    def tokens(self, text: str) -> list[Token]:
        """Return the words of a text. Punctuation is dropped, unless it is part of a known word."""
        return [token for a, b in self.pieces(text) for token in self.words(text[a:b])]

    def masked(self, text: str) -> str:
        """Return a text in which the signs within known words have become letters."""

        def hidden(piece: re.Match[str]) -> str:
            first, last = self._as_typed(own := piece[0]) or (0, 0)
            return own[:first] + _SIGN.sub("x", own[first:last]) + own[last:]

        return _WITH_SIGN.sub(hidden, text)

    def pieces(self, text: str) -> Iterator[tuple[int, int]]:
        """Yield where each run without spaces lies. A note or an entry may hold spaces."""
        spans, at = [each.span() for each in _PIECE.finditer(self.masked(text))], 0
        while at < len(spans):
            for last in range(min(at + self._most_words, len(spans)) - 1, at - 1, -1):
                if last == at or self._phrase(text[spans[at][0] : spans[last][1]]):
                    yield spans[at][0], spans[last][1]
                    break
            at = last + 1

    def _phrase(self, text: str) -> Token | None:
        letters = [at for at, each in enumerate(text) if _is_letter(each)]
        core = text[letters[0] : letters[-1] + 1].split() if letters else []
        return self.lookup(" ".join(core)) if len(core) == len(text.split()) > 1 else None

    def words(self, piece: str) -> list[Token]:
        """Return the words of one of the `pieces`."""
        if span := self._as_typed(piece):
            piece = unicodedata.normalize("NFC", piece[slice(*span)])
            return [Token(piece, (self._exact[piece],))]
        if phrase := self._phrase(piece):
            return [phrase]
        return [token for chunk in _TOKEN.findall(_plain(piece)) for token in self._read(chunk)]

    def _as_typed(self, piece: str) -> tuple[int, int] | None:
        """Find the longest part that the dictionary has exactly, within any punctuation."""
        if piece in self._exact:
            return 0, len(piece)
        first, last = len(piece) - len(piece.lstrip(_AROUND)), len(piece.rstrip(_AROUND))
        is_quoted = piece[first - 1 : first] == piece[last : last + 1] == "'"
        if first >= last or (is_cut_off(piece) and piece[first : last + 1] not in self._exact):
            return None
        reach = 0 if is_quoted else _LONGEST_EDGE
        for start in range(max(first - reach, 0), first + 1):
            for stop in range(min(last + reach, len(piece)), last - 1, -1):
                if unicodedata.normalize("NFC", piece[start:stop]) in self._exact:
                    is_part = "'" in _plain(piece[start - 1 : start] + piece[stop : stop + 1])
                    return None if is_part and not is_quoted else (start, stop)
        return None

    def _lower(self, word: str) -> str:
        word = word.replace("I", "\u0131") if self._is_turkic else word
        return word.replace("\u0130", "i").lower()

    def share_known(self, text: str) -> float:
        """Return how much of a text's start is known words. It tells encodings apart."""
        tokens = self.tokens(text := text[:2000])
        strange = sum(not each.isascii() and not _is_usual(each) for each in text)
        return (sum(bool(token.spellings) for token in tokens) - strange / 2) / max(len(tokens), 1)

    def lookup(self, word: str) -> Token | None:
        """Return a word with the dictionary's spellings of it, if there are any."""
        if word in self._exact:
            return Token(word, (self._exact[word],))
        lower = self._lower(word)
        found = self._known.get(key := folded(lower), ())
        if self._is_turkic:  # An I may be either letter, in the text and in the dictionary.
            found += self._known.get(folded(lower.replace("\u0131", "i")), ()) * (
                "I" in word or not found
            )
        if not found and not key.isascii():  # Accents and vowel signs that the dictionary never has
            parts = unicodedata.normalize("NFD", key)
            kept = (c for c in parts if c in self._characters or not unicodedata.combining(c))
            found = self._known.get(unicodedata.normalize("NFC", "".join(kept)), ())
        if closest := tuple(each for each in found if self._lower(_plain(each)) == lower):
            return Token(lower, closest)  # They differ from it in case alone.
        return Token(word.lower().replace("i\u0307", "i"), found) if found else None

    def letter(self, letter: str) -> Token | None:
        """Look up a letter's name. A dictionary may tell it from a word by a full stop."""
        return self.lookup(f"{letter}.") or self.lookup(letter)

    def _read(self, chunk: str) -> list[Token]:
        if chunk[0] in "[<{":
            return [self.lookup(chunk) or Token(" ".join(chunk.lower().split()), ())]
        if not (letters := [at for at, each in enumerate(chunk) if _is_letter(each)]):
            sign = self.lookup(chunk) if chunk in _SPOKEN_SIGNS else None
            return [sign] if sign else []
        first, last = letters[0], letters[-1] + 1
        core = chunk[first:last]
        if is_cut_off(chunk) and (cut := self.lookup(f"{core}-")):
            return [cut]
        if (bare := self.lookup(core)) and "'" not in (chunk[first - 1 : first], chunk[last:][:1]):
            return [bare]
        if not chunk[first - 1 : first] == chunk[last:][:1] == "'" or not bare:  # unless in quotes
            for start in range(max(first - _LONGEST_EDGE, 0), first + 1):
                for stop in range(min(last + _LONGEST_EDGE, len(chunk)), last - 1, -1):
                    if found := self.lookup(chunk[start:stop]):
                        return [found]
        return [bare] if bare else self._parts(core)

    def _parts(self, word: str) -> list[Token]:
        """Split an unknown word at its punctuation, then at hyphens, and then at apostrophes."""
        unknown = [Token(word.lower(), ())]
        if _LETTERS.fullmatch(word):
            named = ((each.lower(), self.letter(each)) for each in word.split("."))
            return [Token(label, found.spellings if found else ()) for label, found in named]
        inner = {each.start() for each in _IN_NUMBER.finditer(word)}
        kept = (c if _is_letter(c) or c in "'-" or i in inner else " " for i, c in enumerate(word))
        parts = "".join(kept).replace("--", " ").split()
        if len(parts) > 1:
            return [token for part in parts if part for token in self._read(part)]
        if "-" in word:
            if joined := self.lookup(word.replace("-", "")):
                return [joined._replace(label=word.lower())]
            tokens = [token for part in word.split("-") if part for token in self._read(part)]
            return tokens if any(token.spellings for token in tokens) else unknown
        for at in (at for at, each in enumerate(word) if each == "'"):
            for cut in (at + 1, at, at - 1):  # l' homme, John 's, could n't
                if cut and (a := self.lookup(word[:cut])) and (b := self.lookup(word[cut:])):
                    return [Token(self._lower(word), a.spellings, clitic=b.spellings)]
        if _UNSPACED.search(word):
            return list(self._segmented(word))
        if _HANGUL.search(word) and all(each.spellings for each in self._segmented(word)):
            return list(self._segmented(word))
        return unknown

    def _segmented(self, text: str) -> Iterator[Token]:
        """Cut text that has no spaces, with the fewest unknown characters and then words."""
        # From each place: the cost, the next place (negated, so that longer words win ties), and
        # whether a known word leads there.
        best = [((0, 0), 0, False)] * (len(text) + 1)
        for start in reversed(range(len(text))):
            ways = [((best[start + 1][0][0] + 1, best[start + 1][0][1]), -start - 1, False)]
            for stop in range(start + 1, min(start + _LONGEST_WORD, len(text)) + 1):
                if folded(text[start:stop]) in self._known:
                    ways.append(((best[stop][0][0], best[stop][0][1] + 1), -stop, True))
            best[start] = min(ways)
        pieces, start = [], 0
        while start < len(text):
            _, stop, known = best[start]
            pieces.append((known, text[start : abs(stop)]))
            start = abs(stop)
        for known, run in groupby(pieces, lambda piece: piece[0]):
            words = [word for _, word in run]
            for word in words if known else ["".join(words)]:
                yield self.lookup(word) or Token(word.lower(), ())


def _is_usual(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMPZ"
