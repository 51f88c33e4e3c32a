"""Describe the commands: as text for `--help`, and as the Markdown reference page."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from kaldi_bayes.cli.command import PROGRAM, Command, CommonOptions, command_groups, load_command
from kaldi_bayes.modes import spelt
from kaldi_bayes.options import Flag, flags_of

_WIDTH = 100
_FORMS = (
    "Options take the forms `--name=value` and `--name value`, with hyphens or underscores in the "
    "name. A bare `--flag` means `--flag=true`. After `--`, every word is an argument."
)
_CONFIG = (
    "In a `--config` file, a value runs to the end of its line or to a `#`, unless it is quoted. "
    "Lines may also be `name=value`, as in the files that Kaldi's scripts take; there, a name that "
    "matches no option draws a warning. So does any option that is given, even at its default, "
    "and has no effect in the mode that the others choose."
)


def program_help() -> str:
    """Return the list of commands."""
    groups = {
        title: [(name, load_command(name).summary) for name in names]
        for title, names in command_groups().items()
    }
    return _paragraphs(
        "Bayesian speaker adaptation for Kaldi GMM systems.",
        f"Usage: {PROGRAM} <command> [options] <arguments>\n"
        f"       {PROGRAM} <command> --help\n"
        f"       {PROGRAM} --version",
        _columns(groups),
        textwrap.fill(_FORMS, _WIDTH),
    )


def command_help(name: str, command: Command) -> str:
    """Return one command's usage text."""

    def rows(flags: Iterable[Flag]) -> list[tuple[str, str]]:
        return [(f"{flag.spelling}={spelt(flag.default)}", _meaning(flag)) for flag in flags]

    (first, main), *others = command.sections.items()
    sections = {f"{first}, with their defaults": main, **dict(others)}
    sections["Options of every command"] = list(flags_of(CommonOptions))
    example = textwrap.indent(inspect.cleandoc(command.example), " " * 7).lstrip()
    return _paragraphs(
        command.summary,
        f"Usage: {command.usage(name)}\n e.g.: {example}",
        _details(command),
        _columns({"Arguments": [(each.spelling, each.help) for each in command.arguments]}),
        _columns({title: rows(flags) for title, flags in sections.items()}),
    )


def reference_page() -> str:
    """Return `docs/commands.md`."""
    groups = command_groups()
    commands = {name: load_command(name) for names in groups.values() for name in names}
    parts = [
        "# Commands",
        "<!-- Written by tools/write_reference.py from the commands' own declarations. -->",
        *(
            _table(
                (title, "What it does"),
                [(f"[`{name}`](#{name})", _prose(commands[name].summary)) for name in names],
            )
            for title, names in groups.items()
        ),
        textwrap.fill(_FORMS + " Every command takes these:", _WIDTH),
        _flag_table("Options", flags_of(CommonOptions)),
        textwrap.fill(_CONFIG, _WIDTH),
        "The exit status is 0 on success, 1 after an error, 130 after Ctrl-C, 141 if the reader of "
        "the output\nhas gone, and 143 after SIGTERM.",
    ]
    for name, command in commands.items():
        arguments = [(f"`{each.spelling}`", _prose(each.help)) for each in command.arguments]
        parts += [
            f"## {name}",
            _prose(command.summary),
            f"```text\n{command.usage(name)}\n```",
            _prose(_details(command)),
            _table(("Argument", "Meaning"), arguments),
            *(_flag_table(title, flags) for title, flags in command.sections.items()),
            f"For example:\n\n```sh\n{inspect.cleandoc(command.example)}\n```",
        ]
    return _paragraphs(*parts)


def _meaning(flag: Flag) -> str:
    if flag.choices:
        return f"{flag.help} One of: {', '.join(map(str, flag.choices))}."
    if flag.minimum is not None and flag.maximum is not None:
        return f"{flag.help} From {flag.minimum} to {flag.maximum}."
    return flag.help


def _details(command: Command) -> str:
    paragraphs = inspect.cleandoc(command.details).split("\n\n")
    return "\n\n".join(textwrap.fill(each, _WIDTH, break_on_hyphens=False) for each in paragraphs)


def _paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part) + "\n"


def _columns(sections: Mapping[str, Sequence[tuple[str, str]]]) -> str:
    """Lay out titled lists of (term, meaning), with all the meanings in one column."""
    indent = max((len(left) for rows in sections.values() for left, _ in rows), default=0) + 4

    def line(left: str, right: str) -> str:
        first, later = f"  {left}".ljust(indent), " " * indent
        return textwrap.fill(
            right, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )

    return "\n\n".join(
        "\n".join([f"{title}:", *(line(*row) for row in rows)])
        for title, rows in sections.items()
        if rows
    )


def _prose(text: str) -> str:
    """Escape what Markdown would take for a tag or for emphasis, outside code spans."""
    return re.sub(r"(`[^`]*`)|[<*]", lambda match: match[1] or "\\" + match[0], text)


def _flag_table(title: str, flags: Iterable[Flag]) -> str:
    rows = [
        (
            f"`{flag.spelling}`",
            spelt(flag.default) and f"`{spelt(flag.default)}`",
            _prose(_meaning(flag)),
        )
        for flag in flags
    ]
    return _table((title, "Default", "Meaning"), rows)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
        for row in (header, ["---"] * len(header), *rows)
    )
