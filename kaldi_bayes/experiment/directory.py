"""What all of Kaldi's directories have in common."""

import filecmp
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.io.source import stored

T = TypeVar("T")


class read_once(cached_property[T]):  # noqa: N801
    """A cached property that comes from files, and that `read_ahead` can settle."""

    def __get__(self, instance: object, owner: Any = None) -> T:  # type: ignore[override]
        if instance is not None and (fault := vars(instance).get(f"{self.attrname} fault")):
            raise InputError(fault)
        return super().__get__(instance, owner)


def read_ahead(instance: object, *names: str) -> None:
    """Read some `read_once` properties now. A fault waits for a use of its property, if any."""
    for name in names:
        try:
            getattr(instance, name)
        except InputError as error:
            vars(instance)[f"{name} fault"] = str(error)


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
        return stored(self.path / name)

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

    def check_replaceable(self, step: str, *names: str) -> None:
        """Raise InputError if a step that replaces files of these names would lose another's."""
        has_run = (self / f"log/.{step}").is_dir()
        for path in self.existing(*names):
            if path.is_dir() or not has_run:
                raise InputError(
                    f"{path} would be replaced, and this command did not write it. Move it, or "
                    "name a new directory."
                )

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
