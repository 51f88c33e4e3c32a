"""`decode` as a recipe uses it: launchers, kills, bad utterances, and every kind of system."""

import fcntl
import os
import pty
import re
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import termios
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.search import DecodingGraph
from kaldi_bayes.io.fsts import FST, read_graph
from kaldi_bayes.recognition import decoding
from tests.conftest import ROOT, need_kaldi, rewrite
from tests.io.helpers import assert_same
from tests.jobs.test_runner import alive, wait_until
from tests.other_systems import train_system
from tests.small_recipe import (
    PRIOR,
    best_words,
    link_kaldi,
    read,
    read_jobs,
    recipe,
    shell,
    subset,
    write,
)
from tests.stages.test_link_recipe import program_on_path, script

__all__ = ["recipe"]

SAT, OUT = ("exp/tri3/graph", "data/small"), "exp/tri3_bayes/decode"
PROGRAM = sys.executable, "-m", "kaldi_bayes"


@pytest.fixture
def decode(recipe, cli):
    """Returns a function that decodes the three speakers, and gives the outcome."""
    return lambda *options, out=OUT, **how: cli("decode", *options, *SAT, out, **how)


def lattices(directory=OUT):
    return read_jobs(directory, "lat.*.gz", io.LATTICE)


def wer(text):
    return float(re.search(r"After: +%WER (\S+)", text)[1])


def test_any_number_of_jobs_and_any_launcher_give_the_same_hypotheses(decode):
    shutil.copy(ROOT / "tests/jobs/launcher.sh", ".")
    decode("--nj=1", "--skip-scoring")
    wanted = best_words(lattices())
    assert list(wanted) == list(DataDir(Path("data/small")).utterances)
    for name, options in (("two", ["--nj=2", "--cmd=./launcher.sh"]), ("three", ["--nj=3"])):
        decode(*options, "--skip-scoring", out=OUT + name)
        assert best_words(lattices(OUT + name)) == wanted
    assert Path(OUT + "three", "num_jobs").read_text() == "3\n"


def test_the_shell_stage_runs_under_run_pl_with_a_recipes_config(decode, cli, recipe, monkeypatch):
    link_kaldi()
    program_on_path(monkeypatch, recipe / "bin")
    cli("link-recipe")
    Path("conf/decode.config").write_text("first_beam=10.0 # For the first pass.\nbeam=11.0\n")
    done = shell(f"local/bayes/decode.sh --config conf/decode.config --nj 2 {' '.join(SAT)} {OUT}")
    assert "WARNING" not in done.stderr
    assert any("Ended (code 0)" in log.read_text() for log in Path(OUT).glob("log/*.2.log"))
    local = decode("--config=conf/decode.config", "--nj=1", out=f"{OUT}_local")
    assert wer(done.stdout) == wer(local.out)
    assert best_words(lattices()) == best_words(lattices(f"{OUT}_local"))


def test_a_terminal_shows_progress(decode):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    shown = b""
    with subprocess.Popen([*PROGRAM, "decode", "--nj=1", *SAT, OUT], stderr=theirs) as run:
        os.close(theirs)
        with suppress(OSError):  # That is how a terminal ends.
            while more := os.read(ours, 1 << 16):
                shown += more
    os.close(ours)
    assert run.returncode == 0
    assert b" 0/18 " in shown and re.search(rb" [1-9]\d*/18 ", shown)


# The command, which notes each main search. While the file `stall` exists, the ninth hangs.
NOTING = """
import os, sys, time
from pathlib import Path
from kaldi_bayes.cli.main import program
from kaldi_bayes.recognition import decoding

def search(graph, scores, beams, key, *rest, real=decoding.search):
    if Path("stall").read_text() and len(Path("searched").read_text().split()) == 8:
        Path("pid").write_text(str(os.getpid()))
        time.sleep(100)
    Path("searched").write_text(f"{Path('searched').read_text()} {key}")
    return real(graph, scores, beams, key, *rest)

decoding.search = search
program()
"""


def kill_when_stalled(*words, stall="yes", model="exp/tri3_bayes"):
    """Run `decode` until something writes its `pid`, and kill all of it as a scheduler would."""
    Path("stall").write_text(stall)
    Path("searched").touch()
    command = [sys.executable, "-c", NOTING, "decode", "--nj=1", *words, *SAT, f"{model}/decode"]
    with subprocess.Popen(command, start_new_session=True) as run:
        while not (Path("pid").exists() and Path("pid").read_text()):
            assert run.poll() is None
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGKILL)
    wait_until(lambda: not alive(int(Path("pid").read_text())))
    Path("stall").unlink()
    return Path("searched").read_text().split()


@pytest.fixture
def searched(monkeypatch):
    """The utterances of this process's main searches."""
    keys, real = [], decoding.search
    monkeypatch.setattr(decoding, "search", lambda *args: keys.append(args[3]) or real(*args))
    return keys


