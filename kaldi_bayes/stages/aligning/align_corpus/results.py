"""What each speaker says in a recording, as tiers of timed labels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from statistics import mean
from typing import Any

import numpy as np

from kaldi_bayes.alignment.timing import Alignment, Segment
from kaldi_bayes.experiment.audio_corpus import Turn
from kaldi_bayes.io.textgrids import Interval, Point
from kaldi_bayes.text.dictionary import NOISE, Lexicon
from kaldi_bayes.text.guesses import heard_as
from kaldi_bayes.text.sentences import Sentence, tokens_of
from kaldi_bayes.text.spelling import Guess, Token

TIERS = "words", "phones", "unspoken", "untranscribed", "doubtful"  # of an `Alignment`


@dataclass(frozen=True)
class Spoken:
    """A turn. One that could not be aligned has no alignment."""

    turn: Turn
    sentences: Sequence[Sentence]
    alignment: Alignment | None
    lexicon: Lexicon

    def heard(self) -> Iterator[tuple[int, Token, Guess]]:
        """Yield each word that was found and is not noise, with its place and how it was said."""
        tokens, phones = tokens_of(self.sentences), self.alignment.phones if self.alignment else []
        spoken = (each for each in phones if each.word is not None)
        for place, own in groupby(spoken, lambda each: each.word or 0):
            if guess := heard_as(tokens[place], [each.label for each in own], self.lexicon):
                yield place, tokens[place], guess

    def placed(self) -> Iterator[tuple[str, list[tuple[Segment, int, int]]]]:
        """Yield each sentence that has words with times, and where those words are in its text."""
        words, first = {w.word: w for w in self.alignment.words} if self.alignment else {}, 0
        for sentence in self.sentences:
            spans = enumerate(sentence.spans, first)
            if found := [(words[place], *span) for place, span in spans if place in words]:
                yield sentence.text, found
            first += len(sentence.spans)

    def segments(self, tier: str) -> Iterable[Segment]:
        """Return those of one tier, without pauses."""
        alignment = self.alignment
        if tier == "utterances":
            return [Segment(" ".join(self.turn.text.split()), self.turn.start, self.turn.end)]
        if tier == "sentences":
            return (together([word for word, *_ in own], text) for text, own in self.placed())
        if tier == "typed":
            return (replace(w, label=text[a:b]) for text, own in self.placed() for w, a, b in own)
        if alignment is None:
            return []
        found = [each for each in getattr(alignment, tier) if each.word is not None]
        if tier == "phones":
            return found + [replace(each, label=NOISE) for each in alignment.untranscribed]
        return found + alignment.untranscribed * (tier == "words")

    def subtitles(self) -> Iterator[list[Interval]]:
        """Yield each sentence's whole text, in the timed parts between which it may be cut."""
        for text, own in self.placed():
            cuts = [at for at, (_, start, _) in enumerate(own) if at and text[start - 1] == " "]
            letters = pairwise([0, *(own[at][1] for at in cuts), len(text)])
            yield [
                (own[first][0].start, own[stop - 1][0].end, text[a:b].strip())
                for (first, stop), (a, b) in zip(
                    pairwise([0, *cuts, len(own)]), letters, strict=True
                )
            ]


@dataclass(frozen=True)
class Said:
    """A speaker's turns in one recording."""

    person: tuple[str, str]  # as `speaker_of` gives one
    turns: list[Spoken]

    @property
    def speaker(self) -> str:
        """Their name."""
        return self.person[0]

    def segments(self, tier: str) -> list[Segment]:
        """Return those of one tier, in order and without pauses."""
        found = (each for turn in self.turns for each in turn.segments(tier))
        return sorted(found, key=lambda each: each.start)


def within(alignment: Alignment, start: float, end: float) -> Alignment:
    """Return an alignment whose sounds have been squeezed into a span, if any lie outside it."""
    sounds = [*alignment.words, *alignment.untranscribed]
    first, last = min([start, *(s.start for s in sounds)]), max([end, *(s.end for s in sounds)])
    if first > start - 1e-5 and last < end + 1e-5:
        return alignment

    def moved(*times: float) -> Any:
        return tuple(np.interp(times, (first, last), (start, end)).round(6).tolist())

    def squeezed(own: Segment) -> Segment:
        a, b = (each and moved(*each) for each in (own.start_interval, own.end_interval))
        times = moved(own.start, own.end)
        return replace(own, start=times[0], end=times[1], start_interval=a, end_interval=b)

    tiers: dict[str, Any] = {name: list(map(squeezed, getattr(alignment, name))) for name in TIERS}
    return replace(alignment, **tiers)


def together(words: Sequence[Segment], label: str) -> Segment:
    """Return words in a row as one segment, with their mean score."""
    scores = [each.score for each in words if each.score is not None]
    score, last = round(mean(scores), 4) if scores else None, words[-1]
    return replace(words[0], label=label, end=last.end, end_interval=last.end_interval, score=score)


def joined_by_time(words: Iterable[Segment]) -> list[Point]:
    """Return unspoken words as one phrase for each time at which some were due."""
    runs = groupby(words, lambda each: each.start)
    return [(time, " ".join(each.label for each in run)) for time, run in runs]


def phrases(words: Sequence[Segment]) -> list[Segment]:
    """Return one segment for each run of words that follow each other in their transcript."""
    runs = groupby(enumerate(words), lambda each: (each[1].word or 0) - each[0])
    listed = ([word for _, word in run] for _, run in runs)
    return [together(run, " ".join(each.label for each in run)) for run in listed]
