"""The three training stages, on five speakers of the synthetic toy."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.cli.main import main
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.stages import steps
from kaldi_bayes.stages.training import data, passes
from tests.conftest import ROOT, TOY, TOY_PARTS, link_tree, rewrite

DATA, LATS = ("data/few", "data/lang"), "exp/tri2_denlats"
QUICK = ("--nj=1", "--rank=0", "--num-classes=1")
SMALL = ("--nj=1", "--num-classes=8", "--min-count=300")
COMMANDS = {
    "sat": ("train-sat", *QUICK, "--num-iters=2", *DATA, "exp/prior"),
    "mpe": ("train-mpe", *QUICK, "--num-iters=2", *DATA, "exp/sat", LATS),
    "dmt": ("train-dmt", *SMALL, "--num-iters=2", "--dmap-prior=true", *DATA, "exp/sat", LATS),
}


def subset(source, target, speakers):
    kept = dict(list(DataDir(source).spk2utt.items())[:speakers])
    keys = {*kept, *(utt for utts in kept.values() for utt in utts)}
    target.mkdir()
    for path in source.iterdir():
        lines = path.read_text().splitlines(keepends=True)
        (target / path.name).write_text("".join(x for x in lines if x.split()[0] in keys))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    top = link_tree(TOY, tmp_path_factory.mktemp("trained"), TOY_PARTS)
    subset(top / "data/train", top / "data/few", 5)
    subset(top / "data/test", top / "data/one", 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(top)
        assert main(["train-prior", *QUICK, *DATA, "exp/tri2", "exp/prior"]) == 0
        for name, words in COMMANDS.items():
            assert main([*words, f"exp/{name}"]) == 0
    return top


@pytest.fixture(autouse=True)
def _in_a_copy(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(link_tree(trained, tmp_path / "toy"))


def files(name):
    return {path.name: path.read_bytes() for path in Path("exp", name).iterdir() if path.is_file()}


def ours(name):
    return {file for file in files(name) if "mllr." in file}


def objectives(name):
    text = "".join(path.read_text() for path in sorted(Path("exp", name).glob("log/update.*")))
    return np.array(re.findall(r"objective (\S+)", text), float)


def rescored(cli, name, *flags):
    out = f"exp/{name}/decode"
    flags = "--nj=1", "--n=5", "--skip-scoring=true", *flags
    err = cli("rescore", *flags, "data/lang", "data/one", "exp/tri2/decode_test", out).err
    assert "Done 6, failed 0" in err
    return Path(out, "lat.1.gz").read_bytes()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stage_raises_its_objective_and_writes_a_system_that_rescore_takes(cli, name):
    assert len(objectives(name)) >= 2 and np.all(np.diff(objectives(name)) > 0)
    assert set(files("tri2")) | {"final.alimdl", "mllr.sat", "mllr.prior"} <= set(files(name))
    assert files(name)["final.alimdl"] == files("tri2")["final.mdl"]
    assert not list(Path("exp", name).glob(".*"))
    assert rescored(cli, name) != rescored(cli, "prior")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_killed_run_resumes_with_the_same_result(cli, monkeypatch, name):
    run_jobs, started = steps.run_jobs, []

    def dying(step, *args, **kwargs):
        started.append(step)
        if len(started) == 3:
            raise InputError("killed")
        return run_jobs(step, *args, **kwargs)

    monkeypatch.setattr(steps, "run_jobs", dying)
    cli(*COMMANDS[name], "exp/new", status=1)
    assert not files("new")
    assert "Keeping 2 passes" in cli(*COMMANDS[name], "exp/new").err
    assert started[:4] == [f"{name}.{number}" for number in (0, 1, 2, 2)]
    assert files("new") == files(name)


def test_changed_options_start_again_unless_a_stage_is_given(cli, monkeypatch):
    assert "needs an unfinished run" in cli(*COMMANDS["mpe"], "--stage=1", "exp/new", status=1).err
    monkeypatch.setattr(passes.Training, "clean_up", lambda self: None)
    cli(*COMMANDS["mpe"], "exp/new")
    for flags, expected in ((["--tau=7"], ["1", "2"]), (["--tau=8", "--stage=2"], ["2"])):
        assert re.findall(r"Pass (\d)", cli(*COMMANDS["mpe"], *flags, "exp/new").err) == expected


def test_the_model_depends_on_neither_the_jobs_nor_what_is_held_in_memory(cli, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    monkeypatch.setattr(data, "_MOST_HELD", 0)
    cli(*COMMANDS["sat"], "--nj=3", "exp/new")
    found, expected = (System(Path("exp", name)).model.gaussians for name in ("new", "sat"))
    np.testing.assert_allclose(found.means, expected.means, atol=1e-4)


def test_a_directory_holds_only_what_belongs_to_its_model(cli):
    assert ours("dmt") == {"mllr.sat", "mllr.prior", "mllr.dmt", "mllr.dprior"}
    cli("train-prior", *QUICK, *DATA, "exp/dmt", "exp/new")
    assert ours("new") == {"mllr.sat", "mllr.prior", "mllr.dmt"}
    cli("train-mpe", *QUICK, "--num-iters=1", *DATA, "exp/dmt", LATS, "exp/new")
    assert ours("new") == {"mllr.sat", "mllr.prior"}
    cli("train-mpe", *QUICK, "--num-iters=1", "--criterion=mmi", *DATA, "exp/tri2", LATS, "exp/new")
    assert set(files("new")) == {*files("tri2"), "mllr.prior"}


def test_a_mark_of_the_first_format_is_read_and_is_refused_beside_another_model():
    for name in ("tri2", "tri3"):
        shutil.copy(ROOT / "tests/data/formats/mllr_sat_v1", f"exp/{name}/mllr.sat")
    assert System(Path("exp/tri2")).is_mllr_sat
    with pytest.raises(InputError, match=r"mllr\.sat was written for another model"):
        assert System(Path("exp/tri3")).takes_fmllr


def test_rescore_uses_the_dmt_and_the_discriminative_prior(cli):
    for flags in (["--method=map"], ["--supervision=1best"], ["--method=dmap"]):
        assert rescored(cli, "dmt", *flags) != rescored(cli, "sat", *flags)


def test_kaldis_sat_systems_are_trained_too(cli):
    shutil.copytree("exp/tri3", "exp/kaldi", ignore=shutil.ignore_patterns("decode*", "graph"))
    with io.TableWriter.to_file(Path("exp/kaldi/lat.1.gz"), io.LATTICE) as writer:
        lattices = io.read_table("ark:gunzip -c exp/tri3/decode_test/lat.1.gz|", io.LATTICE)
        alignments = {}
        for key, lattice in lattices:  # The toy has no training lattices for this tree.
            writer.write(key, lattice)
            best = NBest.of(SortedLattice.of(lattice), 1, 0.1)
            alignments[key] = best.alignments()[0]
    with io.TableWriter.to_file(Path("exp/kaldi/ali.1.gz"), io.INT_VECTOR) as writer:
        for key, alignment in alignments.items():
            writer.write(key, alignment)
    shutil.copy("exp/tri3/decode_test/trans.1", "exp/kaldi/trans.1")
    rewrite("exp/kaldi/num_jobs", "1\n")
    subset(Path("data/test"), Path("data/three"), 3)
    given, twice = ("data/three", "data/lang"), "--num-iters=2"
    cli("train-mpe", *QUICK, twice, *given, "exp/kaldi", "exp/kaldi", "exp/a")
    flags = "--nj=1", "--num-classes=2", "--block-size=1", "--supervision=lattice"
    cli("train-dmt", *flags, twice, *given, "exp/a", "exp/kaldi", "exp/b")
    cli("train-sat", *QUICK, "--num-iters=1", "--estimate=ml", *given, "exp/b", "exp/c")
    assert objectives("a")[1] > objectives("a")[0]
    assert np.all(np.diff(objectives("b").reshape(2, 3), axis=0) > 0)
    assert {"fmllr.dmt", "mllr.dmt", "mllr.alidmt", "fmllr.prior"} <= ours("b")
    assert ours("c") == {"mllr.sat", "mllr.prior"} and "trans.1" not in files("c")
    assert files("c")["final.alimdl"] == files("tri3")["final.alimdl"]


def test_bad_lattices_and_alignments_are_named_and_counted(cli):
    utts = DataDir("data/few").utterances[:4]
    for path, codec in ((f"{LATS}/lat.1.gz", io.LATTICE), ("exp/sat/ali.1.gz", io.INT_VECTOR)):
        table = dict(io.read_table(f"ark:gunzip -c {path}|", codec))
        if codec is io.LATTICE:
            table[utts[1]] = table.pop(utts[0])
        else:
            del table[utts[2]]
            table[utts[3]] = table[utts[3]][::-1].copy()
        with io.TableWriter.to_file(Path(path), codec) as writer:
            for key, value in table.items():
                writer.write(key, value)
    assert "4 of 30 utterances are unusable" in cli(*COMMANDS["dmt"], "exp/new", status=1).err
    assert not files("new")
    assert "Done 26, failed 4" in cli(*COMMANDS["dmt"], "--max-failed=0.2", "exp/new").err
    log = Path("exp/new/log/dmt.0.1.log").read_text()
    for utt, cause in zip(utts, ("no lattice", "frames", "no alignment", "no path"), strict=True):
        assert re.search(f"{utt}: .*{cause}", log)


def test_an_input_is_never_the_output(cli):
    for words in COMMANDS.values():
        assert "never written to" in cli(*words, words[-1], status=1).err
