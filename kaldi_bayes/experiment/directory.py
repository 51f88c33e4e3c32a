"""What all of Kaldi's directories have in common."""

import filecmp
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError, absence


@dataclass(frozen=True)
class Directory:
    """A directory whose files are read when first needed, and then kept.

    It prints as its path, and `directory / name` is a file in it. Only the path goes into a job's
    specification, so a job may be given the object itself.
    """

    path: Path

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def is_ours(self) -> bool:
        """Whether one of our stages has run its jobs here."""
        return any(self.path.glob("log/.*/task.json"))

    def check_exists(self) -> None:
        """Raise InputError if the directory itself is missing, which no file in it should hide."""
        if not self.path.is_dir():
            raise InputError(absence(self.path, "directory"))

    def existing(self, *names: str) -> list[Path]:
        """Return those of the named files that it has."""
        return [self / name for name in names if (self / name).exists()]

    def shares(self, name: str, folder: Path) -> bool:
        """Say whether it and another directory have a file of this name, with the same bytes."""
        with suppress(OSError):
            return filecmp.cmp(folder / name, self / name, shallow=False)
        return False


def check_separate(output: Directory | Path, *inputs: Directory | Path | None) -> None:
    """Raise `InputError` if the directory `output` is one of `inputs`, under any name."""
    target = Path(str(output))
    for source in (Path(str(each)) for each in inputs if each is not None):
        if os.path.realpath(source) == os.path.realpath(target) or (
            source.exists() and target.exists() and source.samefile(target)
        ):
            raise InputError(
                f"The output directory {output} is also the input {source}. "
                "Inputs are never written to: name a new directory."
            )
