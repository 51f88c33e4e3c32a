"""Replace a directory's results all together, and only once the new ones are whole."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from kaldi_bayes import system
from kaldi_bayes.io.outputs import write_file, writing
from kaldi_bayes.jobs.claims import DRAFT, claim, whole_run
from kaldi_bayes.stopping import uninterrupted

_KEPT = ".unfinished"  # Has the outputs of the jobs that finished, in a run that did not.


@contextmanager
def replacing(directory: Path, *results: str) -> Iterator[Path]:
    """Yield an empty folder whose files move into `directory` if the block ends without an error.

    `results` name all that a run can leave, such as "lat.JOB.gz" or "textgrids/*.TextGrid". What
    matches them is removed at that moment. The first goes first and comes last, so name first the
    file that makes the directory look complete.

    Jobs write there if their `outputs` are in the folder. The next run keeps those that finished.
    """
    draft = draft_of(directory)
    with whole_run("a Python program"):
        claim(directory)
        with writing(directory):
            draft.mkdir()
        try:
            yield draft
            with uninterrupted(), writing(directory):
                _publish(draft, results)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def draft_of(directory: Path) -> Path:
    """Return the folder that `replacing` yields, for a job that knows only the directory."""
    return directory / DRAFT


def replace_files(directory: Path, files: Mapping[str, bytes], *results: str) -> None:
    """Do the same with the contents of files, by name."""
    with replacing(directory, *results) as draft:
        for name, content in files.items():
            write_file(draft / name, content)


def keep(output: Path) -> None:
    """Save a finished job's output, if it is in a draft, in case the run fails."""
    for kept in earlier_copies(output)[:1]:
        link(output, kept)


def earlier_copies(output: Path) -> list[Path]:
    """Return where a failed run, and one that succeeded, would have left a file of a draft."""
    draft = next((each for each in output.parents if each.name == DRAFT), None)
    if draft is None:
        return []
    return [each / output.relative_to(draft) for each in (draft.parent / _KEPT, draft.parent)]


def link(source: Path, target: Path) -> None:
    """Give a file a second name. That is safe because we replace files, and never change them."""
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        try:
            os.link(source.resolve(), target)
        except OSError:  # Some file systems have no hard links.
            shutil.copy2(source, target)


def matches(directory: Path, pattern: str) -> list[Path]:
    """Return what a name of a result matches, with links that lead nowhere."""
    *folders, name = pattern.split("/")
    folder = directory.joinpath(*folders)
    wanted = re.compile(re.escape(name).replace("JOB", "[0-9]+").replace(r"\*", ".*"), re.DOTALL)
    names = sorted(os.listdir(folder)) if folder.is_dir() else []
    return [folder / each for each in names if wanted.fullmatch(each)]


def _publish(draft: Path, results: tuple[str, ...]) -> None:
    directory = draft.parent
    rank = {path: i for i, name in enumerate(results) for path in matches(draft, name)}
    new = [path for path in draft.rglob("*") if not path.is_dir()]
    moves = {path: directory / path.relative_to(draft) for path in new}
    for target in moves.values():
        if target.is_dir() and not target.is_symlink():
            raise IsADirectoryError(0, f"{target} is a directory")
    old = dict.fromkeys(path for name in results for path in matches(directory, name))
    if not system.OPEN_FILES_CAN_GO:
        for path in filter(Path.is_file, (*old, *moves.values())):
            with writing(path):
                system.replace(path, path)  # If it is open, fail before any is removed.
    for path in filter(os.path.lexists, old):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    for path in sorted(new, key=lambda path: rank.get(path, len(results)), reverse=True):
        moves[path].parent.mkdir(parents=True, exist_ok=True)
        try:
            system.replace(path, moves[path])
        except OSError:  # A folder may be a link to another disk.
            shutil.move(path, moves[path])
    shutil.rmtree(directory / _KEPT, ignore_errors=True)
