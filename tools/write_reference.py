#!/usr/bin/env python3
"""Write docs/commands.md and the Python interface's keywords, from the options' declarations.

Usage: tools/write_reference.py
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

from kaldi_bayes.api.signatures import (
    ALIGNER,
    DECODER,
    INCREMENTAL,
    ONLINE,
    RESCORE,
    TRAIN_PRIOR,
    annotation,
)
from kaldi_bayes.cli.commands import COMMANDS, GROUPS
from kaldi_bayes.cli.manual import FORMS, PURPOSE, WIDTH, details, meaning, paragraphs
from kaldi_bayes.modes import spelt
from kaldi_bayes.options import Flag, flags_of
from kaldi_bayes.settings.commands import CommonOptions

_CONFIG = (
    "A `--config` file may hold `--name=value` lines, as for Kaldi's programs. A value then runs "
    "to the end of its line or to a `#`, unless it is quoted. The file may instead set shell "
    "variables such as `lattice_beam=6.0`, as for Kaldi's scripts. If it uses any more of the "
    "shell than that, bash runs it, unless `--allow-pipes=false` forbids that. A variable that "
    "matches no option draws a warning. So does any option that you give, even at its default, if "
    "the other options leave it without effect."
)


def reference_page() -> str:
    """Return `docs/commands.md`."""
    commands = {name: COMMANDS[name] for names in GROUPS.values() for name in names}
    parts = [
        "# Commands",
        "<!-- Written by tools/write_reference.py from the commands' own declarations. -->",
        textwrap.fill(PURPOSE, WIDTH),
        *(
            _table(
                (title, "What it does"),
                [(f"[`{name}`](#{name})", _prose(commands[name].summary)) for name in names],
            )
            for title, names in GROUPS.items()
        ),
        textwrap.fill(FORMS + " Every command takes these:", WIDTH),
        _flag_table("Options", flags_of(CommonOptions)),
        textwrap.fill(_CONFIG, WIDTH),
        "The exit status is 0 on success, 1 after an error, 130 after Ctrl-C, 141 if the reader of "
        "the output\nhas gone, 143 after SIGTERM, and 129 after SIGHUP.",
    ]
    for name, command in commands.items():
        arguments = [(f"`{each.spelling}`", _prose(each.help)) for each in command.arguments]
        parts += [
            f"## {name}",
            _prose(command.summary),
            f"```text\n{command.usage(name)}\n```",
            _prose(details(command)),
            _table(("Argument", "Meaning"), arguments),
            *(_flag_table(title, flags) for title, flags in command.sections.items()),
            f"For example:\n\n```sh\n{inspect.cleandoc(command.example)}\n```",
        ]
    return paragraphs(*parts)


def _prose(text: str) -> str:
    """Escape what Markdown would take for a tag or for emphasis, outside code spans."""
    return re.sub(r"(`[^`]*`)|[<*]", lambda match: match[1] or "\\" + match[0], text)


def _flag_table(title: str, flags: Iterable[Flag]) -> str:
    rows = [
        (
            f"`{flag.spelling}`",
            spelt(flag.default) and f"`{spelt(flag.default)}`",
            _prose(meaning(flag)),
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


def keywords_module() -> str:
    """Return the source of `keywords.py`, since a type checker runs no code."""
    lines = [
        '"""The keywords\' types. tools/write_reference.py writes this file from `settings/`."""',
        "",
        "# ruff: noqa: D101",
        "# fmt: off",
        "from pathlib import Path",
        "from typing import Literal, TypedDict",
    ]
    for keywords, base in (
        (RESCORE, None),
        (INCREMENTAL, RESCORE),
        (ONLINE, None),
        (DECODER, None),
        (ALIGNER, None),
        (TRAIN_PRIOR, None),
    ):
        own = keywords.flags[len(base.flags) if base else 0 :]
        lines += [
            "",
            "",
            f"class {keywords.name}({base.name if base else 'TypedDict'}, total=False):",
        ]
        lines += [f"    {flag.name}: {annotation(flag)}" for flag in own]
    return "\n".join(lines) + "\n"


def main() -> None:
    (ROOT / "docs" / "commands.md").write_text(reference_page(), encoding="utf-8")
    (ROOT / "kaldi_bayes" / "api" / "keywords.py").write_text(keywords_module(), encoding="utf-8")


if __name__ == "__main__":
    main()
