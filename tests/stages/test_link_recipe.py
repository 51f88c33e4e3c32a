"""The shell stages, with the stand-in for Kaldi's utils/ and, where it is at hand, the real one."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT, link_tree
from tests.small_recipe import PRIOR, link_kaldi, recipe
from tests.warm_shell import warm_shell

__all__ = ["recipe"]


def script(path, body):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/usr/bin/env bash\n{body}\n")
    Path(path).chmod(0o755)


def program_on_path(monkeypatch, folder, body=""):
    script(
        folder / "kaldi-bayes", f'{body}\nexec {shlex.quote(sys.executable)} -m kaldi_bayes "$@"'
    )
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


@pytest.fixture(params=["alone", "kaldi"])
def spy(request, toy, cli, monkeypatch):
    """Link the scripts. Returns a function that runs one, and gives the commands that it ran."""
    if request.param == "kaldi":
        link_kaldi()
    cli("link-recipe")
    record = '[ "$2" = --help ] || { printf "%s\\0" "$@" >>calls; echo >>calls; exit 0; }'
    program_on_path(monkeypatch, toy / "bin", record)

    def run(name, *words, status=0):
        Path("calls").write_text("")
        done = subprocess.run([f"local/bayes/{name}", *words], capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        run.output = done.stdout + done.stderr
        return [line.split("\0")[:-1] for line in Path("calls").read_text().splitlines()]

    run.cmd = "run.pl" * (request.param == "kaldi")
    return run


def test_every_stage_gets_a_script_and_no_filter_does(toy, cli):
    cli("link-recipe")
    names = {path.stem for path in Path("local/bayes").iterdir() if os.access(path, os.X_OK)}
    assert names >= {"train_prior", "train_dmt", "rescore", "adapt_online", "score", "run_bayes"}
    assert not names & {"rescore_lattice", "link_recipe", "stage"}


def test_links_to_a_moved_package_are_renewed_but_a_users_file_is_kept(toy, cli):
    link = Path("local/bayes/rescore.sh")
    link.parent.mkdir(parents=True)
    link.symlink_to("/gone/kaldi_bayes/recipe/stage.sh")
    cli("link-recipe", toy)
    assert link.resolve() == ROOT / "kaldi_bayes/recipe/stage.sh"
    link.unlink()
    link.write_text("mine")
    assert "rescore.sh exists" in cli("link-recipe", status=1).err
    assert link.read_text() == "mine"


def test_a_stage_passes_on_options_in_kaldis_form_and_awkward_paths(spy):
    Path("conf/rescore.conf").write_text("n=20\nmethod=ml\n")
    paths = ["data/lang", "my 'data'", 'a"b', "exp/$HOME/*"]
    options = "--config conf/rescore.conf --method map --skip-scoring true --stage 1 --nj 4"
    (call,) = spy("rescore.sh", *options.split(), "--cmd", "queue.pl --mem 2G", *paths)
    assert (call[0], call[-4:]) == ("rescore", paths)
    expected = ["--n=20", "--method=map", "--skip-scoring=true", "--stage=1", "--nj=4"]
    assert sorted(call[1:-4]) == sorted([*expected, "--cmd=queue.pl --mem 2G"])
    assert spy("train_prior.sh", "a") == [["train-prior", *["--cmd=run.pl"] * bool(spy.cmd), "a"]]


def test_a_stage_passes_on_a_default_that_was_given_and_names_a_stray_variable(spy):
    Path("conf/score.conf").write_text("min_lmwt=7\nmax_lmwt=20\nbeem=3\nfalse && nj=9\n")
    (call,) = spy("score.sh", "--config", "conf/score.conf", "--nj", "0", "a")
    assert {"--min-lmwt=7", "--max-lmwt=20", "--nj=0"} <= set(call)
    assert re.findall(r"(\w+), in the --config file, matches no", spy.output) == ["beem"]


def test_a_stage_takes_options_as_error_messages_spell_them(spy):
    (call,) = spy("decode_mbr.sh", "--skip-ctm", "--model=a=b c", "--n", "3", "data", "--lmwt=9")
    assert {"--skip-ctm=true", "--model=a=b c", "--n=3"} <= set(call[:-2])
    assert call[-2:] == ["data", "--lmwt=9"]
    assert spy("decode_mbr.sh", "--n", status=1) == []
    assert "--n needs a value" in spy.output


def test_a_stage_shows_its_usage_and_refuses_an_unknown_option(spy):
    assert spy("train_prior.sh", status=1) == []
    assert "Usage: local/bayes/train_prior.sh [options] <data-dir>" in spy.output
    assert "\n  --nj 0 " in spy.output
    assert spy("train_prior.sh", "--rnak", "3", "a", status=1) == []
    assert "invalid option --rnak" in spy.output


def test_the_speechocean762_recipe_starts_from_an_experiment_and_leaves_it_alone(
    recipe, tmp_path, monkeypatch
):
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    source, s5 = tmp_path / "an experiment", tmp_path / "ocean"
    for ours, theirs in {
        "data/few": "data/train",
        "data/small": "data/dev",
        "data/lang": "data/lang",
        "mfcc": "mfcc",
        "exp/tri3": "exp/sat",
        "exp/tri3/decode_small.si": "exp/si/decode_dev",
    }.items():
        link_tree(recipe / ours, source / theirs)
    for name in ("ali.1.gz", "ali.2.gz", "final.mat", "splice_opts", "tree"):
        shutil.copy(f"exp/tri3/{name}", source / "exp/si")
    shutil.copy("exp/tri3/final.alimdl", source / "exp/si/final.mdl")
    before = sorted(source.rglob("*"))
    made = shutil.ignore_patterns("data", "exp", "mfcc", "steps", "utils", "bayes")
    shutil.copytree(ROOT / "egs/speechocean762/s5", s5, ignore=made)
    warm_shell(
        f"{s5}/run.sh --experiment '{source}' --sets dev --nj 1 --prior-opts '{' '.join(PRIOR)}'"
    )
    systems = re.findall(r"%WER [\d.]+ .* exp/(\w+)/decode_dev/", (s5 / "exp/RESULTS").read_text())
    assert systems == ["si", "si_bayes", "sat_bayes"]
    assert "decode_speakers_dev" in (s5 / "exp/RESULTS").read_text()
    assert sorted(source.rglob("*")) == before
