"""Writing tables through wspecifiers, as their records come or in key order."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import TracebackType
from typing import IO, Generic

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.archives import VALID_KEY
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.io.outputs import close_quietly, is_output_file, open_output, writing
from kaldi_bayes.io.scripts import read_script
from kaldi_bayes.io.source import MAX_TOKEN_BYTES, located
from kaldi_bayes.io.specifiers import Specifier, parse_wspecifier
from kaldi_bayes.io.text import to_bytes


class TableWriter(Generic[T]):
    """Writes a table inside a `with` block. Its files appear only on a clean exit.

    As in Kaldi, `scp:` alone reads an existing scp file that says where each key's object goes.
    """

    def __init__(self, wspecifier: str | Path | Specifier, codec: Codec[T]) -> None:
        self._specifier = parse_wspecifier(wspecifier)
        self._codec = codec
        self._binary = "t" not in self._specifier.options
        self._stack = ExitStack()
        self._ark: IO[bytes] | None = None
        self._scp: IO[bytes] | None = None
        self._targets: dict[str, str] | None = None
        self._offset = 0

    @classmethod
    def to_file(
        cls, path: str | Path, codec: Codec[T], scp: str | Path | None = None, binary: bool = True
    ) -> "TableWriter[T]":
        """Write an archive, and perhaps its scp file, whatever characters their paths have."""
        options = frozenset(() if binary else ("t",))
        return cls(Specifier(Path(path), None if scp is None else Path(scp), options), codec)

    def __enter__(self) -> "TableWriter[T]":
        ark, scp = self._specifier.ark, self._specifier.scp
        with ExitStack() as stack:
            if ark is None:
                self._targets = read_script(scp or "-")
                return self
            if scp is not None:  # Opened first, so that it appears after its archive.
                if not is_output_file(ark) or str(ark).endswith(".gz"):
                    raise InputError(f"{ark}: an scp file can point only into an unzipped file")
                self._scp = stack.enter_context(open_output(scp))
            self._ark = stack.enter_context(open_output(ark))
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._ark = self._scp = self._targets = None
        self._stack.__exit__(kind, error, traceback)

    def write(self, key: str, value: T) -> None:
        """Add one record."""
        self.write_encoded(key, self.encode(key, value))

    def encode(self, key: str, value: T) -> bytes:
        """Check a key, and return its object's bytes."""
        word, name = to_bytes(key), self._specifier.ark or self._specifier.scp
        if not VALID_KEY.fullmatch(word) or len(word) > MAX_TOKEN_BYTES:
            raise InputError(f"{name}: {key!r} is empty, too long or holds white space")
        with located(name, key):
            return self._codec.encode(value, self._binary)

    def write_encoded(self, key: str, data: bytes) -> None:
        """Add a record whose object `encode` has given."""
        ark, scp, options = self._specifier.ark, self._specifier.scp, self._specifier.options
        if self._targets is not None:
            if key in self._targets:
                with open_output(self._targets[key]) as stream:
                    stream.write(data)
            elif "p" not in options:
                raise InputError(f"{scp} does not say where to write the key {key}")
            return
        if self._ark is None:
            raise RuntimeError("a TableWriter writes only inside its `with` block")
        word = to_bytes(key)
        record = word + b" " + data
        with writing(ark):
            self._ark.write(record)
            if "f" in options:
                self._ark.flush()
        if self._scp is not None:
            with writing(scp):
                self._scp.write(to_bytes(f"{key} {ark}:{self._offset + len(word) + 1}\n"))
        self._offset += len(record)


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
