"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from kaldi_bayes.cli.commands import COMMANDS
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_the_readme_leads_with_one_line_that_needs_only_the_model(toy, cli):
    for path in (*Path("exp/tri3").glob("ali.*"), *Path("exp/tri3").glob("trans.*")):
        path.unlink()
    program, *words = shlex.split(blocks(ROOT / "README.md", "sh")[0])
    assert program == "kaldi-bayes"
    assert float(re.search(r"After: +%WER (\S+)", cli(*words).out)[1]) < 14


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target_and_every_command_has_its_flags(page):
    text = page.read_text()
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for name, rest in re.findall(
        r"^kaldi-bayes ([a-z-]+) ([^|\n]*)", "".join(blocks(page, "(?:ba)?sh")), re.M
    ):
        assert name in sorted(COMMANDS)
        known = {flag.spelling for flag in COMMANDS[name].flags} | {"--help", "--config"}
        assert set(re.findall(r"(?<!\S)--[a-z0-9-]+", rest)) <= known


def test_the_architecture_page_names_code_that_exists():
    text = (ROOT / "docs" / "architecture.md").read_text()
    places = re.findall(r"`([a-z_/]+\.py)(?:: ([\w.]+))?`", text)
    assert len(places) > 30
    for path, name in places:
        source = (
            ROOT / ("" if path.startswith(("tests", "tools")) else "kaldi_bayes") / path
        ).read_text()
        for part in filter(None, name.split(".")):
            assert re.search(rf"(def|class) {part}\b", source), (path, name)
