"""Look up a corpus's words, and share its turns into batches."""

from collections import Counter
from dataclasses import dataclass, field

from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.settings.alignment import CorpusOptions
from kaldi_bayes.stages.recordings.batches import Batch, Take, batches_of, key_of
from kaldi_bayes.text.spelling import Speller, Token


@dataclass
class Plan:
    """What is to be aligned, and what cannot be."""

    batches: list[Batch] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)  # by the key of a turn
    words: int = 0  # without notes in brackets
    unknown: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # a recording for each unknown word

    @classmethod
    def of(cls, corpus: AudioCorpus, speller: Speller, options: CorpusOptions) -> "Plan":
        """Look up every word, and make the batches."""
        plan, turns = cls(), []
        for recording in corpus.recordings:
            for index, turn in enumerate(recording.turns):
                key, tokens = key_of(recording, index), speller.tokens(turn.text)
                if turn.end <= turn.start:
                    plan.faults[key] = "it lies outside the audio"
                elif tokens:
                    plan._count(tokens, recording)
                    words = tuple((token.label, token.spellings) for token in tokens)
                    take = Take(key, recording.audio, (turn.start, turn.end), words)
                    turns.append((recording, turn, take))
        plan.batches = batches_of(turns, options)
        return plan

    def _count(self, tokens: list[Token], recording: Recording) -> None:
        for token in (token for token in tokens if not token.is_note):
            self.words += 1
            if not token.spellings:
                self.unknown[token.label] += 1
                self.examples.setdefault(token.label, recording.name)
