"""Look up a corpus's words, and share its turns into batches."""

from collections import Counter
from dataclasses import dataclass, field

from kaldi_bayes.experiment.audio_corpus import AudioCorpus
from kaldi_bayes.settings.alignment import CorpusOptions
from kaldi_bayes.stages.recordings.batches import Batch, Take, batches_of, key_of
from kaldi_bayes.text.sentences import Reader, Sentence, tokens_of
from kaldi_bayes.text.spelling import Token, spoken


@dataclass
class Plan:
    """What is to be aligned, and what cannot be."""

    batches: list[Batch] = field(default_factory=list)
    sentences: dict[str, list[Sentence]] = field(default_factory=dict)  # by the key of a turn
    faults: dict[str, str] = field(default_factory=dict)  # likewise
    words: int = 0  # without notes and asides
    unknown: Counter[str] = field(default_factory=Counter)
    foreign: Counter[str] = field(default_factory=Counter)  # those of them that `is_foreign`
    examples: dict[str, str] = field(default_factory=dict)  # a recording for each unknown word

    @classmethod
    def of(cls, corpus: AudioCorpus, reader: Reader, options: CorpusOptions) -> "Plan":
        """Look up every word, and make the batches."""
        plan, turns = cls(), []
        for recording in corpus.recordings:
            for index, turn in enumerate(recording.turns):
                key = key_of(recording, index)
                plan.sentences[key] = reader.read(turn.text)
                if turn.fault or turn.end <= turn.start:
                    plan.faults[key] = turn.fault or "it lies outside the audio"
                elif tokens := tokens_of(plan.sentences[key]):
                    plan._count(tokens, recording.name)
                    take = Take(key, recording.audio, (turn.start, turn.end), tuple(tokens))
                    turns.append((recording, turn, take))
        plan.batches = batches_of(turns, options)
        return plan

    def _count(self, tokens: list[Token], recording: str) -> None:
        for token in spoken(tokens):
            self.words += 1
            if not token.spellings:
                self.unknown[token.label] += 1
                self.foreign.update([token.label] * token.is_foreign)
                self.examples.setdefault(token.label, recording)