def test_a_killed_search_goes_on_from_its_last_whole_lattice(decode, searched):
    out = "exp/tri3/decode"
    before = kill_when_stalled(model="exp/tri3")
    assert len(before) == 8 and not list(Path(out).glob("lat.*"))
    (draft,) = Path(out).rglob(".found.1.*")
    os.truncate(draft, draft.stat().st_size - 10)
    assert "first_pass: keeping 1 jobs" in decode("--nj=1", out=out).err
    assert before[:7] + searched == DataDir(Path("data/small")).utterances
    decode("--nj=1", out=f"{out}_at_once")
    assert_same(lattices(out), lattices(f"{out}_at_once"))
    assert not list(Path(out).glob(".*"))


@pytest.mark.parametrize(("stage", "again"), [(0, 18), (3, 10)])
def test_a_killed_search_is_kept_for_other_options_only_from_stage_3(
    decode, searched, stage, again
):
    assert "Use --stage=0" in decode("--stage=3", status=1).err
    kill_when_stalled()
    decode("--nj=1", "--lattice-beam=3", "--skip-scoring", f"--stage={stage}")
    assert len(searched) == again


def test_a_run_that_is_killed_as_it_scores_searches_nothing_again(decode, searched):
    script("local/score.sh", "[ ! -e stall ] || { echo $$ >pid && exec sleep 100; }")
    script("bin/lattice-best-path", "")  # The recipe's script runs only where Kaldi seems to be.
    Path("path.sh").write_text("PATH=$PWD/bin:$PATH\n")
    assert len(kill_when_stalled(stall="")) == 18
    assert "After: " in decode("--nj=1").out and not searched


def test_each_model_and_the_graph_are_read_once_and_the_features_twice(decode, monkeypatch):
    reads = Counter()

    def counting(owner, name, what):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: reads.update([what(*args)]) or real(*args))

    counting(AcousticModel, "load", lambda path, _: Path(path).name)
    counting(DecodingGraph, "of", lambda *_: "graph")
    counting(DataDir, "features", lambda _, utt, __: utt)
    decode("--nj=3", "--skip-scoring")
    assert set(reads) > {"final.mdl", "final.alimdl", "graph"} and len(reads) == 21
    # Features are read to find the voices and to decode. The first are also tried before any work.
    assert reads - Counter(set(reads)) == {utt: 1 + (utt == "te00-00") for utt in lattices()}
    reads.clear()
    decode("--nj=1", "--skip-scoring", out="exp/tri3/refined")
    assert (reads["final.mdl"], reads["final.alimdl"], reads["graph"]) == (1, 1, 1)


@pytest.mark.parametrize("nj", [1, 4], ids=["whole speakers", "shared speakers"])
def test_an_utterance_that_reaches_no_final_state_is_named(decode, nj):
    fst = read_graph(Path(SAT[0], "HCLG.fst"))
    assert "final state" not in decode("--beam=9", "--skip-scoring", f"--nj={nj}").err
    rewrite(
        Path(SAT[0], "HCLG.fst"), FST.encode(replace(fst, final_costs=fst.final_costs + np.inf))
    )
    log = decode("--beam=9", "--skip-scoring", f"--nj={nj}").err
    assert re.search(r"WARNING .* 18 utterances reached no final state.* te00-00", log)
    logs = "".join(path.read_text() for path in Path(OUT).glob("log/*.log"))
    assert all(f"{utt} reached no final state" in logs for utt in lattices())


def test_a_lattice_that_swells_is_narrowed_and_named(decode):
    assert "narrowed" not in decode("--nj=1", "--skip-scoring").err
    wanted = best_words(lattices())
    subset(Path("data/small"), Path("data/one"), 1)
    shutil.rmtree("data/small")
    Path("data/one").rename("data/small")
    log = decode("--nj=1", "--skip-scoring", "--beam=60", "--lattice-beam=1e30").err
    assert re.search(r"WARNING .* 6 utterances had too many paths.* te00-00", log)
    assert sum(words == wanted[utt] for utt, words in best_words(lattices()).items()) > 3


def test_kaldis_programs_take_the_lattices(decode):
    decode("--nj=1", "--skip-scoring")
    programs = "lattice-align-words", "lattice-best-path"
    shell(
        f"lattice-align-words data/lang/phones/word_boundary.int {OUT}/../final.mdl "
        f"'ark:gunzip -c {OUT}/lat.1.gz |' ark:aligned",
        *programs,
    )
    assert best_words(read(Path("aligned"), io.LATTICE)) == best_words(lattices())


def change_features(changes):
    """Give some utterances of `data/small` other raw features."""
    data = DataDir(Path("data/small"))
    table = {utt: changes.get(utt, np.copy)(data.raw_features(utt)) for utt in data.utterances}
    Path("data/small/feats.scp").unlink()
    with io.TableWriter("ark,scp:changed.ark,data/small/feats.scp", io.MATRIX) as writer:
        for utt, features in table.items():
            writer.write(utt, features)


