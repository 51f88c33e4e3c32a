import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.settings.scoring import WeightOptions
from kaldi_bayes.stages.scoring.recipe_script import RecipeScript
from kaldi_bayes.stages.scoring.summary import check_scorable, conclude_decode, score_and_compare
from tests.conftest import ROOT, rewrite, script
from tests.small_recipe import read, write

# Kaldi's figures for these are 16.25 and 12.93.
OLD, NEW = DecodeDir("exp/tri3/decode_test.si"), DecodeDir("exp/tri3/decode_test")
SAME = DecodeDir("exp/bayes/same")  # A rescoring of OLD that changed nothing.

# Its "WER" is the size of the first archive, so the result shows which lattices it was given.
BY_SIZE = """#!/bin/sh
echo "$@" >>calls
[ "$1" != --cmd ] || shift 2
echo "%WER $(($(wc -c <"$3/lat.1.gz"))) [ 1 / 2 ]" >"$3/wer_9"
echo "%WER 999999 [ 1 / 2 ]" >"$3/wer_10"
"""
AT_ONE_POINT = f"""#!/bin/sh
exec {sys.executable} -m kaldi_bayes score --min-lmwt=25 --max-lmwt=25 --word-ins-penalty=0 "$@"
"""


def use_script(text):
    script("local/score.sh", text)
    script("bin/lattice-best-path", "#!/bin/sh\n")
    script("path.sh", "export PATH=$PWD/bin:$PATH\n")


@pytest.fixture
def closing(toy, capsys):
    """Return the closing lines, by their labels. The rest is under "advice"."""
    shutil.copytree(OLD.path, SAME.path, symlinks=True)

    def run(first_pass=OLD, out=NEW, cmd="", lang="data/lang", **keywords):
        script = RecipeScript(
            DataDir("data/test"), LangDir(lang), out, cmd, keywords.pop("scoring_opts", "")
        )
        score_and_compare(script, first_pass, **keywords)
        lines = {}
        for line in capsys.readouterr().out.splitlines():
            label, text = re.match(r"(?:(Before|After|Better): )? *(.*)", line).groups()
            lines.setdefault(label or "advice", []).append(text)
        return lines

    return run


def wers(lines):
    return [float(x.split()[1]) for label in lines if label != "advice" for x in lines[label]]


def counts(line):
    return re.match(r"%WER .*? \]", line)[0]


def drop(decode, prefix):
    lattices = read(decode / "lat.1.gz", io.LATTICE)
    kept = {key: value for key, value in lattices.items() if not key.startswith(prefix)}
    write(decode / "lat.1.gz", io.LATTICE, kept)


def test_without_a_recipe_script_ours_scores_both_and_leaves_the_input_alone(closing):
    untouched = set(OLD.path.rglob("*"))
    lines = closing()
    assert (list(lines), wers(lines)) == (["Before", "After"], [16.25, 12.93])
    assert (NEW / "scoring_kaldi" / "best_wer").read_text() == lines["After"][0] + "\n"
    assert set(OLD.path.rglob("*")) == untouched


def test_the_recipes_script_scores_both_and_leaves_the_input_alone(closing):
    use_script(BY_SIZE)
    script("launch.pl", (ROOT / "tests/jobs/launcher.sh").read_text())
    untouched = set(OLD.path.rglob("*")), set(OLD.parent.iterdir())
    sizes = [(folder / "lat.1.gz").stat().st_size for folder in (OLD, NEW)]
    assert wers(closing(cmd="./launch.pl --mem 2G")) == sizes
    calls = Path("calls").read_text()
    assert calls.startswith(f"--cmd ./launch.pl --mem 2G data/test data/lang {NEW}\n")
    assert (set(OLD.path.rglob("*")), set(OLD.parent.iterdir())) == untouched


def test_the_first_passs_own_scores_are_never_trusted(closing):
    use_script(BY_SIZE)
    for name in ("wer_9", "wer_10"):
        (OLD / name).write_text("%WER 7.5 [ 1 / 2 ]\n")
    assert wers(closing())[0] == (OLD / "lat.1.gz").stat().st_size


