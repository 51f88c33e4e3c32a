"""Pronunciation dictionaries, as the Montreal Forced Aligner, Kaldi and CMUdict write them."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.io.text import to_bytes
from kaldi_bayes.io.typed_text import read_typed

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"\d*[.,]\d+(e[-+]?\d+)?|\d+(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")  # CMUdict's second pronunciation is WORD(2).
_COMMENT = re.compile(r"^(;;;|# ).*|(?<=\S)[ \t]+# .*", re.MULTILINE)
_MOST_NUMBERS = 4


class Entry(NamedTuple):
    """One line of a dictionary.

    Its numbers are the first of these: its probability, that of a pause after it, and the factors
    for coming after a pause and after speech.
    """

    word: str
    numbers: tuple[float, ...]
    phones: tuple[str, ...]


def format_dictionary(entries: Iterable[tuple[str, Sequence[str]]]) -> bytes:
    """Return a line for each word and its phones."""
    return to_bytes("".join(f"{word}\t{' '.join(phones)}\n" for word, phones in entries))


def read_dictionary(path: Path, phones: frozenset[str]) -> list[Entry]:
    """Return the entries. A number is read as a phone if it is one of the model's `phones`."""
    try:
        text, guessed = read_typed(path, lambda text: sum(map(phones.__contains__, text.split())))
    except UtteranceError as error:
        raise InputError(f"The dictionary: {error}") from None
    if guessed:
        log.warning("%s is not Unicode, and is read as %s. Save it as UTF-8.", path, guessed)
    entries, bare = [], []
    text = unicodedata.normalize("NFC", text if "#" in phones else _COMMENT.sub("", text))
    for number, line in enumerate(text.split("\n"), 1):
        if not (fields := line.split()):
            continue
        if "\t" in line.strip() and len(fields) > 2 and fields[1] not in phones:
            word, _, rest = line.strip().partition("\t")  # Before a tab, a word may hold spaces.
            fields = [word.strip(), *rest.split()]
        word, first = fields[0], 1
        while (
            first <= min(_MOST_NUMBERS, len(fields) - 1)
            and fields[first] not in phones
            and _NUMBER.fullmatch(fields[first])
        ):
            first += 1
        if first == len(fields):
            bare.append(str(number))
            continue
        numbers = tuple(float(each.replace(",", ".")) for each in fields[1:first])
        word = _VARIANT.sub("", word) if word[-1] == ")" else word
        entries.append(Entry(word, numbers, tuple(fields[first:])))
    if len(bare) >= len(entries):
        raise InputError(
            f"{path} is not a pronunciation dictionary. Each line should have a word, then a tab "
            "or a space, and then its phones with spaces between them."
        )
    if bare:
        log.warning("%s: leaving out lines that have no phones: %s", path, some_of(bare))
    return entries
