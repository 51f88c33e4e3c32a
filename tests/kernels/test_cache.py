"""Nothing that happens to the cache of compiled kernels is fatal."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from kaldi_bayes import process
from kaldi_bayes.kernels import cache, simd
from kaldi_bayes.kernels.jit import kernel


def double(value):
    return 2 * value


double.__module__ = simd.__name__
SCORE = "score", "--min-lmwt=10", "--max-lmwt=10", "data/test", "data/lang", "exp/tri2/decode_test"


@pytest.fixture
def root(tmp_path, monkeypatch):
    """An empty cache, in a process that has told the user nothing yet."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(process, "_told", set())
    cache._directory.cache_clear()
    yield tmp_path / "cache"
    cache._directory.cache_clear()


def compilations(value=21):
    """Call the kernel as a new process would, and count how often that compiles."""
    compiled = kernel(double)
    assert compiled(value) == 2 * value
    return sum(compiled.stats.cache_misses.values())


def flip_a_bit(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


def test_compiling_is_announced_once_and_loading_is_silent(root, capsys):
    assert (compilations(1), compilations(1.5)) == (1, 1)
    assert capsys.readouterr().err == f"LOG (kaldi-bayes) {cache.COMPILING}\n"
    process._told.clear()
    assert (compilations(1), compilations(1.5)) == (0, 0)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: bytes(len(data)),
        lambda data: np.random.default_rng(0).bytes(len(data)),
        flip_a_bit,
    ],
    ids=["empty", "cut", "zeros", "noise", "one bit"],
)
def test_a_damaged_file_is_compiled_again_and_mended(root, suffix, damage):
    compilations()
    (path,) = root.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert (compilations(), compilations()) == (1, 0)


def test_code_that_was_saved_under_another_signatures_name_is_not_run(root):
    compilations(1), compilations(1.5)
    for_integers, for_floats = sorted(root.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert compilations(1.5) == 1


def test_a_cache_that_is_cleared_during_a_run_is_filled_again(root):
    compilations()
    shutil.rmtree(root)
    assert (compilations(), compilations()) == (1, 0)


def test_a_full_disk_draws_one_warning(root, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert (compilations(), compilations()) == (1, 1)
    assert capsys.readouterr().err.count("cannot be kept: No space left on device") == 1


def test_with_nowhere_to_write_a_kernel_still_runs(root, monkeypatch, capsys):
    root.write_text("A file, and so no directory.")
    monkeypatch.setattr(cache, "_roots", lambda: [root])
    assert compilations() == 1
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_two_kinds_of_processor_share_no_file(root):
    code = "from kaldi_bayes.kernels.simd import aligned_zeros; aligned_zeros(1)"
    for processor in ({}, {"NUMBA_CPU_NAME": "generic"}):
        subprocess.run([sys.executable, "-c", code], env=os.environ | processor, check=True)
    assert len({path.parent for path in root.rglob("*.nbc")}) == 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_user_hears_once_that_jobs_are_compiling(toy, root, jobs):
    command = [sys.executable, "-m", "kaldi_bayes", *SCORE, f"--nj={jobs}"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stderr.count(cache.COMPILING) == 1


def test_numba_disable_jit_is_refused_by_name_before_any_work(toy):
    command = [sys.executable, "-m", "kaldi_bayes", *SCORE]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 1
    assert run.stderr.startswith("ERROR (kaldi-bayes score) NUMBA_DISABLE_JIT is set")
    assert not (toy / "exp/tri2/decode_test/log").exists()