@pytest.mark.parametrize("by_recipe", [False, True])
@pytest.mark.parametrize("shorter", [OLD, SAME], ids=["first pass", "output"])
def test_both_figures_are_of_the_utterances_that_both_have(closing, by_recipe, shorter):
    shutil.rmtree(NEW.path)
    if by_recipe:
        use_script(AT_ONE_POINT)
    drop(shorter, "te0")
    (before,), (after,) = closing(out=SAME).values()
    text = io.read_text_table("data/test/text")
    words = sum(len(line) for key, line in text.items() if not key.startswith("te0"))
    assert counts(before) == counts(after)
    assert f" / {words}, " in after
    assert ("wer_25_0" in before) == by_recipe


def test_a_filter_that_drops_lines_leaves_the_figures_on_the_same_words(closing):
    script("local/wer_hyp_filter", "grep -v ' B '\n")
    lines = closing()
    assert len({re.search(r" / (\d+)", lines[label][0])[1] for label in ("Before", "After")}) == 1


@pytest.mark.parametrize(
    ("name", "text"), [("path.sh", "PATH=/absent\n"), ("local/score.sh", BY_SIZE + "exit 1\n")]
)
def test_ours_takes_over_where_the_recipes_script_cannot_run(closing, name, text):
    use_script(BY_SIZE)
    script(name, text)
    assert wers(closing()) == [16.25, 12.93]
    assert not (NEW / "wer_9").exists()


def test_without_text_there_is_nothing_to_compare(closing):
    use_script(BY_SIZE)
    Path("data/test/text").unlink()
    assert closing() == {}
    assert (NEW / "scoring_kaldi" / "penalty_0.5" / "12.txt").exists()


def keys_of(text):
    return "".join(line.split()[0] + "\n" for line in text.splitlines())


@pytest.mark.parametrize(
    ("change", "skip", "point"),
    [
        (str, False, "0.0/7"),
        (str, True, "0.0/12"),
        (keys_of, False, "0.0/12"),
        (lambda text: keys_of(text) + "other A\n", False, "0.0/12"),
        (lambda text: "", False, "0.0/12"),
    ],
    ids=["scored", "skipped", "only keys", "words for others", "empty"],
)
def test_a_decode_ends_with_one_named_file_of_transcripts(closing, caplog, change, skip, point):
    caplog.set_level("INFO")
    closing(None)
    expected = io.read_text_table(NEW.scoring_dir / f"penalty_{point}.txt")
    NEW.remove_scores()
    assert not list(NEW.path.rglob("*.txt"))
    rewrite("data/test/text", change(Path("data/test/text").read_text()))
    data, lang = DataDir("data/test"), LangDir("data/lang")
    check_scorable(data, lang)
    conclude_decode(RecipeScript(data, lang, NEW), None, skip, WeightOptions())
    assert io.read_text_table(NEW / "transcripts.txt") == expected
    assert f"transcripts are in {NEW}/transcripts.txt" in caplog.messages[-1]
    assert (len(list(NEW.path.rglob("*.txt"))) == 1) == (point == "0.0/12")


def test_references_that_cannot_be_used_are_refused_with_the_way_out(toy):
    rewrite("data/test/text", "a A\na B\n")
    with pytest.raises(InputError, match=r"appears twice\. .* give --skip-scoring"):
        check_scorable(DataDir("data/test"), LangDir("data/lang"))


@pytest.mark.parametrize("by_recipe", [False, True])
def test_the_wrong_references_leave_the_earlier_scores(closing, by_recipe):
    if by_recipe:
        use_script(BY_SIZE)
    (NEW / "wer_9").write_text("earlier")
    rewrite("data/test/text", "other A\n")
    with pytest.raises(InputError, match="the right data set"):
        closing()
    assert (NEW / "wer_9").read_text() == "earlier"


def test_a_better_decode_of_the_recipe_is_shown_with_the_command_to_run(closing):
    untouched = set(NEW.path.rglob("*"))
    lines = closing(out=SAME)
    assert wers(lines) == [16.25, 16.25, 12.93]
    assert f" {NEW}/wer_" in lines["Better"][0]
    assert lines["advice"][1:] == [
        "kaldi-bayes decode exp/tri3/graph data/test exp/bayes/decode_test"
    ]
    assert set(NEW.path.rglob("*")) == untouched


