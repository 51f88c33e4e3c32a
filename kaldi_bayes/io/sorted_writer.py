"""Write a table in key order, whatever order its records come in."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.io.outputs import close_quietly, writing
from kaldi_bayes.io.table_writer import TableWriter
from kaldi_bayes.io.text import to_bytes


@contextmanager
def sorted_archive(target: str | Path, codec: Codec[T]) -> Iterator[Callable[[str, T], None]]:
    """Yield a function that takes a key and an object. A file appears on a clean exit.

    Kaldi's scripts read archives as `ark,s,cs`. The records wait on disk, and not in memory: beside
    `target` if it is a `Path`, and in `$TMPDIR` if it is a wspecifier.
    """
    places: dict[str, tuple[int, int]] = {}

    def write(key: str, value: T) -> None:
        if key in places:
            raise InputError(f"{target}: the key {key!r} comes twice")
        data = table.encode(key, value)
        with writing(target):
            places[key] = spool.tell(), spool.write(data)

    with TableWriter(target, codec) as table:
        with writing(target):
            spool = tempfile.TemporaryFile(dir=target.parent if isinstance(target, Path) else None)  # noqa: SIM115
        try:
            yield write
            for key in sorted(places, key=to_bytes):
                with writing(target):
                    spool.seek(places[key][0])
                    table.write_encoded(key, spool.read(places[key][1]))
        finally:
            close_quietly(spool)
