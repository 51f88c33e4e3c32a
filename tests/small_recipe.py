"""The synthetic toy with priors, a test set of three speakers, and features for the filters."""

import contextlib
import functools
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from kaldi_bayes import io
from kaldi_bayes.cli.main import main
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from tests.conftest import TOY, TOY_PARTS, link_tree, need_kaldi

PRIOR = ("--rank=2", "--shrinkage=0.5", "--num-iters=1")
FIRST_PASS = {"tri2": "exp/tri2/decode_small", "tri3": "exp/tri3/decode_small.si"}


def read(path, codec):
    return dict(io.read_archive(path, codec))


def write(path, codec, table):
    with io.TableWriter.to_file(path, codec) as writer:
        for key, value in table.items():
            writer.write(key, value)


def read_jobs(directory, pattern, codec):
    paths = sorted(Path(directory).glob(pattern))
    assert paths
    return {key: value for path in paths for key, value in read(path, codec).items()}


def best_words(lattices, acwt=1 / 12):
    return {
        key: SortedLattice.of(lattice).best_words([acwt], [0])[0].tolist()
        for key, lattice in lattices.items()
    }


def shell(script, *needs):
    """Run bash, or skip unless the programs that it `needs` are on PATH."""
    if needs:
        need_kaldi(*needs)
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def link_kaldi():
    """Give the working directory the `steps/`, `utils/` and `path.sh` of Kaldi's."""
    need_kaldi("gmm-latgen-faster")
    built_in = Path(shutil.which("gmm-latgen-faster")).resolve().parent / "../.."
    wsj = Path(os.environ.get("KALDI_ROOT") or built_in, "egs/wsj/s5")
    if not wsj.is_dir():
        pytest.skip("needs Kaldi's steps/ and utils/: set KALDI_ROOT to its repository")
    for name in ("steps", "utils"):
        Path(name).symlink_to((wsj / name).resolve())
    Path("path.sh").write_text('export PATH="$PWD/utils:$PATH" LC_ALL=C\n')


def subset(source, target, count):
    speakers = list(DataDir(source).spk2utt)[:count]
    target.mkdir()
    for path in source.iterdir():
        lines = path.read_text().splitlines(keepends=True)
        (target / path.name).write_text("".join(x for x in lines if x.startswith(tuple(speakers))))
    return DataDir(target)


@contextlib.contextmanager
def _inside(directory):
    before = Path.cwd()
    os.chdir(directory)
    try:
        yield
    finally:
        os.chdir(before)


@functools.cache
def _build(base):
    with _inside(link_tree(TOY, base / "small-recipe", TOY_PARTS)):
        small = subset(Path("data/test"), Path("data/small"), 3)
        train = subset(Path("data/train"), Path("data/few"), 6)
        pipeline = io.FeaturePipeline.from_dir("exp/tri2")  # Both systems have the same.
        for name, data in (("feats.ark", small), ("few_feats.ark", train)):
            write(name, io.MATRIX, {utt: data.features(utt, pipeline) for utt in data.utterances})
        for system, directory in FIRST_PASS.items():
            whole = read_jobs(directory.replace("small", "test"), "lat.*.gz", io.LATTICE)
            Path(directory).mkdir()
            Path(directory, "num_jobs").write_text("1\n")
            write(f"{directory}/lat.1.gz", io.LATTICE, {u: whole[u] for u in small.utterances})
            directories = ["data/few", "data/lang", f"exp/{system}", f"exp/{system}_bayes"]
            assert main(["train-prior", "--nj=1", *PRIOR, *directories]) == 0
        return Path.cwd()


@pytest.fixture
def recipe(tmp_path, tmp_path_factory, monkeypatch):
    """A fresh tree of links to all that, as the working directory."""
    source = _build(tmp_path_factory.getbasetemp())
    monkeypatch.chdir(link_tree(source, tmp_path / "s5"))
    return Path.cwd()
