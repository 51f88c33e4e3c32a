"""Write files under the output directory only, never over a person's work, and leave none stale."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from glob import escape
from itertools import count
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.jobs.drafts import matches

log = logging.getLogger(__name__)

_RECORD, _FORMAT_VERSION = "log/.written.json", 1
_JOURNAL = (
    "log/.writing"  # Has a line for each file before it is written, in case the run is killed.
)
_LONGEST_NAME = 255 - len(".edited-99")  # bytes
_LONGEST_STEM = _LONGEST_NAME - len(".TextGrid")


def check_outside(out_dir: Path, model: Path, corpus: Path) -> None:
    """Raise InputError if results could land among the inputs."""
    check_separate(out_dir, corpus, model)
    if corpus.is_dir() and corpus.resolve().is_relative_to(out_dir.resolve()):
        raise InputError(f"The corpus {corpus} is inside {out_dir}. Name another output directory.")


def storable(name: str) -> str:
    """Return a name with its suffix, in which any part that is too long ends in a digest."""

    def short(part: str) -> str:
        if len(own := io.to_bytes(part)) <= _LONGEST_STEM:
            return part
        return f"{own[: _LONGEST_STEM - 17].decode(errors='ignore')}-{_digest(own)}"

    stem, dot, suffix = name.rpartition(".")
    return "/".join(map(short, stem.split("/"))) + dot + suffix if dot else name


class Outputs:
    """A run's files. It remembers what it wrote, and so knows what has been edited."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.digests, self.set_aside = folder, dict[str, str](), list[str]()
        self.written, self.changed = set[str](), set[str]()  # in this run
        self._files: dict[tuple[int, int], str] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):
            fields = json.loads((folder / _RECORD).read_bytes())
            if fields["format_version"] == _FORMAT_VERSION:
                self.digests = {
                    name: own for name, own in fields["files"].items() if self._is_inside(name)
                }
        with suppress(OSError, ValueError, TypeError):
            for name, digest in map(json.loads, (folder / _JOURNAL).read_bytes().splitlines()):
                if self._is_inside(name):
                    self._recover(name, digest)

    def _is_inside(self, name: str) -> bool:
        parent = os.path.realpath((self.folder / name).parent)
        return Path(parent).is_relative_to(self.folder.resolve())

    def _recover(self, name: str, digest: str) -> None:
        path = self.folder / name
        if (content := _content(path)) is not None and _digest(content) == digest:
            self.digests[name] = digest
        else:
            for draft in path.parent.glob(f".{escape(path.name[:48])}.*.tmp"):
                draft.unlink()

    def write(self, name: str, content: bytes) -> None:
        """Write a file, or raise UtteranceError if it alone cannot be."""
        path, digest = self.folder / (name := storable(name)), _digest(content)
        if not self._is_inside(name):
            raise UtteranceError(f"{path.parent} is a link that leads out of {self.folder}")
        if any(each.exists() and not each.is_dir() for each in path.parents):
            raise UtteranceError(f"a file stands where the folder {path.parent} must be")
        with writing(path):
            old = _content(path)
            if (
                old is not None
                and self._files.get(_identity(path), name) != name
                and path.stat().st_nlink < 2
            ):
                raise UtteranceError(
                    f"its {name} would be the same file as {self._files[_identity(path)]}"
                )
            if old != content:
                self.remove(name)
                (self.folder / _JOURNAL).parent.mkdir(parents=True, exist_ok=True)
                with (self.folder / _JOURNAL).open("ab") as journal:
                    journal.write(json.dumps([name, digest]).encode() + b"\n")
                io.write_file(path, content)
                self.changed.add(name)
            self._files[_identity(path)], self.digests[name] = name, digest
        self.written.add(name)

    def remove(self, name: str, keep_as: str = "") -> None:
        """Delete a file if it is as we wrote it, and otherwise give it another name.

        With `keep_as`, ours too gets another name, which ends in that.
        """
        path, ours = self.folder / name, self.digests.pop(name, None)
        with writing(path):
            is_ours = (old := _content(path)) is not None and _digest(old) == ours
            if is_ours and not keep_as:
                path.unlink()
            elif os.path.lexists(path):
                mark = keep_as if is_ours else "edited"
                start = io.to_bytes(path.name)[:_LONGEST_NAME].decode(errors="ignore")
                copies = (path.with_name(f"{start}.{mark}-{n}") for n in count(1))
                path.rename(next(copy for copy in copies if not os.path.lexists(copy)))
                self.set_aside += [name] * (not is_ours)

    def tidy(self, name: str, suffixes: Iterable[str]) -> None:
        """Move aside a recording's earlier files, unless this run has given the same results."""
        own = {storable(name + suffix) for suffix in suffixes}
        if own & self.changed or not own & self.written:
            for stale in sorted((own & self.digests.keys()) - self.written):
                self.remove(stale, keep_as="stale")
        self.written |= own


def _identity(path: Path) -> tuple[int, int]:
    """Return what two names of one file share. Some systems ignore case, and all ignore "./"."""
    status = path.stat()
    return status.st_dev, status.st_ino or hash(path)


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() and not path.is_symlink() else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@contextmanager
def outputs(folder: Path, report: str = "") -> Iterator[Outputs]:
    """Yield a directory's outputs, and keep the record of them however the block ends.

    Any `report` goes first, and the caller writes it last, so that half a run never looks whole.
    """
    files = Outputs(folder)
    try:
        if report:
            files.remove(report)
        yield files
    finally:
        record = {"format_version": _FORMAT_VERSION, "files": files.digests}
        io.write_file(folder / _RECORD, json.dumps(record).encode())
        (folder / _JOURNAL).unlink(missing_ok=True)
    if files.set_aside:
        log.warning(
            "%d files in %s had been edited, or were not written by this command. They are kept "
            "with .edited-N after their names: %s",
            *(len(files.set_aside), folder, some_of(files.set_aside)),
        )
    if others := sorted(n for n in files.digests.keys() - files.written if (folder / n).exists()):
        log.warning(
            "%d files in %s are from earlier runs, for recordings of another corpus: %s",
            *(len(others), folder, some_of(others)),
        )


@contextmanager
def keeping_edits(folder: Path, *patterns: str) -> Iterator[None]:
    """Around a block that replaces such files, set aside any that are not as it last left them."""

    def found() -> dict[str, str]:
        paths = (path for pattern in patterns for path in matches(folder, pattern))
        return {p.relative_to(folder).as_posix(): _digest(_content(p) or b"") for p in paths}

    if old := found():
        with outputs(folder) as files:
            for name in (name for name, own in old.items() if own != files.digests.get(name)):
                files.remove(name)
            files.written = set(files.digests)
    yield
    if new := found():
        with outputs(folder) as files:
            files.digests, files.written = new, set(new)
