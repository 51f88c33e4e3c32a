"""`local/bayes/run_bayes.sh`, and the recipes that are built on it or on the stages."""

import re
import shutil
from pathlib import Path

import pytest

from kaldi_bayes import io
from tests.conftest import ROOT, link_tree, rewrite
from tests.small_recipe import PRIOR, read, recipe, shell, write
from tests.stages.test_link_recipe import script, spy
from tests.warm_shell import warm_shell

__all__ = ["recipe", "spy"]

TOY = "data/train", "data/lang", "exp/tri3", "exp/tri3/graph", "data/test"
FIRST_PASS = "exp/tri3/decode_test.si"
QUICK = f"--nj 1 --prior-opts '{' '.join(PRIOR)}' --dmt-opts '--num-iters=1 --num-classes=2'"
SMALL = "data/few data/lang exp/tri2 exp/tri2/graph data/small"


@pytest.fixture
def calls(spy, toy):
    """The spy, with no table to print, and without Kaldi's scripts."""
    Path("data/test/text").unlink()
    Path("steps").unlink(missing_ok=True)
    return spy


@pytest.mark.parametrize("command", ["decode", "rescore"])
def test_it_makes_denominator_lattices_once_and_resumes_from_a_stage(calls, command):
    words = [*TOY, FIRST_PASS] if command == "rescore" else TOY
    assert calls("run_bayes.sh", *words, status=1) == []
    assert "Give --denlat-dir, or --dmt false" in calls.output
    script("steps/make_denlats.sh", 'kaldi-bayes denlats "$@"; touch "${@: -1}/lat.1.gz"')
    made = calls("run_bayes.sh", *words)
    names = ["train-prior", command, command, "denlats", "train-dmt", command]
    assert [call[0] for call in made] == names
    outputs = "bayes/decode_test_map", "bayes/decode_test_vb", "dmt/decode_test_vb"
    assert [call[-1] for call in made if call[0] == command] == [f"exp/tri3_{x}" for x in outputs]
    assert " ".join(made[3][3:]) == (
        "--nj 2 --transform-dir exp/tri3 data/train data/lang exp/tri3 exp/tri3_denlats"
    )
    assert calls("run_bayes.sh", "--stage", "3", *words) == made[4:]


def test_it_names_the_options_that_it_will_not_use(calls):
    options = "--dmt false --dmt-opts a --rescore-opts b --small-lang c --decode-opts --beam=9"
    made = calls("run_bayes.sh", *options.split(), *TOY)
    unused = ["--dmt-opts", "--small-lang", "--rescore-opts"]
    assert re.findall(r"(\S+) has no effect", calls.output) == unused
    assert ["--beam=9" in call for call in made] == [False, True, True]


def test_what_the_large_lm_needs_is_checked_before_any_work(calls, toy):
    words = "--dmt", "false", "--large-lang", "data/lang", *TOY
    assert calls("run_bayes.sh", *words, status=1) == []
    assert "no such file data/lang/G.fst" in calls.output
    for name in ("G.fst", "G.carpa"):
        Path("data/lang", name).touch()
    script("steps/lmrescore_const_arpa.sh", "fstproject --project_output=true")
    script(toy / "bin/fstcompile", "")
    script(toy / "bin/fstproject", '[ "$1" = --project_type=output ]')  # As in OpenFst 1.8.
    assert calls("run_bayes.sh", *words, status=1) == []
    shell(calls.output.partition("run: ")[2])
    assert len(calls("run_bayes.sh", *words)) == 3


@pytest.fixture
def table(recipe, cli):
    """Returns a function that runs a script, and gives its note and each row's fields by label."""
    cli("link-recipe")

    def run(words, program="local/bayes/run_bayes.sh"):
        output, run.calls = warm_shell(f"PATH=$PWD/bin:$PATH {program} {QUICK} {words}")
        note, _, *rows = output[output.rindex("Scored by") :].splitlines()
        return note, {row[:12].strip(): row[12:].split() for row in rows}

    return run


