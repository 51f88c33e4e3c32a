"""Look up a corpus's words, and share its turns into batches."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording, Turn
from kaldi_bayes.experiment.mfa_store import DEFAULT
from kaldi_bayes.io.audio import Span
from kaldi_bayes.settings.alignment import CorpusOptions
from kaldi_bayes.stages.recordings.batches import Batch, Take, batches_of, key_of, speaker_of
from kaldi_bayes.text.dictionary import Lexicon
from kaldi_bayes.text.sentences import Reader, Sentence, tokens_of
from kaldi_bayes.text.spelling import Token, spoken

_A_LETTER, _MARGIN = 0.04, 0.15  # seconds
_SHORT = 12  # letters


@dataclass
class Plan:
    """What is to be aligned, and what cannot be."""

    batches: list[Batch] = field(default_factory=list)
    sentences: dict[str, list[Sentence]] = field(default_factory=dict)  # by the key of a turn
    lexicons: dict[str, Lexicon] = field(default_factory=dict)  # likewise
    faults: dict[str, str] = field(default_factory=dict)  # likewise
    words: int = 0  # without notes and asides
    unknown: Counter[str] = field(default_factory=Counter)
    foreign: Counter[str] = field(default_factory=Counter)  # those of them that `is_foreign`
    examples: dict[str, str] = field(default_factory=dict)  # a recording for each unknown word

    @classmethod
    def of(
        cls, corpus: AudioCorpus, readers: Mapping[str, tuple[Path, Reader]], options: CorpusOptions
    ) -> "Plan":
        """Look up every word, and make the batches. `readers` has the dictionaries by speaker."""
        plan, turns = cls(), []
        for recording in corpus.recordings:
            for index, turn in enumerate(recording.turns):
                key = key_of(recording, index)
                speaker = speaker_of(recording, turn.tier, options)[0]
                if not (own := readers.get(speaker, readers.get(DEFAULT))):
                    raise InputError(
                        f"There is no dictionary for the speaker {speaker}, and no {DEFAULT} one."
                    )
                plan.sentences[key], plan.lexicons[key] = own[1].read(turn.text), own[1].lexicon
                if turn.fault or turn.end <= turn.start:
                    plan.faults[key] = turn.fault or "it lies outside the audio"
                elif tokens := tokens_of(plan.sentences[key]):
                    plan._count(tokens, recording.name)
                    take = Take(key, recording.audio, _span(turn, tokens, recording), tuple(tokens))
                    turns.append((recording, turn, take))
        for batch in batches_of(turns, options):
            path, _ = readers.get(batch.speaker) or readers[DEFAULT]
            plan.batches.append(replace(batch, dictionary=path))
        return plan

    def _count(self, tokens: list[Token], recording: str) -> None:
        for token in spoken(tokens):
            self.words += 1
            if not token.spellings:
                self.unknown[token.label] += 1
                self.foreign.update([token.label] * token.is_foreign)
                self.examples.setdefault(token.label, recording)


def _span(turn: Turn, tokens: list[Token], recording: Recording) -> Span:
    """Return the audio to search. A short word may fill its turn, and then needs more around it."""
    letters = sum(len(token.label) for token in tokens)
    margin = _MARGIN * (letters <= _SHORT and turn.end - turn.start < _MARGIN + _A_LETTER * letters)
    return max(turn.start - margin, 0.0), min(turn.end + margin, recording.audio.duration)
