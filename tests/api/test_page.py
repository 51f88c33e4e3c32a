"""Every example of docs/python.md runs, and does what the page says."""

import re
from pathlib import Path

import kaldi_bayes
from kaldi_bayes import io
from tests.conftest import ROOT
from tests.io.helpers import assert_same
from tests.small_recipe import read_jobs
from tests.test_docs import blocks

PAGE = ROOT / "docs" / "python.md"


def test_the_examples_run_and_the_short_program_gives_the_commands_result(toy, cli):
    def wer(*words):
        cli(*words, "--nj=1")
        return float(Path(words[-1], "scoring_kaldi/best_wer").read_text().split()[1])

    training, program, *others, new_prior = blocks(PAGE, "python")[4:]
    assert len(program.splitlines()) < 10
    assert len([line for line in new_prior.splitlines() if line]) <= 20
    exec(training, {})
    exec(program, names := {})
    for code in others:
        exec(code, names)
    exec(new_prior, {})
    assert names["later_costs"].min() < names["costs"].min() < names["nbest"].acoustic_costs.min()
    assert names["covariance"].shape == (40, 40)

    ours, theirs = "exp/tri2_bayes/decode_python", "exp/tri2_bayes/decode_test"
    commands = wer("rescore", "data/lang", "data/test", "exp/tri2/decode_test", theirs)
    assert wer("score", "data/test", "data/lang", ours) == commands < 15.83
    assert_same(*(read_jobs(each, "lat.*.gz", io.LATTICE) for each in (ours, theirs)))
    assert wer("score", "data/test", "data/lang", "exp/tri2_bayes/decode_diagonal") < 15.83


def test_the_page_starts_with_decoding_transcribing_and_aligning(toy, capsys):
    exec("\n".join(blocks(PAGE, "python")[:4]), names := {})
    assert list(names["lattices"]) == names["later"] and Path("anna.state").exists()
    printed = capsys.readouterr().out.splitlines()
    said = names["text"][names["first"]]
    assert [line.split()[0] for line in printed[-len(said) :]] == said
    assert printed[6].startswith("speaker-voice1 0.2") and "Word(" in printed[-len(said) - 1]


def test_the_page_names_all_that_is_public():
    text = PAGE.read_text()
    assert [name for name in kaldi_bayes.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
