"""Output is in key order and whole, and a command that is refused leaves what was there."""

import fcntl
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.recognition.layout import Layout, Piece
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.stages.decoding.sources import Sources
from tests.conftest import rewrite, script
from tests.small_recipe import PRIOR, read, read_jobs, recipe, write

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")

FIRST, OUT = "exp/tri3/decode_small.si", "exp/tri3_bayes/new"
PASS = ("--nj=1", "data/lang", "data/small", FIRST, OUT)
SPEECH = "ark:feats.ark", f"ark:{FIRST}/lat.1.gz"


def keys(path, codec):
    return [key for key, _ in io.read_archive(path, codec)]


def reverse(path):
    rewrite(path, "".join(reversed(Path(path).read_text().splitlines(keepends=True))))


@pytest.mark.parametrize(
    "words",
    [
        "rescore",
        "rescore --block=incremental",
        "rescore --block=speaker --groups=groups",
        "adapt-online --groups=groups",
    ],
)
def test_a_stage_writes_in_key_order_whatever_order_it_adapts_in(cli, words):
    utts = DataDir("data/small").utterances
    rewrite(
        "data/small/segments", "".join(f"{u} r {99 - i} {100 - i}\n" for i, u in enumerate(utts))
    )
    reverse("data/small/spk2utt")
    Path("groups").write_text("te02 g\nte00 g\n")
    cli(*words.split(), "--skip-scoring", *PASS)
    assert keys(f"{OUT}/lat.1.gz", io.LATTICE) == utts
    if "rescore" in words:
        assert keys(f"{OUT}/trans.1", io.MATRIX) in (utts, ["te00", "te01", "te02"])


@pytest.mark.parametrize("name", ["est-transform", "adapt-feats"])
def test_a_filter_writes_the_same_table_for_speakers_in_any_order(cli, name):
    words = name, "--spk2utt=ark:data/small/spk2utt", "exp/tri3_bayes", *SPEECH
    cli(*words, "ark,t:sorted")
    reverse("data/small/spk2utt")
    cli(*words, "ark,t,scp:out,out.scp")
    assert Path("out").read_bytes() == Path("sorted").read_bytes()
    assert [key for key, _ in io.read_table("scp:out.scp", io.MATRIX)] == keys("out", io.MATRIX)


def test_statistics_and_their_sums_are_in_key_order(cli):
    reverse("data/few/spk2utt")
    files = "data/lang", "exp/tri2", "ark:few_feats.ark", "ark:exp/tri2/ali.1.gz", "ark:stats"
    cli("acc-stats", "--spk2utt=ark:data/few/spk2utt", *files)
    write("reversed", io.VECTOR, dict(reversed(read("stats", io.VECTOR).items())))
    cli("sum-stats", "ark:sums", "ark:reversed")
    assert keys("stats", io.VECTOR) == keys("sums", io.VECTOR) == [f"tr0{i}" for i in range(6)]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def other_features():
    lines = zip(
        *(Path(f"data/{name}/feats.scp").read_text().splitlines() for name in ("small", "few")),
        strict=False,
    )
    rewrite("data/small/feats.scp", "".join(f"{a.split()[0]} {b.split()[1]}\n" for a, b in lines))