def test_the_tables_figures_are_all_scored_now_and_on_the_same_utterances(table, cli):
    def assert_scores_of(data, rows):
        for wer, directory in rows.values():
            copy = link_tree(Path(directory).resolve(), Path("copies", data, directory))
            assert f"%WER {wer} " in cli("score", data, "data/lang", copy).out

    words = f"{SMALL} exp/tri2/decode_small"
    note, rows = table(words)
    assert list(rows) == ["First pass", "MAP", "VB", "VB + DMT"]
    assert note == "Scored by kaldi-bayes score, on 180 words."
    assert Path("exp/tri2_dmt/mllr.dmt").exists()
    assert not list(Path("exp/tri2/decode_small").glob("wer_*"))
    assert_scores_of("data/small", rows)

    # The first pass loses a speaker, and the recipe gains a filter.
    lattices = read(path := "exp/tri2/decode_small/lat.1.gz", io.LATTICE)
    Path(path).unlink()
    write(path, io.LATTICE, {utt: each for utt, each in lattices.items() if utt[:4] != "te00"})
    script("local/wer_output_filter", "sed -E 's/ [bdegptvBDEGPTV]\\b/ X/g'")
    note, again = table(f"--stage 7 {words}")
    assert "on the utterances that all have" in note
    assert all(again[label] != row for label, row in rows.items())
    shutil.copytree("data/small", "data/shared")
    rewrite("data/shared/text", re.sub("te00.*\n", "", Path("data/small/text").read_text()))
    shutil.rmtree("copies")
    assert_scores_of("data/shared", again)


def test_the_recipes_own_script_scores_every_row(table, recipe):
    script(recipe / "bin/lattice-best-path", "")
    script("local/score.sh", 'for w in 9.5 10.5; do echo "%WER $w [ 1 / 7, ]" >${!#}/wer_$w; done')
    shutil.copytree("exp/tri2/decode_small", "exp/tri2_bayes/decode_small_vb")
    note, rows = table(f"--stage 7 --dmt false {SMALL}")
    assert note == "Scored by local/score.sh, on 7 words."
    assert {label: row[0] for label, row in rows.items()} == {
        "Recipe's own": "9.5",
        "MAP": "-",
        "VB": "9.5",
    }


def test_the_script_for_mini_librispeech_decodes_and_applies_the_large_lm(table):
    for theirs, ours in {
        "data/train_clean_5": "data/few",
        "data/dev_clean_2": "data/small",
        "data/lang_test_tgsmall": "data/lang",
        "exp/tri3b_ali_train_clean_5": "exp/tri3",
        "exp/tri3b/graph_tgsmall": "exp/tri3/graph",
        "exp/tri3b/decode_tgsmall_dev_clean_2": "exp/tri3/decode_small.si",
        "exp/tri3b/decode_tglarge_dev_clean_2": "exp/tri3/decode_small.si",
    }.items():
        link_tree(Path(ours).resolve(), Path(theirs))
    # Stand-ins for both LMs, and for Kaldi's scripts.
    Path("data/lang_test_tglarge").mkdir()
    for name in ("tgsmall/G.fst", "tglarge/G.carpa"):
        Path(f"data/lang_test_{name}").touch()
    script("steps/lmrescore_const_arpa.sh", 'echo "${*: -5}" >>lm; cp -r "${@: -2}"')
    Path("cmd.sh").write_text("decode_cmd=./launcher.sh\n")
    Path("path.sh").touch()
    _, rows = table("--dmt false", ROOT / "egs/mini_librispeech/s5/local/run_bayes.sh")
    assert all("--cmd=./launcher.sh" in words for words in table.calls[1:])
    assert list(rows) == ["Recipe's own", "MAP", "VB"]
    assert all(float(small) == float(large) < 30 for small, large, _ in rows.values())
    assert rows["VB"][2] == "exp/tri3b_bayes/decode_tgsmall_dev_clean_2_vb"
    assert Path("exp/tri3b_bayes/decode_tglarge_dev_clean_2_vb/wer_10_0.0").exists()
    assert Path("lm").read_text().startswith("data/lang_test_tgsmall data/lang_test_tglarge ")
