"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest

from kaldi_bayes.cli.command import command_names, load_command
from kaldi_bayes.cli.main import main
from tests.conftest import ROOT, need_kaldi

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_the_readmes_commands_run_on_the_toy(toy, capfd):
    train, decode, rescore = "".join(blocks(ROOT / "README.md", "sh")[:2]).splitlines()

    def run(line):
        program, *words = shlex.split(line)
        assert program == "kaldi-bayes" and main(words) == 0
        return dict(re.findall(r"(\w+): +%WER (\S+)", capfd.readouterr().out))

    run(train)
    wers = run(rescore)
    assert float(wers["After"]) < float(wers["Before"]) == 16.25
    need_kaldi()
    assert float(run(decode)["After"]) < 16.25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target_and_every_command_has_its_flags(page):
    text = page.read_text()
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for name, rest in re.findall(
        r"^kaldi-bayes ([a-z-]+) ([^|\n]*)", "".join(blocks(page, "(?:ba)?sh")), re.M
    ):
        assert name in command_names()
        known = {flag.spelling for flag in load_command(name).flags} | {"--help", "--config"}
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
