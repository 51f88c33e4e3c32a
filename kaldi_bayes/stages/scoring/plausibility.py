"""Warn of what would make a word error rate meaningless."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import to_bytes
from kaldi_bayes.io.text import UNUSUAL_SPACE
from kaldi_bayes.stages.scoring.transcripts import Transcripts, filtered_words, read_references

log = logging.getLogger(__name__)

_FREQUENT = 10  # Occurrences in the references.
_HARDLY_EVER = 0.1  # The share of a word's occurrences that is right.
_AS_A_RULE = 0.3  # The share of them that one other word replaces.


def checked_references(data: DataDir, lang: LangDir) -> Transcripts:
    """Return the filtered references. Warn of words that only their spelling makes unknown."""
    references, text = read_references(data), data / "text"
    vocabulary = filtered_words(lang.words.values())
    unknown = {word for words in references.values() for word in words} - vocabulary
    if joined := {word for word in unknown if _holds_a_space(word, vocabulary)}:
        key, word = next((k, w) for k, words in references.items() for w in words if w in joined)
        log.warning(
            "%s has no-break, ideographic or other unusual spaces in %d words, such as %a in %s. "
            "They do not separate words, so those count as errors. Replace them with plain spaces.",
            *(text, len(joined), _letters(word), key),
        )
    if recoded := _known_as(_letters, unknown, vocabulary):
        log.warning(
            "The references and %s spell %d words, such as %s, in different encodings or Unicode "
            "normal forms, so those count as errors. Convert one of the files.",
            *(lang.words_file, len(recoded), _letters(min(recoded))),
        )
    if recased := _known_as(lambda word: _letters(word).casefold(), unknown - recoded, vocabulary):
        log.warning(
            "%s has %d words, such as %s, in another letter case than %s, so those count as "
            "errors. Convert them, or fold the case in local/wer_output_filter.",
            *(text, len(recased), _letters(min(recased)), lang.words_file),
        )
    return references


def _letters(word: str) -> str:
    if word.isascii():
        return word
    try:
        return unicodedata.normalize("NFC", to_bytes(word).decode())
    except UnicodeDecodeError:
        return to_bytes(word).decode("cp1252", "replace")


def _holds_a_space(word: str, vocabulary: set[str]) -> bool:
    if UNUSUAL_SPACE.search(word):
        return True
    # The no-break space of Latin-1. In other legacy encodings that byte is part of a letter.
    parts = word.split("\udca0")
    return len(parts) > 1 and vocabulary.issuperset(filter(None, parts))


def _known_as(form: Callable[[str], str], words: set[str], vocabulary: Iterable[str]) -> set[str]:
    """Return the words that have the same `form` as one in the vocabulary."""
    known = set(map(form, vocabulary)) if words else set()
    return {word for word in words if form(word) in known}


def check_overlap(
    references: Transcripts, keys: Collection[str], data: DataDir, source: DecodeDir | Path
) -> None:
    """Raise InputError unless some of these utterances have words to score."""
    if not any(references.get(key) for key in keys):
        raise InputError(
            f"{data / 'text'} has no words for any utterance of {source}. Is it the right data set?"
        )


def check_hypotheses(
    references: Transcripts,
    hypotheses: Transcripts,
    data: DataDir,
    lang: LangDir,
    decode: DecodeDir,
) -> bool:
    """Warn of utterances that cannot be scored, and then do as `warn_of_other_ids` does."""
    check_overlap(references, hypotheses, data, decode)
    for these, those, lack in (
        (references, hypotheses, f"a usable lattice in {decode}"),
        (hypotheses, references, f"a line in {data / 'text'}"),
    ):
        if keys := [key for key in these if key not in those]:
            log.warning("%d not scored, for lack of %s: %s", len(keys), lack, some_of(keys))
    return warn_of_other_ids(references, hypotheses, data, lang, decode)


def warn_of_other_ids(
    references: Transcripts,
    hypotheses: Transcripts,
    data: DataDir,
    lang: LangDir,
    decode: DecodeDir,
) -> bool:
    """Warn of any sign that `words.txt` is another lang's, and say whether there was one."""
    if sign := _sign_of_other_ids(references, hypotheses, lang):
        log.warning(
            "%s. Is %s the word list that %s was decoded with, and %s its transcript?",
            *(sign, lang.words_file, decode, data / "text"),
        )
    return bool(sign)


def _sign_of_other_ids(references: Transcripts, hypotheses: Transcripts, lang: LangDir) -> str:
    """Under another word list, a word whose id has moved is always written as one other word.

    A poor model also misses words, but it takes them for words that are often right elsewhere.
    """
    pairs = Counter[tuple[str, str | None]]()
    for key in filter(hypotheses.__contains__, references):
        heard = Edits.of(references[key], hypotheses[key]).heard
        pairs.update(zip(references[key], heard, strict=True))
    said, written = Counter[str](), Counter[str | None]()
    for (word, other), count in pairs.items():
        said[word] += count
        written[other] += count
    known = said.keys() & filtered_words(lang.words.values())
    right, total = sum(pairs[word, word] for word in said), sum(said[word] for word in known)
    if total >= _FREQUENT and right < _HARDLY_EVER * total:
        return f"Only {right} of {said.total()} words are right"
    swaps = {
        word: f"{word}->{other}"
        for (word, other), count in pairs.most_common()
        if other is not None
        and word in known
        and said[word] >= _FREQUENT
        and count >= _AS_A_RULE * said[word]
        and pairs[word, word] < _HARDLY_EVER * said[word]
        and pairs[other, other] < _HARDLY_EVER * written[other]
    }
    if len(swaps) > 1:
        return f"{len(swaps)} common words are hardly ever right: {some_of([*swaps.values()])}"
    return ""
