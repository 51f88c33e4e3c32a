"""Find a Kaldi directory's job-split archives, and read them by key whatever their job count."""

import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, ClassVar, TypeVar

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.io import Codec
from kaldi_bayes.io.source import stored
from kaldi_bayes.jobs.receipts import digest, for_job, numbered_files, signature

log = logging.getLogger(__name__)

T = TypeVar("T")

ALIGNMENTS = "ali.JOB.gz"

_KIND, _VERSION = "archive index", 1


def job_archives(directory: Path, pattern: str) -> list[Path]:
    """List the files that a pattern such as "lat.JOB.gz" names. A missing one is an error.

    The directory's `num_jobs` gives their number. Without that file, the highest found does.
    """
    if not directory.is_dir():
        raise InputError(absence(directory, "directory"))
    found = {index: path for index, path in numbered_files(directory / pattern) if path.exists()}
    if not found:
        raise InputError(f"{for_job(directory / pattern, 1)}: no such file")
    count = io.read_num_jobs(directory) if stored(directory / "num_jobs").exists() else max(found)
    for index in range(1, count + 1):
        if index not in found:
            missing = for_job(directory / pattern, index)
            raise InputError(f"{missing}: no such file, though {directory} has {count} jobs")
    if max(found) > count:
        log.warning("Ignoring %s: num_jobs there is %d.", found[max(found)], count)
    return [stored(found[index]) for index in range(1, count + 1)]


@dataclass(frozen=True)
class ArchiveIndex:
    """Where each key of some archives is. It is small, and belongs in a job's specification.

    It differs whenever the archives do, so they need not be listed among a step's inputs.
    """

    source: Path  # The archives' JOB pattern, for messages.
    folder: Path  # Holds the index and the unzipped archives.
    signature: str

    @contextmanager
    def open(self, codec: Codec[T]) -> Iterator[Mapping[str, T]]:
        """Yield the objects by key, in their order. Only the last archive read is kept open."""
        arrays = io.load_arrays(self.folder / self.signature, _KIND, _VERSION)[2]
        rows = {io.to_str(key): row for row, key in enumerate(arrays["keys"].tobytes().split())}

        @lru_cache(1)
        def archive(job: int) -> IO[bytes]:
            files.close()
            return files.enter_context((self.folder / f"{job}.ark").open("rb"))

        def read(key: str) -> T:
            job, offset = arrays["places"][rows[key]].tolist()
            return io.read_at(archive(job), offset, codec)

        with ExitStack() as files:
            yield io.Lookup(rows, read)

    def remove(self) -> None:
        """Free the disk space, once no job needs the index."""
        shutil.rmtree(self.folder, ignore_errors=True)


def index_job_archives(
    directory: Path, pattern: str, codec: Codec[T], scratch_dir: Path
) -> ArchiveIndex:
    """Check and index the archives, unzipping them into a hidden folder in `scratch_dir`.

    Jobs must be able to reach `scratch_dir`. An index left there for the same archives is reused.
    """
    paths = job_archives(directory, pattern)
    source = directory / pattern
    folder = scratch_dir / f".index-{pattern.partition('.')[0]}-{digest(str(source))[:8]}"
    index = ArchiveIndex(source, folder, digest([codec.name, *map(signature, paths)]))
    copies = [folder / f"{job}.ark" for job in range(len(paths))]
    if all(path.exists() for path in (folder / index.signature, *copies)):
        return index

    index.remove()
    folder.mkdir(parents=True)
    try:
        places: dict[str, tuple[int, int]] = {}
        for job, (path, copy) in enumerate(zip(paths, copies, strict=True)):
            for key, offset in io.index_archive(path, codec, copy).items():
                if key in places:
                    raise InputError(f"{path}: the key {key} is also in {paths[places[key][0]]}")
                places[key] = (job, offset)
        arrays: dict[str, Ints] = {
            "keys": np.frombuffer(io.to_bytes(" ".join(places)), np.uint8),
            "places": np.array(list(places.values()), np.int64).reshape(-1, 2),
        }
        io.save_arrays(folder / index.signature, _KIND, _VERSION, {}, arrays)
    except BaseException:
        index.remove()
        raise
    return index


class ArchiveDir(Directory):
    """A directory that has an archive for each job."""

    pattern: ClassVar[str]
    codec: ClassVar[Codec[Any]]

    @property
    def archives(self) -> list[Path]:
        """Each job's archive. A missing one is an error."""
        return job_archives(self.path, self.pattern)

    def index(self, scratch_dir: Path) -> ArchiveIndex:
        """Index them in a directory that jobs can reach."""
        return index_job_archives(self.path, self.pattern, self.codec, scratch_dir)


class AliDir(ArchiveDir):
    """A directory that has alignments."""

    pattern, codec = ALIGNMENTS, io.INT_VECTOR
