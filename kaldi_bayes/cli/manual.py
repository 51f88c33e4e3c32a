"""Describe the commands: as text for `--help`, and as the Markdown reference page."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from kaldi_bayes.cli.command import PROGRAM, Command, CommonOptions, command_groups, load_command
from kaldi_bayes.modes import spelt
from kaldi_bayes.options import Flag, flags_of

_WIDTH = 100
_WIDEST_TERM = 26  # A longer option has a line to itself, so that the meanings keep their room.
_PURPOSE = (
    "kaldi-bayes adapts a Kaldi GMM system to each speaker, even from a few seconds of speech. "
    "Most users need only `decode`, which finds the words, or `align`, which finds their times. "
    "Both work with the model alone."
)
_FORMS = (
    "An option takes the form `--name=value` or `--name value`, with hyphens or underscores in the "
    "name. The value may start with dashes. A bare `--flag` means `--flag=true`. After `--`, every "
    "word is an argument."
)
_CONFIG = (
    "A `--config` file may hold `--name=value` lines, as for Kaldi's programs. A value then runs "
    "to the end of its line or to a `#`, unless it is quoted. The file may instead set shell "
    "variables such as `lattice_beam=6.0`, as for Kaldi's scripts. If it uses any more of the "
    "shell than that, bash runs it, unless `--allow-pipes=false` forbids that. A variable that "
    "matches no option draws a warning. So does any option that you give, even at its default, if "
    "the other options leave it without effect."
)


def program_help() -> str:
    """Return the list of commands."""
    groups = {
        title: [(name, load_command(name).summary) for name in names]
        for title, names in command_groups().items()
    }
    return _paragraphs(
        textwrap.fill(_PURPOSE, _WIDTH),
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
        textwrap.fill(_PURPOSE, _WIDTH),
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
        "the output\nhas gone, 143 after SIGTERM, and 129 after SIGHUP.",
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
    lengths = (len(left) for rows in sections.values() for left, _ in rows)
    indent = max((each for each in lengths if each <= _WIDEST_TERM), default=0) + 4

    def line(left: str, right: str) -> str:
        first, later = f"  {left}".ljust(indent), " " * indent
        if len(left) > _WIDEST_TERM:
            return f"{first}\n{line('', right)}"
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
