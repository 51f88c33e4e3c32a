"""A data directory's utterances, with the features that an experiment directory describes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import check_features
from kaldi_bayes.jobs import Job, split_speakers
from kaldi_bayes.stages.archives import ArchiveIndex, index_job_archives

_DATA_FILES = ("utt2spk", "spk2utt", "segments", "feats.scp", "cmvn.scp")
_PIPELINE_FILES = ("final.mat", "cmvn_opts", "splice_opts", "delta_opts")


@dataclass(frozen=True)
class CorpusSpec:
    """Where a corpus is. It is small, and belongs in a job's specification."""

    data_dir: Path
    exp_dir: Path
    transforms: ArchiveIndex | None

    @classmethod
    def prepare(
        cls, data_dir: Path, exp_dir: Path, transform_dir: Path | None, scratch_dir: Path
    ) -> "CorpusSpec":
        """Index the fMLLR transforms, if there are any, in a directory that jobs can reach."""
        if transform_dir is None:
            return cls(data_dir, exp_dir, None)
        if (transform_dir / "raw_trans.1").exists():
            raise InputError(f"{transform_dir}: fMLLR on raw features is not supported")
        index = index_job_archives(transform_dir, "trans.JOB", io.MATRIX, scratch_dir)
        return cls(data_dir, exp_dir, index)

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        paths = [self.data_dir / name for name in _DATA_FILES]
        paths += [self.exp_dir / name for name in _PIPELINE_FILES]
        return [path for path in paths if path.exists()] + io.DataDir(self.data_dir).archives()

    @contextmanager
    def open(self) -> Iterator["Corpus"]:
        """Open the corpus, inside a `with` block."""
        data, pipeline = io.DataDir(self.data_dir), io.FeaturePipeline.from_dir(self.exp_dir)
        if self.transforms is None:
            yield Corpus(data, pipeline, None, "")
            return
        with self.transforms.open(io.MATRIX) as transforms:
            yield Corpus(data, pipeline, transforms, str(self.transforms.source))

    def remove(self) -> None:
        """Remove the scratch files."""
        if self.transforms is not None:
            self.transforms.remove()


@dataclass(frozen=True)
class Corpus:
    """Features and given fMLLR transforms, by utterance."""

    data: io.DataDir
    pipeline: io.FeaturePipeline
    transforms: Mapping[str, Floats] | None
    transforms_name: str

    def blocks(self, job: Job, size: int) -> Iterator[list[str]]:
        """Cut each of a job's speakers into blocks of equal sizes near `size`, or into one."""
        spk2utt = self.data.spk2utt
        for speaker in split_speakers(spk2utt, job.count)[job.index - 1]:
            utts = spk2utt[speaker]
            count = max(1, round(len(utts) / size)) if size else 1
            ends = [i * len(utts) // count for i in range(count + 1)]
            yield from (utts[start:stop] for start, stop in pairwise(ends))

    def features(self, utt: str, model: AcousticModel) -> Floats:
        """Return an utterance's features before any fMLLR, checked against the model."""
        features = self.pipeline.features(self.data, utt)
        try:
            check_features(features, model)
        except InputError as error:
            raise type(error)(f"{self.data.path / 'feats.scp'}, key {utt}: {error}") from None
        return features

    def transform(self, utt: str, dim: int) -> Floats | None:
        """Return the utterance's own fMLLR transform or else its speaker's, if there are any."""
        if self.transforms is None:
            return None
        key = utt if utt in self.transforms else self.data.utt2spk[utt]
        if key not in self.transforms:
            raise UtteranceError(f"{self.transforms_name} has no transform for {key} or {utt}")
        matrix = self.transforms[key]
        check_transform(matrix, dim, f"{self.transforms_name}, key {key}")
        return matrix


def check_transform(matrix: Floats, dim: int, where: str) -> None:
    """Raise InputError unless `matrix` is a finite fMLLR transform for this dimension."""
    if matrix.shape not in ((dim, dim), (dim, dim + 1)):
        raise InputError(
            f"{where}: expected a {dim} by {dim + 1} transform, and this is "
            f"{matrix.shape[0]} by {matrix.shape[1]}"
        )
    if not np.isfinite(matrix).all():
        raise UtteranceError(f"{where}: the transform holds NaN or infinite values")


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
