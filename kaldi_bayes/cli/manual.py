"""The text of `--help`. tools/write_reference.py makes the reference page of the same parts."""

import inspect
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from kaldi_bayes.cli.commands import COMMANDS, GROUPS
from kaldi_bayes.modes import spelt
from kaldi_bayes.options import Flag, flags_of
from kaldi_bayes.settings.commands import PROGRAM, Command, CommonOptions

WIDTH = 100
_WIDEST_TERM = 26  # A longer option has a line to itself, so that the meanings keep their room.
PURPOSE = (
    "kaldi-bayes adapts a Kaldi GMM system to each speaker, even from a few seconds of speech. "
    "Most users need only `decode`, which finds the words, or `align`, which finds their times. "
    "Both work with the model alone."
)
FORMS = (
    "An option takes the form `--name=value` or `--name value`, with hyphens or underscores in the "
    "name. The value may start with dashes. A bare `--flag` means `--flag=true`. After `--`, every "
    "word is an argument."
)


def program_help() -> str:
    """Return the list of commands."""
    groups = {
        title: [(name, COMMANDS[name].summary) for name in names] for title, names in GROUPS.items()
    }
    return paragraphs(
        textwrap.fill(PURPOSE, WIDTH),
        f"Usage: {PROGRAM} <command> [options] <arguments>\n"
        f"       {PROGRAM} <command> --help\n"
        f"       {PROGRAM} --version",
        _columns(groups),
        textwrap.fill(FORMS, WIDTH),
    )


def command_help(name: str, command: Command) -> str:
    """Return one command's usage text."""

    def rows(flags: Iterable[Flag]) -> list[tuple[str, str]]:
        return [(f"{flag.spelling}={spelt(flag.default)}", meaning(flag)) for flag in flags]

    (first, main), *others = command.sections.items()
    sections = {f"{first}, with their defaults": main, **dict(others)}
    sections["Options of every command"] = list(flags_of(CommonOptions))
    example = textwrap.indent(inspect.cleandoc(command.example), " " * 7).lstrip()
    return paragraphs(
        command.summary,
        f"Usage: {command.usage(name)}\n e.g.: {example}",
        details(command),
        _columns({"Arguments": [(each.spelling, each.help) for each in command.arguments]}),
        _columns({title: rows(flags) for title, flags in sections.items()}),
    )


def meaning(flag: Flag) -> str:
    """Return an option's help, with its choices or its range."""
    if flag.choices:
        return f"{flag.help} One of: {', '.join(map(str, flag.choices))}."
    if flag.minimum is not None and flag.maximum is not None:
        return f"{flag.help} From {flag.minimum} to {flag.maximum}."
    return flag.help


def details(command: Command) -> str:
    """Return a command's longer description, wrapped."""
    parts = inspect.cleandoc(command.details).split("\n\n")
    return "\n\n".join(textwrap.fill(each, WIDTH, break_on_hyphens=False) for each in parts)


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty."""
    return "\n\n".join(part for part in parts if part) + "\n"


def _columns(sections: Mapping[str, Sequence[tuple[str, str]]]) -> str:
    """Lay out titled lists of (term, meaning), with all the meanings in one column."""
    lengths = (len(left) for rows in sections.values() for left, _ in rows)
    indent = max((each for each in lengths if each <= _WIDEST_TERM), default=0) + 4

    def line(left: str, right: str) -> str:
        first, later = f"  {left}".ljust(indent), " " * indent
        if len(left) > _WIDEST_TERM:
            return f"{first}\n{line('', right)}"
        return textwrap.fill(
            right, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )

    return "\n\n".join(
        "\n".join([f"{title}:", *(line(*row) for row in rows)])
        for title, rows in sections.items()
        if rows
    )
