"""What a command is. Each family declares its own in `stages/<family>/commands.py`."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_bayes.modes import ALWAYS
from kaldi_bayes.options import Flag, Options, flags_of, option

PROGRAM = "kaldi-bayes"
_NO_EFFECT = "Options of Kaldi's script that are accepted and have no effect"


@dataclass(frozen=True)
class CommonOptions(Options):
    """The options that every command takes."""

    config: Path | None = option(
        None,
        "A file of options: --name=value lines, or shell variables as Kaldi's scripts take them. "
        "The command line overrides it, and so does a later --config.",
    )
    allow_pipes: bool = option(
        True, "Whether to run the commands that specifiers, scp files and config files name."
    )


@dataclass(frozen=True)
class Argument:
    """A positional argument.

    The run function gets a `kind`: use `str` for rspecifiers and wspecifiers. It gets a list if
    the argument is `repeated` (at most one is), and None if it is `optional` and absent.
    """

    name: str
    help: str
    kind: Callable[[str], object] = Path
    optional: bool = False
    repeated: bool = False

    @property
    def spelling(self) -> str:
        """The argument as a usage line shows it."""
        text = f"<{self.name}>" + "..." * self.repeated
        return f"[{text}]" if self.optional else text


@dataclass(frozen=True)
class Command:
    """A command. `run` gets the arguments, then an instance of each class in `options`."""

    summary: str  # One line.
    arguments: tuple[Argument, ...]
    example: str  # A whole command line, or several.
    options: tuple[type[Options], ...]
    run: Callable[..., object]
    details: str = ""  # Paragraphs, with blank lines between them.
    # The names of the options that most users need. If there are any, the rest go under headings.
    main: tuple[str, ...] = ()
    # Options of the Kaldi script that this replaces, which take any value and draw a warning. Each
    # name has a sentence that says why, such as "Give it in --cmd."
    no_effect: Mapping[str, str] = field(default_factory=dict)
    # Rewrites a command line that may be another program's, before it is parsed.
    translate: Callable[[Sequence[str]], Sequence[str]] = list

    def __post_init__(self) -> None:
        names = [flag.name for flag in (*self.flags, *flags_of(CommonOptions))]
        if repeats := sorted({name for name in names if names.count(name) > 1}):
            raise TypeError(f"several option classes of one command declare {repeats}")
        if unknown := sorted(set(self.main) - set(names)):
            raise TypeError(f"the main options {unknown} are not among the command's")

    @property
    def flags(self) -> tuple[Flag, ...]:
        """The command's own flags."""
        idle = (
            Flag(name, str, False, "", reason, None, None, None, ALWAYS, _NO_EFFECT)
            for name, reason in self.no_effect.items()
        )
        return (*(flag for options in self.options for flag in flags_of(options)), *idle)

    @property
    def sections(self) -> dict[str, list[Flag]]:
        """The command's own flags by heading, with the main ones first."""
        rest = {flag.name: flag for flag in self.flags}
        if not self.main:
            return {"Options": list(rest.values())}
        sections = {"Main options": [rest.pop(name) for name in self.main]}
        for flag in rest.values():
            sections.setdefault(flag.heading, []).append(flag)
        last = {title: sections.pop(title, []) for title in (Options.heading, _NO_EFFECT)}
        return sections | last

    def usage(self, name: str) -> str:
        """Return the usage line."""
        return " ".join([PROGRAM, name, "[options]", *(each.spelling for each in self.arguments)])


def lazily(module: str, function: str = "") -> Callable[..., object]:
    """Return what imports a module of `stages` and calls a function, by default its namesake."""
    path, name = f"kaldi_bayes.stages.{module}", function or module.rpartition(".")[2]
    return lambda *args: getattr(importlib.import_module(path), name)(*args)
