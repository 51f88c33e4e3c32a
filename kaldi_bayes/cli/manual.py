"""Describe the commands: as text for `--help`, and as the Markdown reference page."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence

from kaldi_bayes.cli.command import PROGRAM, Command, CommonOptions, command_names, load_command
from kaldi_bayes.options import Flag, flags_of

_WIDTH = 100
_FORMS = (
    "Options take the forms `--name=value` and `--name value`, with hyphens or underscores in the "
    "name. A bare `--flag` means `--flag=true`. After `--`, every word is an argument."
)


def program_help() -> str:
    """Return the list of commands."""
    rows = [(name, load_command(name).summary) for name in command_names()]
    return _paragraphs(
        "Bayesian speaker adaptation for Kaldi GMM systems.",
        f"Usage: {PROGRAM} <command> [options] <arguments>\n"
        f"       {PROGRAM} <command> --help\n"
        f"       {PROGRAM} --version",
        _columns("Commands", rows),
        textwrap.fill(_FORMS, _WIDTH),
    )


def command_help(name: str, command: Command) -> str:
    """Return one command's usage text."""

    def rows(flags: Iterable[Flag]) -> list[tuple[str, str]]:
        return [(f"{flag.spelling}={_default(flag)}", _meaning(flag)) for flag in flags]

    example = textwrap.indent(inspect.cleandoc(command.example), " " * 7).lstrip()
    return _paragraphs(
        command.summary,
        f"Usage: {command.usage(name)}\n e.g.: {example}",
        _details(command),
        _columns("Arguments", [(each.spelling, each.help) for each in command.arguments]),
        _columns("Options, with their defaults", rows(command.flags)),
        _columns("Options of every command", rows(flags_of(CommonOptions))),
    )


def reference_page() -> str:
    """Return `docs/commands.md`."""
    commands = {name: load_command(name) for name in command_names()}
    parts = [
        "# Commands",
        "<!-- Written by tools/write_reference.py from the commands' own declarations. -->",
        _table(
            ("Command", "What it does"),
            [(f"[`{name}`](#{name})", _prose(each.summary)) for name, each in commands.items()],
        ),
        textwrap.fill(_FORMS + " Every command takes these:", _WIDTH),
        _flag_table(flags_of(CommonOptions)),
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
            _flag_table(command.flags),
            f"For example:\n\n```sh\n{inspect.cleandoc(command.example)}\n```",
        ]
    return _paragraphs(*parts)


def _default(flag: Flag) -> str:
    if isinstance(flag.default, bool):
        return str(flag.default).lower()
    return "" if flag.default is None else str(flag.default)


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


def _columns(title: str, rows: Sequence[tuple[str, str]]) -> str:
    if not rows:
        return ""
    indent = max(len(left) for left, _ in rows) + 4
    lines = (
        textwrap.fill(
            right,
            _WIDTH,
            initial_indent=f"  {left}".ljust(indent),
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
        )
        for left, right in rows
    )
    return "\n".join([f"{title}:", *lines])


def _prose(text: str) -> str:
    """Escape what Markdown would take for a tag or for emphasis, outside code spans."""
    return re.sub(r"(`[^`]*`)|[<*]", lambda match: match[1] or "\\" + match[0], text)


def _flag_table(flags: Iterable[Flag]) -> str:
    rows = [
        (f"`{flag.spelling}`", _default(flag) and f"`{_default(flag)}`", _prose(_meaning(flag)))
        for flag in flags
    ]
    return _table(("Option", "Default", "Meaning"), rows)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
        for row in (header, ["---"] * len(header), *rows)
    )
