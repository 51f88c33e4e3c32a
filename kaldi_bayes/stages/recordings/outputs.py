"""Write files under the output directory only, and never over a person's corrections."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.io.outputs import writing

log = logging.getLogger(__name__)

_RECORD, _FORMAT_VERSION = "log/.written.json", 1
_LONGEST_NAME = 255 - len(".edited-99")  # bytes


def check_outside(out_dir: Path, model: Path, corpus: Path) -> None:
    """Raise InputError if results could land among the inputs."""
    check_separate(out_dir, corpus, model)
    if corpus.is_dir() and corpus.resolve().is_relative_to(out_dir.resolve()):
        raise InputError(f"The corpus {corpus} is inside {out_dir}. Name another output directory.")


class Outputs:
    """The recordings' files. It remembers what it wrote, and so knows what has been edited."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.digests, self.set_aside = folder, dict[str, str](), list[str]()
        with suppress(OSError, ValueError, KeyError, TypeError):
            fields = json.loads((folder / _RECORD).read_bytes())
            if fields["format_version"] == _FORMAT_VERSION:
                self.digests = dict(fields["files"])

    def write(self, name: str, content: bytes) -> bool:
        """Write a file and say if it has changed, or raise UtteranceError if it alone cannot be."""
        path = self.folder / name
        if len(io.to_bytes(path.name)) > _LONGEST_NAME:
            raise UtteranceError("its name is too long to be that of a result")
        if not path.parent.resolve().is_relative_to(self.folder.resolve()):
            raise UtteranceError(f"{path.parent} is a link that leads out of {self.folder}")
        if any(each.exists() and not each.is_dir() for each in path.parents):
            raise UtteranceError(f"a file stands where the folder {path.parent} must be")
        with writing(path):
            if is_new := _content(path) != content:
                self.remove(name)
                io.write_file(path, content)
        self.digests[name] = _digest(content)
        return is_new

    def remove(self, name: str) -> None:
        """Delete a file if it is as we wrote it, and otherwise give it another name."""
        path, ours = self.folder / name, self.digests.pop(name, None)
        with writing(path):
            if (old := _content(path)) is not None and _digest(old) == ours:
                path.unlink()
            elif path.exists() or path.is_symlink():
                copies = (path.with_name(f"{path.name}.edited-{n}") for n in count(1))
                path.rename(next(copy for copy in copies if not copy.exists()))
                self.set_aside.append(name)


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() and not path.is_symlink() else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@contextmanager
def outputs(folder: Path) -> Iterator[Outputs]:
    """Yield a directory's outputs, and keep the record of them however the block ends."""
    files = Outputs(folder)
    try:
        yield files
    finally:
        record = {"format_version": _FORMAT_VERSION, "files": files.digests}
        io.write_file(folder / _RECORD, json.dumps(record).encode())
    if files.set_aside:
        log.warning(
            "%d files in %s had been edited, or were not written by this command. They are kept "
            "with .edited-N after their names: %s",
            *(len(files.set_aside), folder, some_of(files.set_aside)),
        )
