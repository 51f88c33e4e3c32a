"""Guess how to say what a dictionary lacks: words, numbers, letters and words that are cut off."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain

from kaldi_bayes.text.dictionary import Lexicon
from kaldi_bayes.text.g2p import G2p
from kaldi_bayes.text.lexicon import Phones
from kaldi_bayes.text.numbers import SIGNS, Numbers
from kaldi_bayes.text.spelling import Guess, Speller, Token, folded, is_cut_off

_OF_A_WORD, _OF_A_READING, _MOST = 5, 3, 30  # guesses
_UNLIKELY = 8.0  # A guess that costs more is dropped.
_RARE = 2.0
_SHORT, _LONGEST_ACRONYM = 3, 8  # letters, in lower case and in capitals
_LONGEST = 60  # characters
_NAMES = "{}ee", "{}ay", "{}e", "{}a", "e{}"  # how the Latin letters' names tend to be spelt
_SIGN = f"[{''.join(SIGNS)}]"
_RUNS = re.compile(rf"(\d+(?:[.,:/]\d+)*)'?((?:(?!{_SIGN})[^\d\s.,:/-])*)|({_SIGN})|([^\W\d]+)")


class Guesser:
    """Guesses for one lexicon. It learns from that only when a word needs it."""

    def __init__(self, lexicon: Lexicon, speller: Speller) -> None:
        self._lexicon, self._speller = lexicon, speller

    @cached_property
    def _g2p(self) -> G2p:
        lexicon, phones = self._lexicon, self._lexicon.phones
        silent = {phones.labels[each] for each in (*lexicon.pauses.phones, *phones.noise)}
        speech = set(phones.labels.values()) - silent
        entries = ((folded(w), own) for w in lexicon.spellings for own in lexicon.phones_of(w))
        return G2p(entry for entry in entries if speech.issuperset(entry[1]))

    @cached_property
    def _numbers(self) -> Numbers | None:
        return Numbers.of(self._is_known)

    @cached_property
    def _in_capitals(self) -> bool:
        words = self._lexicon.spellings
        return sum(map(str.isupper, words)) > sum(map(str.islower, words))

    def _is_known(self, text: str) -> bool:
        return all(token.spellings for token in self._speller.tokens(text))

    def _spelt(self, label: str) -> str:
        """Return a word that the lexicon lacks in the case of its others."""
        return label.upper() if self._in_capitals else label

    def completed(self, token: Token, typed: str) -> Token:
        """Return a token with any guesses that it needs, given how it was typed."""
        label, guesses = token.label, list[Guess]()
        if token.is_note or len(label) > _LONGEST:
            return token
        if is_cut_off(typed) and not label.endswith("-"):
            guesses = self._cut_off(token)
            token = (
                token._replace(label=f"{label.lower()}-", spellings=(), clitic=())
                if guesses
                else token
            )
        elif not token.spellings and re.search(r"\d", folded(label)):
            signed = re.search(rf"{_SIGN}?{re.escape(label)} ?{_SIGN}?", typed.lower())
            token = token._replace(label=signed[0].replace(" ", "") if signed else label)
            guesses = self._with_digits(folded(token.label))
        elif not token.spellings:
            guesses = self._word(label, capitals=label != label.upper() and label.upper() in typed)
        return token._replace(guesses=_best(guesses)) if guesses else token

    def _listed(self, token: Token | None) -> list[Guess]:
        return listed(token, self._lexicon) if token else []

    def _by_rule(self, label: str, whole: bool = True, name: str = "") -> list[Guess]:
        found = self._g2p.guess(folded(label), _OF_A_WORD, whole).items()
        return [Guess((self._spelt(name or label),), (phones,), cost) for phones, cost in found]

    def _word(self, label: str, capitals: bool = False) -> list[Guess]:
        """Return guesses for a word. One that is short or in capitals may be spelt out."""
        if len(label) == 1:
            return self._letter(label)
        guesses = self._by_rule(label)
        if label.isalpha() and len(label) <= (_LONGEST_ACRONYM if capitals else _SHORT):
            letters = [self._listed(self._speller.letter(each)) for each in label]
            letters = [self._letter(c) for c in label] if capitals else letters
            guesses += _in_a_row(letters, _RARE * (not capitals))
        return guesses

    def _letter(self, letter: str) -> list[Guess]:
        if found := self._listed(self._speller.letter(letter)):
            return found
        names = (each.format(letter) for each in _NAMES if letter.isascii())
        spelt = (guess for each in names for guess in self._by_rule(each, name=letter)[:1])
        return [*self._by_rule(letter), *spelt]

    def _cut_off(self, token: Token) -> list[Guess]:
        """Return how words that start with these letters start, and any word that they make."""
        return [*self._listed(token), *self._by_rule(token.label, False, f"{token.label.lower()}-")]

    def _with_digits(self, label: str) -> list[Guess]:
        """Read each run of digits, of letters and of signs in turn."""
        if (numbers := self._numbers) is None:
            return []
        parts, last = list[list[Guess]](), list[list[Guess]]()
        for digits, ending, sign, letters in _RUNS.findall(label):
            if sign:  # It is said after its number, wherever it stands.
                names = {name: 0.0 for name in SIGNS[sign] if self._is_known(name)}
                last.append([*self._read(names), Guess((), (), _RARE)])
            elif letters:
                parts.append(self._beside_digits(letters))
            elif not ending:
                parts.append(self._read(numbers.readings(digits)))
            elif ordinals := numbers.ordinals(digits, ending):
                parts.append(self._read(dict.fromkeys(ordinals, 0.0)))
            else:  # As in 1980s and 5k, the letters end the last word or are one of their own.
                plain = numbers.readings(digits)
                parts.append(self._read({text + ending: cost for text, cost in plain.items()}))
                parts[-1] += _joined([self._read(plain), self._beside_digits(ending)])
        return _joined(parts + last)

    def _beside_digits(self, letters: str) -> list[Guess]:
        return self._listed(self._speller.lookup(letters)) or self._word(letters, capitals=True)

    def _read(self, readings: dict[str, float]) -> list[Guess]:
        guesses: list[Guess] = []
        for text in sorted(readings, key=readings.__getitem__)[:_MOST]:
            tokens = self._speller.tokens(text)
            words = [self._listed(each) or self._by_rule(each.label) for each in tokens]
            guesses += _in_a_row(words, readings[text] + sum(not t.spellings for t in tokens))
        return guesses


def heard_as(token: Token, labels: Sequence[str], lexicon: Lexicon) -> Guess | None:
    """Return the way to say a word that has these phones. Noise has none."""
    ways, phones = [*listed(token, lexicon), *token.guesses], lexicon.phones
    for guess in ways:
        if [phones.labels[each] for each in phones.pronunciation(guess.phones).phones] == labels:
            return guess
    return None


def listed(token: Token, lexicon: Lexicon) -> list[Guess]:
    """Return the ways to say a word that the lexicon gives. A clitic is said as part of it."""
    first, second = (
        [Guess((word,), (own,)) for word in spellings for own in lexicon.phones_of(word)]
        for spellings in (token.spellings, token.clitic)
    )
    joined = (Guess(a.words + b.words, (a.phones[0] + b.phones[0],)) for a in first for b in second)
    return list(joined) if second else first


def _together(guesses: Sequence[Guess], cost: float = 0.0) -> Guess:
    words, phones = chain(*(g.words for g in guesses)), chain(*(g.phones for g in guesses))
    return Guess(tuple(words), tuple(phones), cost + sum(each.cost for each in guesses))


def _in_a_row(words: Sequence[Sequence[Guess]], cost: float) -> Iterator[Guess]:
    """Yield every word's first pronunciation, then every word's second, and so on."""
    for rank in range(_OF_A_READING if words and all(words) else 0):
        yield _together([own[min(rank, len(own) - 1)] for own in words], cost + rank)


def _joined(parts: Iterable[Sequence[Guess]]) -> list[Guess]:
    """Return the best ways to take one guess from each part."""
    found: Sequence[Guess] = [Guess((), ())]
    for part in parts:
        found = _best(_together([before, each]) for before in found for each in part)
    return [each for each in found if each.words]


def _best(guesses: Iterable[Guess]) -> tuple[Guess, ...]:
    kept: dict[tuple[Phones, ...], Guess] = {}
    for guess in sorted(guesses, key=lambda each: each.cost):
        if guess.cost <= _UNLIKELY:
            kept.setdefault(guess.phones, guess)
    return tuple(kept.values())[:_MOST]
