"""A data directory's utterances, with the features that an experiment directory describes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir, check_transform
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Utterance, check_features
from kaldi_bayes.jobs import Job, split_speakers


@dataclass(frozen=True)
class CorpusSpec:
    """Where a corpus is. It is small, and belongs in a job's specification."""

    data: DataDir
    system: System
    transforms: ArchiveIndex | None

    @classmethod
    def prepare(
        cls, data: DataDir, system: System, transforms: TransformDir | None, scratch_dir: Path
    ) -> "CorpusSpec":
        """Index the fMLLR transforms, if there are any, in a directory that jobs can reach."""
        if transforms is None:
            return cls(data, system, None)
        transforms.check_features(system.pipeline)
        transforms.refuse_raw()
        return cls(data, system, transforms.index(scratch_dir))

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        return self.data.inputs + self.system.pipeline_inputs

    @contextmanager
    def open(self) -> Iterator["Corpus"]:
        """Open the corpus, inside a `with` block."""
        with self.transforms.open(io.MATRIX) if self.transforms else nullcontext() as transforms:
            name = str(self.transforms and self.transforms.source)
            yield Corpus(self.data, self.system.pipeline, self.system.model, transforms, name)


@dataclass(frozen=True)
class Corpus:
    """Features and given fMLLR transforms, by utterance."""

    data: DataDir
    pipeline: io.FeaturePipeline
    model: AcousticModel
    transforms: Mapping[str, Floats] | None = None
    transforms_name: str = ""

    def decoded(self, lattices: ArchiveIndex, files: ExitStack) -> "Decoded":
        """Return the utterances with their lattices, for as long as `files` are open."""
        return Decoded(self, files.enter_context(lattices.open(io.LATTICE)), str(lattices.source))

    def transcribed(self, alignments: ArchiveIndex, files: ExitStack) -> "Transcribed":
        """Do the same with the alignments of their transcripts."""
        table = files.enter_context(alignments.open(io.INT_VECTOR))
        return Transcribed(self, table, str(alignments.source))

    def blocks(self, job: Job, size: int) -> Iterator[list[str]]:
        """Cut each of a job's speakers into blocks of equal sizes near `size`, or into one."""
        spk2utt = self.data.spk2utt
        for speaker in split_speakers(spk2utt, job.count)[job.index - 1]:
            utts = spk2utt[speaker]
            count = max(1, round(len(utts) / size)) if size else 1
            ends = [i * len(utts) // count for i in range(count + 1)]
            yield from (utts[start:stop] for start, stop in pairwise(ends))

    def features(self, utt: str) -> Floats:
        """Return an utterance's features before any fMLLR, checked against the model."""
        features = self.data.features(utt, self.pipeline)
        with self.data.blaming(utt):
            check_features(features, self.model)
        return features

    def transform(self, utt: str) -> Floats | None:
        """Return the utterance's own fMLLR transform or else its speaker's, if there are any."""
        if self.transforms is None:
            return None
        key = utt if utt in self.transforms else self.data.utt2spk[utt]
        if key not in self.transforms:
            raise UtteranceError(f"{self.transforms_name} has no transform for {key} or {utt}")
        matrix = self.transforms[key]
        check_transform(matrix, self.model.gaussians.dim, f"{self.transforms_name}, key {key}")
        return matrix


@dataclass(frozen=True)
class Transcribed:
    """Features and the alignments of their transcripts, by utterance."""

    corpus: Corpus
    alignments: Mapping[str, Ints]
    name: str

    def load(self, utt: str, read: Utterance | None = None) -> Utterance:
        """Read an utterance, or raise UtteranceError. Its features may have been `read` already."""
        features = read.features if read else self.corpus.features(utt)
        tids = read_alignment(self.alignments, self.name, utt, len(features), self.corpus.model)
        transform = self.corpus.transform(utt)
        return replace(aligned(features, tids, transform), key=utt)


@dataclass(frozen=True)
class Decoded:
    """Features and lattices, by utterance."""

    corpus: Corpus
    lattices: Mapping[str, io.Lattice]
    lattices_name: str

    def load(self, utt: str, read: Callable[[str], Floats] | None = None) -> Utterance:
        """Read an utterance, or raise UtteranceError. Something else may `read` its features."""
        if utt not in self.lattices:
            raise UtteranceError(f"{self.lattices_name} has no lattice for it")
        features = (read or self.corpus.features)(utt)
        transform = self.corpus.transform(utt)
        try:
            utterance = Utterance(features, SortedLattice.of(self.lattices[utt]), transform, utt)
            utterance.check(self.corpus.model)
        except UtteranceError as error:
            raise UtteranceError(f"{self.lattices_name}: {error}") from None
        return utterance


def read_alignment(
    alignments: Mapping[str, Ints] | io.RandomAccessTable[Ints],
    name: object,
    utt: str,
    frames: int,
    model: AcousticModel,
) -> Ints:
    """Return an utterance's transition-ids, or raise UtteranceError if they do not fit."""
    if utt not in alignments:
        raise UtteranceError(f"{name} has no alignment for it")
    alignment = alignments[utt]
    if len(alignment) != frames:
        raise UtteranceError(f"{name} has {len(alignment)} frames, but the features have {frames}")
    try:
        model.check_path(alignment)
    except UtteranceError as error:
        raise UtteranceError(f"{name}, key {utt}: {error}") from None
    return alignment
