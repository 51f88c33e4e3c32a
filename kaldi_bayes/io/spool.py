"""Objects that wait on disk, where memory might not hold them all."""

import tempfile
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.archives import read_at, scan
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.io.lookup import Lookup
from kaldi_bayes.io.outputs import close_quietly, writing
from kaldi_bayes.io.source import Source
from kaldi_bayes.io.text import to_bytes


class Spool(Lookup[T], MutableMapping[str, T]):
    """An archive that can be read by key while it grows. `spool` makes one."""

    def __init__(self, file: IO[bytes], codec: Codec[T], name: object) -> None:
        """Take the whole records that the file has, and cut off what a kill left after them."""
        self._file, self._codec, self._name, self._places = file, codec, name, dict[str, int]()
        super().__init__(self._places, lambda key: read_at(file, self._places[key], codec))
        source, end = Source(file.read), file.seek(0)
        with suppress(InputError):
            for key, place, _ in scan(source, str(name), codec):
                self._places[key], end = place, source.offset
        file.truncate(end)

    def __setitem__(self, key: str, value: T) -> None:
        data = self._codec.encode(value)
        with writing(self._name):
            self._file.write(to_bytes(key) + b" " + data)
            self._file.flush()
        self._places[key] = self._file.tell() - len(data)

    def __delitem__(self, key: str) -> None:
        del self._places[key]


@contextmanager
def spool(codec: Codec[T], directory: Path | None = None, name: str = "") -> Iterator[Spool[T]]:
    """Yield a spool in a directory, or in `$TMPDIR`. One with a `name` stays, and is resumed."""
    place = directory / name if directory else f"{tempfile.gettempdir()} ($TMPDIR)"
    with writing(place):
        file = open(place, "a+b") if name else tempfile.TemporaryFile("a+b", dir=directory)  # noqa: SIM115
    try:
        yield Spool(file, codec, place)
    finally:
        close_quietly(file)
