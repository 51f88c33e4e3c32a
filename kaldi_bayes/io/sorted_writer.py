"""Write an archive in key order, whatever order its records come in."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.archives import VALID_KEY
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.io.outputs import open_output, writing
from kaldi_bayes.io.source import located
from kaldi_bayes.io.text import to_bytes


@contextmanager
def sorted_archive(path: Path, codec: Codec[T]) -> Iterator[Callable[[str, T], None]]:
    """Yield a function that takes a key and an object. The file appears on a clean exit.

    Kaldi's scripts read archives as `ark,s,cs`. The records wait on disk, and not in memory.
    """
    places: dict[bytes, tuple[int, int]] = {}
    with writing(path):
        spool = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115

    def write(key: str, value: T) -> None:
        word = to_bytes(key)
        if not VALID_KEY.fullmatch(word) or word in places:
            raise InputError(f"{path}: the key {key!r} is empty, holds white space or comes twice")
        with located(path, key):
            record = word + b" " + codec.encode(value)
        with writing(path):
            places[word] = spool.tell(), spool.write(record)

    with spool:
        yield write
        with writing(path), open_output(path) as output:
            for _, (offset, size) in sorted(places.items()):
                spool.seek(offset)
                output.write(spool.read(size))
