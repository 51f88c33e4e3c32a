"""Where bytes go: files that appear whole or not at all, pipes and standard output."""

import errno
import gzip
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import RawIOBase
from pathlib import Path
from typing import IO, BinaryIO, cast

from kaldi_bayes import system
from kaldi_bayes.errors import InputError, absence, system_cause
from kaldi_bayes.io.pipes import write_pipe
from kaldi_bayes.io.source import located

_GZIP_LEVEL = 1
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_OPEN_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


@contextmanager
def writing(path: object, only: tuple[int, ...] = ()) -> Iterator[None]:
    """Name `path` in an `OSError`, or in those with `only` these codes. A closed pipe passes."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EPIPE or (only and error.errno not in only):
            raise
        cause = system_cause(error)
        if isinstance(error, FileNotFoundError | NotADirectoryError) and error.filename:
            cause = absence(Path(error.filename))
        raise InputError(f"{path}: cannot write: {cause}") from None


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name `path` only on a clean exit.

    A symbolic link is replaced, not written through. A device or a FIFO is written directly.
    """
    path = Path(path)
    with writing(path):
        direct = str(path).startswith(_OPEN_DESCRIPTORS) or (path.exists() and not path.is_file())
        draft = path if direct else path.with_name(f".{path.name[:48]}.{os.urandom(6).hex()}.tmp")
        file = draft.open("wb")
    try:
        with writing(path, only=_DISK_FAULTS):
            yield file
        with writing(path):
            file.close()
            if not direct:
                with draft.open("r+b") as written:  # Windows syncs only what may be written.
                    os.fsync(written.fileno())
                system.replace(draft, path)
    finally:
        close_quietly(file)
        if not direct:
            draft.unlink(missing_ok=True)


def write_file(path: Path, content: bytes) -> None:
    """Write a whole file or nothing, making its directory if need be."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)


def copy_file(source: Path, target: Path) -> None:
    """Copy a whole file or nothing."""
    with source.open("rb") as original, atomic_write(target) as copy:
        shutil.copyfileobj(original, copy)


def is_output_file(target: str | Path) -> bool:
    """Say whether a wxfilename is a file, rather than a pipe or standard output."""
    return isinstance(target, Path) or not (target in ("", "-") or target.startswith("|"))


@contextmanager
def open_output(target: str | Path) -> Iterator[IO[bytes]]:
    """Open a wxfilename, or a `Path` as it stands. A file named `*.gz` is compressed."""
    with ExitStack() as stack:
        if is_output_file(target):
            if isinstance(target, str) and target.rstrip().endswith("|"):
                raise InputError(f"{target}: an output command starts with |, not ends with it")
            stream: IO[bytes] = stack.enter_context(atomic_write(target))
            if str(target).endswith(".gz"):
                zipped = gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0)
                stream = cast(IO[bytes], stack.enter_context(zipped))
        elif str(target).startswith("|"):
            with located(target):
                stream = stack.enter_context(write_pipe(str(target)[1:].strip()))
        else:
            stream = stack.enter_context(_standard_output())
        yield stream


@contextmanager
def _standard_output() -> Iterator[IO[bytes]]:
    """Yield a buffered stream. The raw one that PYTHONUNBUFFERED gives may take half a write."""
    with ExitStack() as stack:
        stream = sys.stdout.buffer
        if isinstance(stream, RawIOBase):
            stream = open(stream.fileno(), "wb", closefd=False)  # noqa: SIM115
            stack.callback(close_quietly, stream)
        yield stream
        with writing("standard output"):
            stream.flush()


def close_quietly(file: IO[bytes]) -> None:
    """Close a file that has been flushed, or whose error is already on its way."""
    with suppress(OSError):
        file.close()
