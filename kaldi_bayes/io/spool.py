"""Arrays that wait on disk, where memory might not hold them all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.io.outputs import close_quietly, writing


class Spool:
    """Float32 arrays by key, in a file that has no name. `spool` makes one."""

    def __init__(self, file: IO[bytes], directory: Path) -> None:
        self._file, self._directory = file, directory
        self._places: dict[str, tuple[int, tuple[int, ...]]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def __setitem__(self, key: str, array: Floats) -> None:
        with writing(self._directory):
            self._places[key] = self._file.seek(0, 2), array.shape
            self._file.write(array.astype(np.float32, copy=False).tobytes())
            self._file.flush()

    def __getitem__(self, key: str) -> Floats:
        offset, shape = self._places[key]
        self._file.seek(offset)
        data = bytearray(self._file.read(4 * int(np.prod(shape))))
        return np.frombuffer(data, np.float32).reshape(shape)


@contextmanager
def spool(directory: Path) -> Iterator[Spool]:
    """Yield an empty spool on the disk of `directory`."""
    with writing(directory):
        file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
    try:
        yield Spool(file, directory)
    finally:
        close_quietly(file)
