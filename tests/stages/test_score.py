import gzip
import shutil
import subprocess
from pathlib import Path

import pytest

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.workflows.scoring.grid import best_wer
from tests.conftest import rewrite

DATA, LANG, DECODE = Path("data/test"), Path("data/lang"), Path("exp/tri2/decode_test")
SCORING = DECODE / "scoring_kaldi"
SCORE = ("score", DATA, LANG, DECODE)
ONE_POINT = ("--min-lmwt=10", "--max-lmwt=10", "--word-ins-penalty=0.0")


def results():
    paths = [*DECODE.glob("wer_*"), *SCORING.glob("penalty_*/*.txt"), SCORING / "best_wer"]
    return {path: path.read_bytes() for path in paths}


def test_the_toy_gets_kaldis_wer_files_and_best_paths(toy, cli, golden):
    line = cli(*SCORE).out
    assert line.startswith("%WER 15.83 [ ")
    assert (SCORING / "best_wer").read_text() == line
    assert len(list(DECODE.glob("wer_*"))) == 14 * 3
    assert Path(line.split()[-1]).read_text().splitlines()[1] == line.rpartition(" ")[0]
    symbols = dict(row.split()[::-1] for row in (LANG / "words.txt").read_text().splitlines())
    ours = (SCORING / "penalty_0.0" / "10.txt").read_text().splitlines()
    for key, *words in map(str.split, (golden / "best_words.txt").read_text().splitlines()):
        assert " ".join([key, *map(symbols.get, words), ""]) in ours


@pytest.mark.parametrize(("name", "wer"), [("dev", 50.44), ("test", 51.52)])
def test_the_first_pass_on_real_speech_gets_kaldis_wer(ocean, name, wer):
    assert (
        best_wer(DataDir(f"data/{name}"), LangDir(LANG), DecodeDir(f"exp/si/decode_{name}")).wer
        == wer
    )


@pytest.mark.skipif(not shutil.which("compute-wer"), reason="needs Kaldi on PATH")
def test_a_wer_file_is_what_compute_wer_prints(toy, cli):
    cli(*SCORE, *ONE_POINT)
    text = (DECODE / "wer_10_0.0").read_bytes()
    hypotheses = (SCORING / "penalty_0.0" / "10.txt").read_bytes()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    assert subprocess.run(text.splitlines()[0].split(), input=hypotheses, **pipes).stdout == text


def test_best_wer_agrees_with_score_and_writes_nothing(toy, cli):
    before = set(toy.rglob("*"))
    line = best_wer(DataDir(DATA), LangDir(LANG), DecodeDir(DECODE)).line
    assert set(toy.rglob("*")) == before
    assert cli(*SCORE).out == line + "\n"


def test_results_are_the_same_for_two_jobs_and_from_stage_1(toy, cli):
    cli(*SCORE, *ONE_POINT)
    first = results()
    assert "--stage=0" in cli(*SCORE, "--stage=1", status=1).err
    for option in ("--nj=2", "--stage=1"):
        cli(*SCORE, *ONE_POINT, option)
        assert results() == first


def test_a_new_grid_removes_the_old_one(toy, cli):
    cli(*SCORE, "--max-lmwt=8")
    cli(*SCORE, *ONE_POINT)
    assert sorted(path.name for path in results()) == ["10.txt", "best_wer", "wer_10_0.0"]


def test_utterances_without_a_usable_lattice_are_reported_as_partial(toy, cli):
    rewrite(DECODE / "lat.2.gz", gzip.compress(b"te12-00 \n\n"))
    outcome = cli(*SCORE, *ONE_POINT)
    assert "sub ] [PARTIAL] exp/" in outcome.out
    assert "te12-00: the lattice is empty" in outcome.err
    assert "72 not scored" in outcome.err
    assert "Scored 72 sentences, 72 not present" in (DECODE / "wer_10_0.0").read_text()


def test_without_text_there_are_only_hypotheses(toy, cli):
    cli(*SCORE, *ONE_POINT)
    (DATA / "text").unlink()
    assert cli(*SCORE, *ONE_POINT).out == ""
    assert len((SCORING / "penalty_0.0" / "10.txt").read_text().splitlines()) == 144
    assert not [*DECODE.glob("wer_*"), *SCORING.glob("best_wer")]


def test_the_recipes_filter_applies_to_both_sides(toy, cli):
    Path("local").mkdir()
    Path("local/wer_output_filter").write_text("sed 's/ .*/ same/'\n")
    Path("local/wer_output_filter").chmod(0o755)
    assert cli(*SCORE, *ONE_POINT).out.startswith("%WER 0.00 [ 0 / 144,")


def test_legacy_encodings_and_crlf_score_as_clean_files_do(toy, cli):
    clean = cli(*SCORE, *ONE_POINT).out
    for path in (DATA / "text", LANG / "words.txt"):
        rewrite(path, path.read_bytes().replace(b"ZERO", b"Z\xc9RO").replace(b"\n", b"\r\n"))
    assert cli(*SCORE, *ONE_POINT).out == clean
    assert b"Z\xc9RO" in (SCORING / "penalty_0.0" / "10.txt").read_bytes()


@pytest.mark.parametrize(
    ("path", "content", "message"),
    [
        (LANG / "words.txt", lambda: "<eps> 0\n", "is not in data/lang/words.txt"),
        (DATA / "text", lambda: "other A\n", "the right data set"),
        (DECODE / "lat.2.gz", lambda: (DECODE / "lat.2.gz").read_bytes()[:9000], "lat.2.gz"),
        (DECODE / "lat.2.gz", (DECODE / "lat.1.gz").read_bytes, "two lattices for te00-00"),
    ],
)
def test_bad_input_is_named_and_leaves_no_score(toy, cli, path, content, message):
    cli(*SCORE, *ONE_POINT)
    rewrite(path, content())
    assert message in cli(*SCORE, *ONE_POINT, status=1).err.splitlines()[-1]
    assert not [*DECODE.glob("wer_*"), *SCORING.glob("best_wer")]


@pytest.mark.parametrize("option", ["--min-lmwt=21", "--word-ins-penalty=0,x", "--min-lmwt=0"])
def test_a_bad_grid_is_refused(toy, cli, option):
    assert option.partition("=")[0] in cli(*SCORE, option, status=1).err


@pytest.mark.parametrize("spelling", ["e\u0301".encode(), "\u00e9".encode("latin-1")])
def test_a_word_in_two_encodings_gets_a_warning(toy, cli, spelling):
    rewrite(LANG / "words.txt", (LANG / "words.txt").read_bytes() + "caf\u00e9 9999\n".encode())
    assert "encodings" not in cli(*SCORE, *ONE_POINT).err
    rewrite(DATA / "text", (DATA / "text").read_bytes().rstrip() + b" caf" + spelling + b"\n")
    assert "such as caf\u00e9, in different encodings" in cli(*SCORE, *ONE_POINT).err
