"""One job of `align-corpus`: align its batches, and save each as soon as it is done."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.io.audio import AudioFile
from kaldi_bayes.jobs import Job
from kaldi_bayes.recognition.audio import AudioAligner, Clip
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.stages.aligning.align_corpus.parts import Results, write_part
from kaldi_bayes.stages.aligning.align_corpus.plan import Batch, Piece
from kaldi_bayes.text.dictionary import Dictionary
from kaldi_bayes.text.spelling import Token


@dataclass(frozen=True)
class CorpusSetup:
    """All that a batch's results depend on, besides the batch."""

    model: Path
    dictionary: Path
    mfcc_config: Path | None
    search: AlignerOptions
    exact: bool
    contents: str  # a digest of those files


@dataclass(frozen=True)
class CorpusWork:
    """What every job is told: the batches of each, by the file that is to hold their results."""

    setup: CorpusSetup
    shares: tuple[dict[Path, Batch], ...]


def load(setup: CorpusSetup) -> AudioAligner:
    """Read the model and the dictionary."""
    with open_model(setup.model, setup.mfcc_config) as model:
        dictionary = Dictionary(setup.dictionary, model.phones, setup.model)
        words = WordAligner(model.system, dictionary, setup.search)
        return AudioAligner(words, model.extractor, model.system.pipeline)


loaded = lru_cache(1)(load)  # A job that runs in the command's own process need not load again.


def align_batches(work: CorpusWork, job: Job) -> None:
    """Write a part for each of the job's batches."""
    aligner = loaded(work.setup)
    for path, batch in work.shares[job.index - 1].items():
        alignments, faults = aligner.align(
            _clips(batch), exact=work.setup.exact, name=batch.speaker
        )
        results: Results = {**alignments, **faults}
        write_part(path, results)
        job.extra_outputs.append(path)
        job.done(len(batch.pieces))  # The report names the faults, with those found before.


def _clips(batch: Batch) -> dict[str, Clip]:
    @cache
    def mix(audio: AudioFile) -> Floats:
        own = [piece.span for piece in batch.pieces if piece.audio == audio]
        return audio.mix(own, batch.others.get(str(audio.path), ()))

    def blocks(piece: Piece) -> Iterator[Floats]:
        yield from (block @ mix(piece.audio) for block in piece.audio.blocks(piece.span))

    return {
        p.key: Clip([Token(*word) for word in p.words], blocks(p), p.audio.rate, *p.span)
        for p in batch.pieces
    }
