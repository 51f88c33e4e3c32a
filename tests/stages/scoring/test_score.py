import gzip
import subprocess
from pathlib import Path

import pytest

from tests.conftest import need_kaldi, rewrite, script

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
def test_the_first_pass_on_real_speech_gets_kaldis_wer_and_no_warning(ocean, cli, name, wer):
    outcome = cli("score", "--nj=1", f"data/{name}", LANG, f"exp/si/decode_{name}")
    assert outcome.out.startswith(f"%WER {wer} ")
    assert "WARNING" not in outcome.err


def test_a_wer_file_is_what_compute_wer_prints(toy, cli):
    need_kaldi("compute-wer")
    cli(*SCORE, *ONE_POINT)
    text = (DECODE / "wer_10_0.0").read_bytes()
    hypotheses = (SCORING / "penalty_0.0" / "10.txt").read_bytes()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    assert subprocess.run(text.splitlines()[0].split(), input=hypotheses, **pipes).stdout == text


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
    script("local/wer_output_filter", "sed 's/ .*/ same/'\n")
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
def test_bad_input_is_named_and_leaves_the_earlier_results(toy, cli, path, content, message):
    cli(*SCORE, *ONE_POINT)
    earlier = results()
    rewrite(path, content())
    assert message in cli(*SCORE, status=1).err.splitlines()[-1]
    assert results() == earlier


def test_a_failing_filter_or_launcher_leaves_the_earlier_results(toy, cli):
    cli(*SCORE, *ONE_POINT)
    earlier = results()
    assert "absent.pl" in cli(*SCORE, "--cmd=absent.pl", status=1).err
    script("local/wer_hyp_filter", "exit 3\n")
    assert "wer_hyp_filter ended with status 3" in cli(*SCORE, status=1).err
    assert results() == earlier


def test_hypotheses_are_in_key_order_whatever_the_lattices_are_in(toy, cli):
    first, second = ((DECODE / f"lat.{job}.gz").read_bytes() for job in (1, 2))
    rewrite(DECODE / "lat.1.gz", second)
    rewrite(DECODE / "lat.2.gz", first)
    cli(*SCORE, *ONE_POINT)
    lines = (SCORING / "penalty_0.0" / "10.txt").read_text().splitlines()
    assert lines == sorted(lines)


@pytest.mark.parametrize("option", ["--min-lmwt=21", "--word-ins-penalty=0,x", "--min-lmwt=0"])
def test_a_bad_grid_is_refused(toy, cli, option):
    assert option.partition("=")[0] in cli(*SCORE, option, status=1).err
