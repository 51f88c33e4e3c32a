"""Aligned training speech, in blocks that share a transform."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job, noted
from kaldi_bayes.training.criteria import Example
from kaldi_bayes.training.screening import fit_of, misfits

log = logging.getLogger(__name__)

_LEFT_OUT = "left out"
_MOST_HELD = 100  # A block of more utterances is read again each time that it is gone through.


@dataclass(frozen=True)
class Aligned:
    """An utterance with its reference alignment. Without lattices, that is its only path."""

    utterance: Utterance
    reference: Utterance  # has that one path

    @property
    def alignment(self) -> Ints:
        """The reference's transition-ids."""
        return self.reference.lattice.tids

    def fit(self, system: System) -> float:
        """Return how well it fits its alignment, under the model that suits its features."""
        model = system.model_for(self.utterance.transform is not None)
        return fit_of(model, self.utterance.transformed, self.alignment)

    def example(self, transformed: bool) -> Example:
        """Return the utterance for a model that takes `transformed` features, or plain ones."""
        features = self.utterance.transformed if transformed else self.utterance.features
        return Example(features, self.alignment, self.utterance.lattice)


@dataclass(frozen=True)
class TrainingBlock:
    """The usable utterances of one block, which is known by the first that it lists."""

    key: str
    utts: Sequence[str]
    load: Callable[[str], Aligned] = field(repr=False)

    def __len__(self) -> int:
        return len(self.utts)

    def __iter__(self) -> Iterator[Aligned]:
        return map(self.load, self.utts)


@dataclass(frozen=True)
class TrainingData:
    """Where the training data is. It is small, and belongs in a job's specification."""

    corpus: CorpusSpec
    alignments: ArchiveIndex
    lattices: ArchiveIndex | None

    @classmethod
    def prepare(
        cls, data: DataDir, system: System, denlats: DecodeDir | None, scratch_dir: Path
    ) -> "TrainingData":
        """Index the system's alignments and fMLLR transforms, and the lattices."""
        if denlats is not None:
            system.check_source(denlats.path, f"The lattices in {denlats}")
        corpus = CorpusSpec.prepare(data, system, system.training_transforms, scratch_dir)
        alignments = system.alignments.index(scratch_dir)
        return cls(corpus, alignments, None if denlats is None else denlats.index(scratch_dir))

    @contextmanager
    def blocks(self, size: int, job: Job) -> Iterator[Iterator[TrainingBlock]]:
        """Open the files, and yield a job's blocks. Each utterance is counted as done or failed."""
        with ExitStack() as stack:
            corpus = stack.enter_context(self.corpus.open())
            decoded = corpus.decoded(self.lattices, stack) if self.lattices else None
            reader = _Reader(
                self.corpus.system, corpus.transcribed(self.alignments, stack), decoded
            )
            yield filter(len, (reader.block(utts, job) for utts in corpus.blocks(job, size)))


def report_left_out(counts: Counter[str]) -> None:
    """Name the utterances that a step's jobs found to be no speech. Some must be left."""
    if utts := noted(counts, _LEFT_OUT):
        log.warning(
            "Leaving out %d utterances that fit their alignments far worse than speech does: %s. "
            "The jobs' logs give each cause.",
            *(len(utts), some_of(utts)),
        )
    if utts and len(utts) == counts["done"]:
        raise InputError("No utterance is like the model's speech. Are the features of its kind?")


@dataclass(frozen=True)
class _Reader:
    system: System
    transcribed: Transcribed
    decoded: Decoded | None

    def load(self, utt: str) -> Aligned:
        with_lattice = self.decoded.load(utt) if self.decoded else None
        alone = self.transcribed.load(utt, with_lattice)
        return Aligned(with_lattice or alone, alone)

    def block(self, utts: Sequence[str], job: Job) -> TrainingBlock:
        fits, held = {}, {}
        for utt in utts:
            try:
                loaded = self.load(utt)
            except UtteranceError as error:
                job.failed(utt, str(error))
                continue
            job.done()
            fits[utt] = loaded.fit(self.system)
            if len(utts) <= _MOST_HELD:
                held[utt] = loaded
        causes = misfits(fits, self.system.model.gaussians.dim)
        for utt, cause in causes.items():
            log.warning("Leaving out %s: %s.", utt, cause)
            job.note(_LEFT_OUT, utt)
        usable = [utt for utt in fits if utt not in causes]
        return TrainingBlock(utts[0], usable, held.__getitem__ if held else self.load)
