"""Split a transcript into sentences, and keep how each of their words was typed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

from kaldi_bayes.text.dictionary import Lexicon
from kaldi_bayes.text.guesses import Guesser
from kaldi_bayes.text.spelling import Speller, Token

_CLOSING = "[\"'\u201d\u2019\u00bb)\\]\u300d\u300f\uff09]*"
_STOP = re.compile(
    f"[.!?\u2026\u061f\u06d4\u0964\u0965\u0589\u1362]+(?: \u00bb)?{_CLOSING}(?=\\s|$)"
    f"|[\u3002\uff01\uff1f]+{_CLOSING}"
)
_TITLE = re.compile(r"mrs?|ms|dr|prof|st|mt|jr|sra?|mme|mlle|hr|fr|vs|gen|col|capt|lt|sgt|rev")
_NAME = r"\[[^]\n]{1,40}\]|(?:[^\s:]{1,20} ){0,2}[^\s:]{1,20}?"
_LABEL = re.compile(rf"[\s>\u2013\u2014-]*({_NAME}) ?(?::(?=\s|$)|\uff1a)")
_SURE_LABEL = re.compile(r"[A-Z]\d*|\w+_\d+|\[.*")
_BEFORE_LABEL = re.compile(r"(?<= )(?=[A-Z]\d*:\s)")
_TIME = re.compile(r"[\[(<]\d+:\d\d[\d:.,\s>-]*[\])>]")
_ASIDE = re.compile(
    r"(?<![\w)])\(+[^()]{1,200}\)+|\uff08[^\uff09]{1,100}\uff09|(?<!\S)\*[^*]{1,40}\*"
)
_SHORT = 3  # An aside of up to this many words, all of them unknown, is a note.
_LONGEST, _WORDS_KEPT = 40, 100_000  # characters of an abbreviation, and words


@dataclass(frozen=True)
class Sentence:
    """A sentence as it was typed, and its words."""

    text: str
    tokens: list[Token] = field(default_factory=list)
    spans: list[tuple[int, int]] = field(default_factory=list)  # of each word in the text


def tokens_of(sentences: Sequence[Sentence]) -> list[Token]:
    """Return all their words."""
    return [token for sentence in sentences for token in sentence.tokens]


class Reader:
    """Reads typed text for one lexicon. If it is `guessing`, unknown words get pronunciations."""

    def __init__(self, lexicon: Lexicon, guessing: bool) -> None:
        self.lexicon, self.speller = lexicon, Speller(lexicon.spellings)
        self._guesser = Guesser(lexicon, self.speller) if guessing else None
        self._words = lru_cache(_WORDS_KEPT)(self._words_of)

    def read(self, text: str) -> list[Sentence]:
        """Return the sentences that have words. A speaker's label is a sentence of its own."""
        sentences = []
        for paragraph in _paragraphs(_TIME.sub(" ", text)):
            for own in self._cut(paragraph):
                if label := _label(self.speller.masked(own)):
                    if not _SURE_LABEL.fullmatch(label[1]):
                        sentences.append(self._sentence(own[: label.end()].strip(), is_aside=True))
                    own = own[label.end() :]
                sentences.append(self._sentence(own.strip()))
        return [each for each in sentences if each.tokens]

    def _cut(self, paragraph: str) -> Iterator[str]:
        start = 0
        for stop in _STOP.finditer(paragraph):
            before = paragraph[max(stop.start() - _LONGEST, 0) : stop.start()]
            word, after = before.rpartition(" ")[2].lstrip("(\"'"), stop.end()
            is_initial = re.fullmatch(r"(.*\.)?[^\W\dI]", word) or _TITLE.fullmatch(word.lower())
            is_short = stop[0] == "." and (is_initial or self.speller.lookup(f"{word}."))
            if not is_short and not paragraph[after : after + 2].strip()[:1].islower():
                yield paragraph[start : (start := after)]
        yield paragraph[start:]

    def _sentence(self, text: str, is_aside: bool = False) -> Sentence:
        """Read a sentence. The audio is left to say whether its asides were spoken."""
        sentence = Sentence(text)
        asides = [each.span() for each in _ASIDE.finditer(self.speller.masked(text))]
        asides = [(0, len(text))] if is_aside else asides
        edges = [0, *(edge for span in asides for edge in span), len(text)]
        for number, (start, end) in enumerate(pairwise(edges)):
            if number % 2 and self._is_note(text[start:end]):
                continue
            words = [
                (token, (start + first + a, start + first + b))
                for first, last in self.speller.pieces(text[start:end])
                for token, a, b in self._words(text[start + first : start + last])
            ]
            for at, (token, span) in enumerate(words):
                sentence.tokens.append(token._replace(aside=len(words) * (number % 2) * (not at)))
                sentence.spans.append(span)
        return sentence

    def _is_note(self, aside: str) -> bool:
        words = [each for each in self.speller.tokens(aside) if each.label[0].isalpha()]
        return 0 < len(words) <= _SHORT and not any(each.spellings for each in words)

    def _words_of(self, piece: str) -> list[tuple[Token, int, int]]:
        """Return the words of a run without spaces, and share its characters among them."""
        tokens, starts, at = self.speller.words(piece), list[int](), 0
        lower = "".join(each.lower()[0] for each in piece).replace("\u2019", "'")
        for token in tokens:
            at = max(lower.find(token.label.lower(), at), at)
            starts.append(at if starts else 0)
            at = min(at + len(token.label), len(piece))
        spans = zip(tokens, starts, [*starts[1:], len(piece)], strict=False)
        if self._guesser is None:
            return list(spans)
        return [
            (self._guesser.completed(token, piece[a:b].rstrip("-" * (b < len(piece)))), a, b)
            for token, a, b in spans
        ]


def _label(text: str) -> re.Match[str] | None:
    """Find what may be a speaker's label: a name, or anything with a number, before a colon."""
    found = _LABEL.match(text)
    words = found[1].split() if found else []
    is_name = len(words) == 1 or not any(word[0].islower() for word in words)
    return found if found and (is_name or words[-1][-1].isdigit()) else None


def _paragraphs(text: str) -> Iterator[str]:
    """Yield runs of lines, with single spaces. A sentence runs on only in prose that is wrapped."""
    if _BEFORE_LABEL.match(f" {text.lstrip()}", 1):  # Otherwise "plan B:" would lose its letter.
        text = _BEFORE_LABEL.sub("\n", text)
    lines = [" ".join(each.split()) for each in text.splitlines()]
    written = [line for line in lines if line]
    is_punctuated = 5 * len(_STOP.findall(text)) >= len(written)
    is_wrapped = is_punctuated and 10 * sum(line[0].islower() for line in written) > len(written)
    run: list[str] = []
    for line in lines:
        if not (is_wrapped and line) or _label(line):
            yield " ".join(run)
            run = []
        run += [line] * bool(line)
    yield " ".join(run)
