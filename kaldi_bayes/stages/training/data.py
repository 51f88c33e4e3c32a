"""Aligned training speech, in blocks that share a transform."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.ali_dir import read_alignment
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job
from kaldi_bayes.training.criteria import Example
from kaldi_bayes.training.screening import fit_of, misfits

log = logging.getLogger(__name__)

_LEFT_OUT = "left out "  # Starts the name of a tally for each such utterance.
_MOST_HELD = 100  # A block of more utterances is read again each time that it is gone through.


@dataclass(frozen=True)
class Aligned:
    """An utterance with its reference alignment. Without lattices, that is its only path."""

    utterance: Utterance
    alignment: Ints

    @classmethod
    def of(cls, features: Floats, alignment: Ints, transform: Floats | None) -> "Aligned":
        """Return the utterance that has no competitors."""
        return cls(aligned(features, alignment, transform), alignment)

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
            model = self.corpus.system.model
            corpus, source = stack.enter_context(self.corpus.open()), None
            if self.lattices is not None:
                lattices = stack.enter_context(self.lattices.open(io.LATTICE))
                source = Decoded(corpus, lattices, str(self.lattices.source), model)
            alignments = stack.enter_context(self.alignments.open(io.INT_VECTOR))
            reader = _Reader(
                self.corpus.system, corpus, alignments, str(self.alignments.source), source
            )
            yield filter(len, (reader.block(utts, job) for utts in corpus.blocks(job, size)))


def report_left_out(counts: Counter[str]) -> None:
    """Name the utterances that a step's jobs found to be no speech. Some must be left."""
    if utts := sorted(n.removeprefix(_LEFT_OUT) for n in counts if n.startswith(_LEFT_OUT)):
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
    corpus: Corpus
    alignments: Mapping[str, Ints]
    alignments_name: str
    with_lattices: Decoded | None

    def load(self, utt: str) -> Aligned:
        model, source = self.system.model, self.with_lattices
        utterance = None if source is None else source.load(utt)
        features = self.corpus.features(utt, model) if utterance is None else utterance.features
        alignment = read_alignment(self.alignments, self.alignments_name, utt, len(features), model)
        if utterance is None:
            return Aligned.of(features, alignment, self.corpus.transform(utt, model.gaussians.dim))
        return Aligned(utterance, alignment)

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
            job.tally(_LEFT_OUT + utt)
        usable = [utt for utt in fits if utt not in causes]
        return TrainingBlock(utts[0], usable, held.__getitem__ if held else self.load)
