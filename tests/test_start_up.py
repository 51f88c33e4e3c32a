"""The package starts on a cold Numba cache, in a crowd, and with nowhere of its own to write."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

# Forked after the imports, which would be most of the cost. Each prints how often it compiled.
CROWD = """
import os
import numpy as np
from kaldi_bayes.kernels.lattice import state_frames
from numba.core.registry import cpu_target

cpu_target.target_context.refresh()
for job in range(20):
    if not os.fork():
        src = np.array([0, 1], "i8" if job % 2 else "i4")
        frames = state_frames(src, src + 1, np.array([job, 1]), 3)
        compiled = sum(state_frames.stats.cache_misses.values())
        os.write(1, b"%d %d %d\\n" % (job, frames[-1], compiled))
        os._exit(0)
assert [os.wait()[1] for _ in range(20)] == [0] * 20
"""


def test_twenty_jobs_on_a_cold_cache_all_succeed_and_compile_each_signature_once(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    lines = subprocess.check_output([sys.executable, "-c", CROWD], env=environment).splitlines()
    jobs, frames, compiled = zip(*sorted([*map(int, line.split())] for line in lines), strict=True)
    assert (jobs, frames) == (tuple(range(20)), tuple(range(1, 21)))
    assert sum(compiled) == 2


def test_a_read_only_install_with_no_home_runs_and_caches_in_a_private_directory(toy, tmp_path):
    command = [sys.executable, "-m", "kaldi_bayes", "score", "--nj=1"]
    if os.getuid() == 0:  # Root obeys permissions only without this capability.
        if not (setpriv := shutil.which("setpriv")):
            pytest.skip("root needs setpriv to be refused anything")
        command[:0] = [setpriv, "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    site = tmp_path / "site"
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "kaldi_bayes", site / "kaldi_bayes", ignore=unwanted)
    for path in (site, *site.rglob("*")):
        path.chmod(0o555)
    environment = {"PYTHONPATH": str(site), "HOME": str(site / "absent"), "TMPDIR": str(tmp_path)}
    directories = "data/test", "data/lang", "exp/tri2/decode_test"
    assert b"%WER 15.83" in subprocess.check_output([*command, *directories], env=environment)
    assert not list(site.rglob("__pycache__"))
    (cache,) = tmp_path.glob("kaldi-bayes-*")
    assert list(cache.rglob("*.nbc"))
    assert cache.stat().st_mode & 0o777 == 0o700
