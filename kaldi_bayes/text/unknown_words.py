"""Refuse transcripts whose words are mostly not the dictionary's, and say why they may not be."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice

from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.text.spelling import Speller

_SAMPLE = 2000


def check_known(unknown: Counter[str], total: int, spellings: Collection[str], where: str) -> None:
    """Raise InputError if most of `total` words are unknown. `where` names the text and lexicon."""
    if 2 * unknown.total() > total:
        words = some_of([word for word, _ in unknown.most_common()])
        raise InputError(
            f"{unknown.total()} of the {total} words {where}: {words}. "
            f"{likely_cause(unknown, spellings) or 'Is it for another language?'}"
        )


def likely_cause(unknown: Counter[str], spellings: Collection[str]) -> str:
    """Return a sentence about what most of these words have in common, if there is anything."""
    speller, sample = Speller(spellings), Counter(dict(unknown.most_common(_SAMPLE)))
    typed = sum(n for word, n in sample.items() if all(t.spellings for t in speller.tokens(word)))
    if 2 * typed > sample.total():
        return (
            "They differ from its words only in case, punctuation or Unicode form. Spell them as "
            "it does, or use align-corpus, which reads text as people type it."
        )
    theirs, ours = _script(sample), _script(islice(spellings, 0, None, 1 + len(spellings) // 500))
    if theirs == "DIGIT":
        return "Numbers must be written out as words, and a transcript must hold no times."
    if theirs != ours and theirs and ours:
        return (
            f"Their script is {theirs.title()}, and its script is {ours.title()}. Is it for "
            "another language, or is one of the files in an unusual encoding?"
        )
    if len(spellings) < min(len(unknown), _SAMPLE):
        return f"It has only {len(spellings)} words."
    return ""


def _script(words: Iterable[str]) -> str:
    names = (unicodedata.name(each, "?").split()[0] for w in words for each in w if each.isalnum())
    return next((name for name, _ in Counter(names).most_common(1)), "")
