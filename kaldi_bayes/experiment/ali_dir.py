"""An alignment directory."""

from collections.abc import Mapping
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives, job_archives
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.hmm.model import AcousticModel

ALIGNMENTS = "ali.JOB.gz"


class AliDir(Directory):
    """A directory that has `ali.JOB.gz`."""

    @property
    def archives(self) -> list[Path]:
        """Each job's alignments. A missing archive is an error."""
        return job_archives(self.path, ALIGNMENTS)

    def index(self, scratch_dir: Path) -> ArchiveIndex:
        """Index the alignments in a directory that jobs can reach."""
        return index_job_archives(self.path, ALIGNMENTS, io.INT_VECTOR, scratch_dir)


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