def test_the_command_makes_a_missing_graph_and_overwrites_nothing(closing):
    Path("exp/bayes/decode_test").mkdir()
    shutil.rmtree("exp/tri3/graph")
    assert closing(out=SAME)["advice"][1:] == [
        "utils/mkgraph.sh data/lang exp/bayes exp/bayes/graph",
        "kaldi-bayes decode exp/bayes/graph data/test exp/bayes/decode_test_2",
    ]


def test_a_decode_with_no_first_pass_finds_the_recipes_beside_its_graph(closing):
    lines = closing(None, SAME, lang="exp/tri3/graph")
    assert (list(lines), wers(lines)) == (["After", "Better"], [16.25, 12.93])


def test_the_recipes_script_scores_the_better_decode_too(closing):
    use_script(AT_ONE_POINT)
    lines = closing(out=SAME, advise=False)
    assert lines["Better"][0].endswith(f"{NEW}/wer_25_0")
    assert "advice" not in lines


def test_a_decode_that_another_lm_has_rescored_counts_without_its_transforms(closing):
    other = DecodeDir("exp/tri3/decode_test_large")
    other.path.mkdir()
    for path in NEW.archives:
        path.rename(other / path.name)
    assert f" {other}/wer_" in closing(out=SAME)["Better"][0]


def test_a_better_decode_that_lacks_a_few_utterances_is_compared_on_the_rest(closing):
    drop(NEW, "te00")
    shown = closing(out=SAME)["Better"][0]
    drop(SAME, "te00")
    assert shown.endswith(f"(against {wers(closing(out=SAME))[1]:.2f} on those words)")


@pytest.mark.parametrize("fault", ["cut", "other data", "other speech", "ours"])
def test_other_directories_are_passed_over(closing, fault):
    if fault == "cut":
        rewrite(NEW / "lat.2.gz", (NEW / "lat.2.gz").read_bytes()[:999])
    elif fault == "other data":
        drop(NEW, "te0")
    elif fault == "other speech":  # It has the same keys, words and lengths.
        data, rng = DataDir("data/test"), np.random.default_rng(0)
        raw = {utt: data.raw_features(utt) for utt in data.utterances}
        with io.TableWriter("ark,scp:noisy.ark,noisy.scp", io.MATRIX) as table:
            for utt, frames in raw.items():
                table.write(utt, frames + rng.normal(0, 3, frames.shape).astype(np.float32))
        rewrite("data/test/feats.scp", Path("noisy.scp").read_text())
    else:
        io.write_file(NEW / "log/.rescore/task.json", b"")
    assert list(closing(out=SAME)) == ["Before", "After"]


def test_scoring_options_set_the_grid_of_every_figure(closing, caplog):
    options = "--min-lmwt 30 --max_lmwt=30 --beam 4 --word-ins-penalty -1.0"
    lines = closing(out=SAME, scoring_opts=options, advise=False)
    assert [line.rpartition("/")[2] for (line,) in lines.values()] == ["wer_30_-1.0"] * 3
    assert "--beam has no effect without local/score.sh" in caplog.text


def test_scoring_options_are_the_scripts_to_judge_if_there_is_one(closing, caplog):
    with pytest.raises(InputError, match="--scoring-opts: --min-lmwt=25 is above"):
        check_scorable(DataDir("data/test"), LangDir("data/lang"), "--min-lmwt 25")
    use_script(BY_SIZE.replace("--cmd", "--min-lmwt"))
    check_scorable(DataDir("data/test"), LangDir("data/lang"), "--min-lmwt 25")
    closing(scoring_opts="--min-lmwt 25")
    assert Path("calls").read_text().count("--min-lmwt 25 data/test") == 2
    assert not caplog.text


def test_a_first_pass_of_another_word_list_is_no_silent_gain(closing, caplog):
    for path in OLD.archives:
        lattices = read(path, io.LATTICE).items()
        moved = {key: replace(x, word=(x.word > 0) * (x.word % 30 + 1)) for key, x in lattices}
        write(path, io.LATTICE, moved)
    closing()
    assert f"the word list that {OLD} was decoded with" in caplog.text