def utterances_of(speaker):
    return DataDir(Path("data/small")).spk2utt[speaker]


def test_a_job_with_nothing_to_adapt_to_is_decoded_unadapted_and_counted(decode):
    first_pass, lost = Path("exp/tri3/decode_small.si"), utterances_of("te01")
    whole = lattices(first_pass)
    (first_pass / "lat.1.gz").unlink()
    write(first_pass / "lat.1.gz", io.LATTICE, {u: whole[u] for u in whole if u not in lost})
    log = decode("--nj=3", f"--si-dir={first_pass}", "--max-failed=0").err
    assert "6 utterances were searched without adapting" in log
    assert list(lattices()) == list(whole)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:1],
        lambda x: x[:0],
        np.zeros_like,
        lambda x: x * 300,
        lambda x: x * 1e6,
        lambda x: x * np.nan,
    ],
    ids=["one frame", "empty", "zeros", "large", "huge", "nan"],
)
@pytest.mark.parametrize("count", [1, 6], ids=["one utterance", "a whole job"])
def test_strange_features_cost_no_other_utterance_its_lattice(decode, change, count):
    strange = utterances_of("te00")[:count]
    change_features(dict.fromkeys(strange, change))
    outcome = decode("--nj=3" if count > 1 else "--nj=1", "--max-failed=0.5")
    lost = set(DataDir(Path("data/small")).utterances) - set(lattices())
    assert lost <= set(strange)
    assert f"Decoding utterances: Done {18 - len(lost)}, failed {len(lost)}." in outcome.err
    assert ("[PARTIAL]" in outcome.out) == bool(lost)
    transforms = read_jobs(OUT, "trans.*", io.MATRIX)
    assert len(transforms) == 3 and np.isfinite(list(transforms.values())).all()


def test_a_graph_for_another_model_is_refused_before_any_work(decode, cli):
    log = cli("decode", "exp/tri2/graph", "data/small", OUT, status=1).err
    assert re.search(r"ERROR .*exp/tri2/graph.*exp/tri3_bayes/final\.mdl", log)
    assert not Path(OUT).exists()


def kaldis_wer(cli, system, model, features):
    """The WER of Kaldi's decoder on `data/test`, after these stages of a pipe."""
    out = Path(tempfile.mkdtemp(dir=f"exp/{system}"))
    (out / "num_jobs").write_text("1\n")
    shell(
        "apply-cmvn --utt2spk=ark:data/test/utt2spk scp:data/test/{cmvn,feats}.scp ark:- | "
        f"{features} | gmm-latgen-faster --acoustic-scale=0.083333 --beam=11 --lattice-beam=4 "
        f"exp/{system}/{model} exp/{system}/graph/HCLG.fst ark:- ark:- | gzip >{out}/lat.1.gz"
    )
    return float(cli("score", "--nj=1", "data/test", "data/lang", out).out.split()[1])


@pytest.mark.parametrize("system", ["mono", "tri2", "tri3"])
def test_each_kind_of_system_gains_and_so_does_kaldi_with_its_transforms(decode, cli, system):
    need_kaldi("gmm-latgen-faster")
    features = "add-deltas ark:- ark:-"
    if system == "mono":
        train_system(system)
    else:
        features = (
            f"splice-feats $(cat exp/{system}/splice_opts) ark:- ark:- | "
            f"transform-feats exp/{system}/final.mat ark:- ark:-"
        )
    cli("train-prior", "--nj=1", *PRIOR, "data/train", "data/lang", f"exp/{system}", "exp/new")
    log = cli("decode", "--nj=1", f"exp/{system}/graph", "data/small", "exp/new/default").err
    assert len(lattices("exp/new/default")) == 18 and "WARNING" not in log
    flags = "--nj=1", "--beam=11", "--lattice-beam=4", "--tree-weight=0", "--supervision=lattice"
    ours = cli("decode", *flags, f"exp/{system}/graph", "data/test", "exp/new/decode").out
    before = kaldis_wer(cli, system, "final.alimdl" if system == "tri3" else "final.mdl", features)
    # As steps/decode.sh applies its --transform-dir.
    fmllr = "transform-feats --utt2spk=ark:data/test/utt2spk ark,s,cs:exp/new/decode/trans.1"
    after = kaldis_wer(cli, system, "final.mdl", f"{features} | {fmllr} ark:- ark:-")
    assert wer(ours) < before and after < before


@pytest.mark.parametrize("nj", [2, 3])
def test_steps_decode_takes_the_transforms_for_any_number_of_jobs(decode, nj):
    link_kaldi()
    decode("--nj=2", "--skip-scoring")
    shell(
        f"steps/decode.sh --nj {nj} --skip-scoring true --transform-dir {OUT} "
        f"{' '.join(SAT)} {OUT}_kaldi"
    )
    assert list(lattices(f"{OUT}_kaldi")) == list(lattices())
