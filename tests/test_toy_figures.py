"""Each word error rate that the manual gives for the toy is the one that its command prints.

A page states such a figure in one of two ways. The commands of a page run in order, in a fresh toy.

- A table has a column whose heading has the word "toy". Each row has its commands in code spans
  that start with `kaldi-bayes`, and in that column the figure of the last one, if it has any.
- A `console` block has commands after `$ `, each followed by the `%WER` lines that it prints.
"""

import re
import shlex

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURE = r"(?<![\d.])\d\d\.\d\d(?![\d.]\d)"
TWO_WORDS = 0.15  # Of the toy's 1,415. Another processor rounds otherwise, which can tip a word.


def steps_of(text):
    """Yield each command, and the last figures that it should print."""
    for console, table in re.findall(
        r"^```console\n(.*?)^```|((?:^\|[^\n]*\n)+)", text, re.S | re.M
    ):
        for line, output in re.findall(r"^\$ (kaldi-bayes .*)\n([^$]*)", console, re.M):
            yield line, re.findall(r"%WER (\S+)", output), r"%WER (\S+)"
        rows = [row.split("|") for row in table.splitlines()]
        columns = [i for i, cell in enumerate(rows[0] if rows else ()) if " toy" in f" {cell}"]
        for row in rows[2:] if columns else ():
            lines = re.findall(r"`(kaldi-bayes [^`]*)`", "|".join(row))
            figures = [found for i in columns for found in re.findall(FIGURE, row[i])]
            for line in lines:
                yield line, figures * (line is lines[-1]), r"(?m)^(?:After: +)?%WER (\S+)"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(steps_of(page.read_text()))], ids=lambda page: page.name
)
def test_the_toys_figures_are_those_that_their_commands_print(toy, cli, page):
    for line, figures, pattern in steps_of(page.read_text()):
        printed = re.findall(pattern, cli(*shlex.split(line)[1:]).out)
        if figures:
            wanted = pytest.approx(list(map(float, figures)), abs=TWO_WORDS)
            assert list(map(float, printed)) == wanted, line


def unchecked(text):
    """Return the figures that stand in a sentence or a table about the toy, and have no command."""
    checked = {figure for _, figures, _ in steps_of(text) for figure in figures}
    parts = re.split(r"\n\n|\n- |(?<=\|)\n", text)
    about = "\n".join(part for part in parts if re.search(r"\btoy\b", part))
    return set(re.findall(FIGURE, about)) - checked


def test_a_figure_without_a_command_is_noticed():
    table = "| Command | WER on the toy |\n|---|---|\n| `kaldi-bayes score a b c` | 12.93 |\n"
    assert [figures for _, figures, _ in steps_of(table)] == [["12.93"]]
    assert unchecked(f"{table}\nThe toy has 12.93 or 16.54.\n\nReal speech has 46.55.") == {"16.54"}


def test_the_manual_gives_no_figure_for_the_toy_without_its_command():
    found = {page.name: unchecked(page.read_text()) for page in PAGES}
    assert {name: figures for name, figures in found.items() if figures} == {}
