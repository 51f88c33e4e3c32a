"""A path as words and phones in seconds, each with a score."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.search import GAP
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.io.audio_features import Framing
from kaldi_bayes.text.dictionary import NOISE

LEVELS = "words", "phones"
UNTRANSCRIBED = "<untranscribed>"

# Labelled boundaries are spread this much more widely than the posterior says.
_WIDER_IN_WORDS, _WIDER_BETWEEN_WORDS = 1.1, 1.9
# The log odds that a word is right, against its having been put in at random, from its evidence.
# They were fitted to such words in four corpora, and suit each.
_ODDS_SLOPE, _ODDS_OFFSET = 0.6, -1.3
_MOST_EVIDENCE = 10.0  # nats, for or against, that one frame can give


@dataclass(frozen=True)
class Segment:
    """A word or a phone, from `start` to `end` in seconds.

    Its `score` runs from 0 to 1, and is under 0.5 if it fits no better than a wrong word would. Its
    intervals, if it has them, should each hold the true time with a probability of 90%. `word` is
    its word's place in the transcript, or None for a pause.
    """

    label: str
    start: float
    end: float
    score: float | None = None
    start_interval: tuple[float, float] | None = None
    end_interval: tuple[float, float] | None = None
    word: int | None = None


@dataclass(frozen=True)
class Alignment:
    """One utterance's `words` and `phones`, and Kaldi's transition-id for each frame in `tids`.

    `unspoken` has the words that were not found, each at the time where it was due, and
    `untranscribed` has the speech that matched no words. The `tids` are 0 where no HMM was used.
    `doubtful` has those of the `words` that fit so badly that they may not have been said.
    `unknown` lists the words that the dictionary lacks, whose phones were guessed or are noise.
    `snr` is the ratio of speech to noise in dB, and `decay` is the T60 of any echoes in seconds, as
    they were estimated from the speaker's utterances that sound like this one.
    """

    tids: Ints = field(repr=False, compare=False)
    words: list[Segment]
    phones: list[Segment] = field(repr=False)
    unspoken: list[Segment] = field(default_factory=list)
    untranscribed: list[Segment] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    snr: float | None = field(default=None, repr=False, compare=False)
    decay: float | None = field(default=None, repr=False, compare=False)
    doubtful: list[Segment] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class Clock:
    """Where an utterance's frames lie in its recording, in seconds."""

    step: float
    lag: float = 0.0  # of the point between two frames, after `start` plus a whole number of steps
    start: float = 0.0
    end: float | None = None

    @classmethod
    def of(cls, framing: Framing, step: float | None = None) -> "Clock":
        """Return that of some options, or of the same with another step."""
        step, window = step or framing.step, framing.window / framing.sample_frequency
        return cls(step, framing.snip_edges * max(window - step, 0) / 2)

    def within(self, frames: int, seconds: float | None) -> "Clock":
        """Return one that ends where the audio does, if that is about where the frames end.

        Kaldi's own times have no lag, and end no later than the last frame.
        """
        covered = frames * self.step + 2 * self.lag
        if seconds is None or abs(seconds - covered) > 2 * self.step:
            return self
        return replace(self, end=self.start + (seconds if self.lag else min(seconds, covered)))

    def seconds(self, edges: Floats) -> Floats:
        """Return the times of rows of edges. The first and last rows are the utterance's ends."""
        times = self.start + self.lag + self.step * edges
        times[0], times[-1] = self.start, times[-1] + self.lag if self.end is None else self.end
        return np.asarray(np.minimum(times, times[-1]))


def tier_name(speaker: str, kind: str, speakers: int) -> str:
    """Name a tier as MFA does, in a recording that has so many speakers."""
    return f"{speaker} - " * (speakers > 1) + kind


def limits_of(segment: Segment) -> tuple[float | None, ...]:
    """Return the four ends of its intervals, for a row of a table."""
    return *(segment.start_interval or (None, None)), *(segment.end_interval or (None, None))


def evidence(loglikes: Floats, background: Floats, edges: Ints) -> Floats:
    """Return the nats a frame by which each phone beats the background model."""
    ratios = np.clip(loglikes - background, -_MOST_EVIDENCE, _MOST_EVIDENCE)
    return np.asarray(np.add.reduceat(ratios, edges[:-1]) / np.diff(edges))


def viterbi_edges(path: BestPath) -> Floats:
    """Return a path's own edges as one column, with its skips given to the phone before."""
    kept = np.flatnonzero(np.append(~path.is_skip, True))
    edges = path.edges[kept[np.searchsorted(kept, np.arange(len(path.edges)))]]
    edges[: min(kept[0] + 1, len(edges) - 1)] = 0
    return edges[:, None].astype(np.float64)


def timed(
    path: BestPath,
    times: Floats,
    phone_evidence: Floats | None,
    words: Sequence[str],
    labels: Mapping[int, str],
) -> Alignment:
    """Name and time a path. Each edge has a row of `times`: its own, and any posterior interval."""
    places, phones, skips = path.words.tolist(), path.phones.tolist(), path.is_skip.tolist()
    between = np.diff(path.words, prepend=NO_WORD, append=NO_WORD) != 0
    widths = np.where(between, _WIDER_BETWEEN_WORDS, _WIDER_IN_WORDS)[:, None]
    spread = times[:, :1] + widths * (times[:, 1:] - times[:, :1])
    limits = [
        tuple(row) or None for row in spread.clip(times[0, 0], times[-1, 0]).round(6).tolist()
    ]
    at = times[:, 0].round(6).tolist()

    def segment(label: str, first: int, stop: int) -> Segment:
        score, place = None, places[first]
        if phone_evidence is not None and phones[first] != GAP:
            odds = _ODDS_SLOPE * sum(phone_evidence[first:stop]) / (stop - first) + _ODDS_OFFSET
            score = round(float(1 / (1 + np.exp(-odds))), 4)
        word = None if place == NO_WORD else place
        return Segment(label, at[first], at[stop], score, limits[first], limits[stop], word)

    result, due = Alignment(path.tids, [], []), 0

    def pass_over(until: int, time: float) -> None:
        missing = range(due, until)
        result.unspoken.extend(Segment(words[each], time, time, word=each) for each in missing)

    for i, (phone, place) in enumerate(zip(phones, places, strict=True)):
        if phone != GAP or place != NO_WORD:
            result.phones.append(segment(labels.get(phone, NOISE), i, i + 1))
        elif not skips[i]:
            result.untranscribed.append(segment(UNTRANSCRIBED, i, i + 1))
    changes = np.flatnonzero(between).tolist()
    for first, stop in pairwise(changes):
        if (place := places[first]) != NO_WORD:
            pass_over(place, result.words[-1].end if result.words else at[0])
            result.words.append(segment(words[place], first, stop))
            due = place + 1
    pass_over(len(words), result.words[-1].end if result.words else at[0])
    return result


def without_scores(alignment: Alignment, unknown: Container[int | None]) -> Alignment:
    """Clear those of the words, by place, that were aligned as noise. No score could judge them."""

    def cleared(segments: list[Segment]) -> list[Segment]:
        return [replace(each, score=None) if each.word in unknown else each for each in segments]

    return replace(alignment, words=cleared(alignment.words), phones=cleared(alignment.phones))
