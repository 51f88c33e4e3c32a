from pathlib import Path

import pytest

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.workflows.scoring.summary import score_and_compare

LANG = LangDir("data/lang")
OLD, NEW = DecodeDir("exp/tri3/decode_test.si"), DecodeDir("exp/tri3/decode_test")

# Its "WER" is the size of the first archive, so the result shows which lattices it was given.
RECIPE = """#!/bin/sh
echo "$@" >>calls
[ "$1" != --cmd ] || shift 2
echo "%WER $(($(wc -c <"$3/lat.1.gz"))) [ 1 / 2 ]" >"$3/wer_9"
echo "%WER 999999 [ 1 / 2 ]" >"$3/wer_10"
"""


def script(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    Path(name).chmod(0o755)


@pytest.fixture
def recipe(toy):
    script("local/score.sh", RECIPE)
    script("bin/lattice-best-path", "#!/bin/sh\n")
    script("path.sh", "export PATH=$PWD/bin:$PATH\n")


def wers(*lines):
    return [float(line.split()[1]) for line in lines]


def sizes():
    return [(folder / "lat.1.gz").stat().st_size for folder in (OLD, NEW)]


def test_without_a_recipe_script_ours_scores_both_and_leaves_the_input_alone(toy, capsys):
    untouched = set(OLD.path.rglob("*"))
    before, after = score_and_compare(DataDir("data/test"), LANG, OLD, NEW)
    assert wers(before, after) == [16.25, 12.93]  # Kaldi's figures.
    assert capsys.readouterr().out == f"Before: {before}\nAfter:  {after}\n"
    assert (NEW / "scoring_kaldi" / "best_wer").read_text() == after + "\n"
    assert set(OLD.path.rglob("*")) == untouched


def test_the_recipes_script_scores_both_and_leaves_the_input_alone(recipe):
    untouched = set(OLD.path.rglob("*")), set(OLD.parent.iterdir())
    assert (
        wers(*score_and_compare(DataDir("data/test"), LANG, OLD, NEW, "queue.pl --mem 2G"))
        == sizes()
    )
    assert Path("calls").read_text().startswith(f"--cmd queue.pl --mem 2G data/test {LANG} {NEW}\n")
    assert (set(OLD.path.rglob("*")), set(OLD.parent.iterdir())) == untouched


def test_earlier_scores_are_used_only_if_on_the_same_grid(recipe):
    (OLD / "wer_9").write_text("%WER 7.5 [ 1 / 2 ]\n")
    assert wers(*score_and_compare(DataDir("data/test"), LANG, OLD, NEW)) == sizes()
    (OLD / "wer_10").write_text("%WER 8.5 [ 1 / 2 ]\n")
    assert (
        score_and_compare(DataDir("data/test"), LANG, OLD, NEW)[0]
        == f"%WER 7.5 [ 1 / 2 ] {OLD}/wer_9"
    )


@pytest.mark.parametrize(
    ("name", "text"), [("path.sh", "PATH=/absent\n"), ("local/score.sh", RECIPE + "exit 1\n")]
)
def test_ours_takes_over_where_the_recipes_script_cannot_run(recipe, name, text):
    script(name, text)
    assert wers(*score_and_compare(DataDir("data/test"), LANG, OLD, NEW)) == [16.25, 12.93]
    assert not (NEW / "wer_9").exists()


def test_without_text_there_is_nothing_to_compare(recipe):
    Path("data/test/text").unlink()
    assert score_and_compare(DataDir("data/test"), LANG, OLD, NEW) is None
    assert (NEW / "scoring_kaldi" / "penalty_0.5" / "12.txt").exists()