REFUSALS = {
    "has no lattice": ([], lambda: shutil.copytree("data/few", "data/small", dirs_exist_ok=True)),
    "but the features have": ([], other_features),
    "does not exist": ([], lambda: Path("mfcc").rename("moved")),
    "cmvn.scp has no entry": ([], lambda: rewrite("data/small/cmvn.scp", "other x.ark:1\n")),
    "40-dimensional": ([], Path("exp/tri3_bayes/final.mat").unlink),
    "absent.pl": (["--cmd=absent.pl"], None),
    "has no transform": (["--transform-dir=exp/tri3"], None),
    "for none of the utterances": (["--ali-dir=exp/tri3"], None),
    "has no alignment": (["--enrol-data=data/small", "--enrol-ali-dir=exp/tri3"], None),
    "the right data set": ([], lambda: rewrite("data/small/text", "other A\n")),
    "wer_hyp_filter ended with status 3": ([], lambda: script("local/wer_hyp_filter", "exit 3\n")),
    "appears twice": ([], lambda: rewrite("data/small/text", "a A\na A\n")),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refused_stage_leaves_the_earlier_lattices_and_scores(cli, cause):
    for path in Path("data/small").iterdir():
        rewrite(path, path.read_bytes())
    cli("adapt-online", "--save-states", *PASS)
    earlier, (options, spoil) = snapshot(OUT), REFUSALS[cause]
    if spoil:
        spoil()
    assert cause in cli("adapt-online", *options, *PASS, status=1).err.splitlines()[-1]
    assert snapshot(OUT) == earlier


def test_decode_writes_in_key_order_and_a_failed_search_leaves_that(cli):
    lines = Path("data/small/feats.scp").read_text().splitlines(keepends=True)
    rewrite("data/small/feats.scp", "".join(lines[:12]))  # One speaker has nothing usable.
    reverse("data/small/spk2utt")
    words = "decode", "--nj=2", "--max-failed=0.7", "exp/tri3/graph", "data/small", OUT
    cli(*words)
    for job in (1, 2):
        for name, codec in ((f"lat.{job}.gz", io.LATTICE), (f"trans.{job}", io.MATRIX)):
            assert (found := keys(f"{OUT}/{name}", codec)) == sorted(found)
    assert len(read_jobs(OUT, "lat.*.gz", io.LATTICE)) == 12

    def results():
        return {path: path.read_bytes() for path in Path(OUT).iterdir() if path.is_file()}

    earlier = results()
    io.write_object("empty.mat", io.MATRIX, np.zeros((0, 0), np.float32))
    empty = (f"{line.split()[0]} empty.mat\n" for line in lines[1:])
    rewrite("data/small/feats.scp", lines[0] + "".join(empty))
    assert "17 of 18 utterances failed" in cli(*words, status=1).err
    assert "is not a graph for" in cli("decode", "exp/tri2/graph", *words[-2:], status=1).err
    assert results() == earlier


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        (OUT, ("rescore", *PASS)),
        ("exp/new", ("train-prior", "data/few", "data/lang", "exp/tri3", "exp/new")),
        ("exp/new", ("train-sat", "data/few", "data/lang", "exp/tri3", "exp/new")),
    ],
)
def test_a_second_run_touches_nothing_of_one_that_is_at_work(cli, folder, words):
    for name in (".lock", "num_jobs", "wer_10"):
        io.write_file(Path(folder, name), b"")
    earlier = snapshot(folder)
    with Path(folder, ".lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "Another run is writing" in cli(*words, status=1).err
    assert snapshot(folder) == earlier


def test_a_refused_training_leaves_the_earlier_priors(cli):
    earlier = snapshot("exp/tri2_bayes")
    Path("exp/tri2/final.occs").unlink()
    Path("exp/tri2/final.occs").symlink_to("gone")
    words = "train-prior", *PRIOR, "data/few", "data/lang", "exp/tri2", "exp/tri2_bayes"
    assert "final.occs is a link" in cli(*words, status=1).err
    assert snapshot("exp/tri2_bayes") == earlier


def test_a_filter_that_fails_leaves_the_earlier_regression_tree(cli):
    Path("regtree").write_text("earlier")
    cli("est-transform", "--write-regtree=regtree", "exp/tri2_bayes", *SPEECH, "ark:out", status=1)
    assert Path("regtree").read_text() == "earlier"


TRAINING = "data/few data/lang exp/tri2_bayes"


@pytest.mark.parametrize(
    "words",
    [
        f"train-prior {' '.join(PRIOR)} {TRAINING} exp/new",
        f"train-sat --num-iters=1 --rank=1 {TRAINING} exp/new",
        f"train-mpe --num-iters=1 --rank=1 {TRAINING} exp/tri2_denlats exp/new",
        f"train-dmt --num-iters=1 --dmap-prior {TRAINING} exp/tri2_denlats exp/new",
    ],
    ids=lambda words: words.split()[0],
)
def test_a_training_job_with_nothing_usable_does_not_fail_the_stage(cli, words):
    lines = Path("data/few/feats.scp").read_text().splitlines(keepends=True)
    rewrite("data/few/feats.scp", "".join(lines[:18]))
    assert "Done 18, failed 18." in cli(*words.split(), "--nj=2", "--max-failed=0.5").err
    assert Path("exp/new/mllr.prior").exists()


@pytest.mark.parametrize(
    "words",
    [
        "rescore",
        "rescore --block=speaker",
        "rescore --block=incremental --save-states --export",
        "adapt-online --save-states",
        "rescore --decode-again",
    ],
)
def test_a_rescoring_job_with_nothing_usable_does_not_fail_the_stage(cli, words):
    lattices = read(f"{FIRST}/lat.1.gz", io.LATTICE)
    write(f"{FIRST}/lat.1.gz", io.LATTICE, dict(list(lattices.items())[6:]))
    directories = "exp/tri3/graph", "data/small", FIRST, OUT
    outcome = cli(*words.split(), "--nj=3", "--max-failed=0.4", *directories)
    assert "After:  %WER" in outcome.out
    assert len(read_jobs(OUT, "lat.*.gz", io.LATTICE)) == 12
    for name in ("score", "decode-mbr", "report"):
        cli(name, "--nj=3", "data/small", "data/lang", OUT, *[f"exp/{name}"] * (name != "score"))


def test_a_rerun_keeps_profiles_and_others_files_and_drops_its_own_exports(cli):
    words = "decode", "--skip-scoring", "exp/tri3/graph", "data/small"
    cli(*words, "--nj=2", "--save-states", OUT)
    saved = snapshot(f"{OUT}/states")
    cli("adapt-online", "--skip-scoring", "--export", *PASS)
    assert Path(OUT, "states/te00.mdl").exists()
    (mine := Path(OUT, "states/mine.mdl")).write_bytes(b"mine")
    assert "3 states in" in cli(*words, "--nj=1", OUT).err
    assert snapshot(f"{OUT}/states") == saved | {mine: b"mine"}
    assert "Resumed 3 states" in cli(*words, "--nj=1", f"--resume-from={OUT}", f"{OUT}2").err


@pytest.mark.parametrize("names", [("\u8a71" * 90 + "1", "\u8a71" * 90 + "2", "NUL"), "aAb"])
def test_every_speakers_state_has_a_file_of_its_own_on_any_system(cli, names):
    groups = "".join(f"te0{number} {name}\n" for number, name in enumerate(names))
    Path("groups").write_bytes(groups.encode())
    words = "adapt-online", "--skip-scoring", "--groups=groups", "--save-states", *PASS[:-1]
    cli(*words, OUT)
    files = sorted(path.name for path in Path(OUT, "states").iterdir())
    assert len({name.lower() for name in files} - {"nul.state"}) == 3
    assert "Resumed 3 states" in cli(*words, f"--resume-from={OUT}", f"{OUT}2").err
    assert sorted(path.name for path in Path(f"{OUT}2", "states").iterdir()) == files


def test_a_voice_never_takes_the_name_of_another_speaker():
    pieces = [Piece(f"u{number}", 0, 9, number % 2, True) for number in range(3)]
    layouts = [Layout("a", tuple(pieces[:2])), Layout("a-voice1", (pieces[2],))]
    (path := Path("layouts")).write_text(json.dumps(encode(layouts)))
    corpus = CorpusSpec(DataDir("data/small"), System("exp/tri3"), None)
    voices = Sources(corpus, None, SpeakerOptions(), layout_files=(path,)).voices
    assert [voices[name] for name in ("a_-voice1", "a_-voice2", "a-voice1")] == [
        ["u0"],
        ["u1"],
        ["u2"],
    ]


def test_transcripts_that_were_edited_are_kept(cli):
    cli("adapt-online", *PASS)
    cli("adapt-online", *PASS)
    (path := Path(OUT, "transcripts.txt")).write_text("corrected")
    assert "is kept as transcripts.kept1.txt" in cli("adapt-online", *PASS).err
    assert Path(OUT, "transcripts.kept1.txt").read_text() == "corrected" != path.read_text()


@pytest.mark.parametrize(("command", "name"), [("decode-mbr", "ctm"), ("report", "report.html")])
def test_a_file_that_the_command_never_wrote_is_not_replaced(cli, command, name):
    words = command, "--nj=1", "data/small", "data/lang", FIRST, "new"
    io.write_file(path := Path("new", name), b"mine")
    assert f"{path} would be replaced" in cli(*words, status=1).err
    assert path.read_bytes() == b"mine"
    path.unlink()
    assert cli(*words).out == cli(*words).out
