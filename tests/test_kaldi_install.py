"""The installer of Kaldi's programs, with which `.ci/run` can compare us with them."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.conftest import ROOT, script

_INSTALLER = """#!/bin/sh
echo "$*" >>calls
mkdir -p .kaldi/bin
printf '#!/bin/sh\\n' >.kaldi/bin/latgen-faster-mapped
chmod +x .kaldi/bin/latgen-faster-mapped
"""


@pytest.fixture
def use_kaldi(tmp_path, monkeypatch):
    """Run the function in an empty clone, with only `bin/` and a few tools on PATH."""
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    for tool in ("rm", "touch", "mkdir", "chmod"):
        Path("bin", tool).symlink_to(shutil.which(tool))
    line = f". '{ROOT}/tools/kaldi.sh'; use_kaldi && {{ command -v latgen-faster-mapped || :; }}"

    def run(**variables):
        environment = {"PATH": os.path.abspath("bin"), **variables}
        command = [shutil.which("bash"), "-euc", line]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("installer", ["micromamba", "mamba", "conda"])
def test_kaldi_is_installed_once_by_whichever_installer_there_is(use_kaldi, installer):
    script(f"bin/{installer}", _INSTALLER)
    for _ in range(2):
        assert use_kaldi().stdout.endswith("/.kaldi/bin/latgen-faster-mapped\n")
    (call,) = Path("calls").read_text().splitlines()
    assert "--override-channels --channel conda-forge" in call


def test_an_installer_that_only_a_variable_names_is_found(use_kaldi):
    script("elsewhere/conda", _INSTALLER)
    assert ".kaldi" in use_kaldi(CONDA_EXE=os.path.abspath("elsewhere/conda")).stdout


def test_without_an_installer_it_says_what_to_install_and_goes_on(use_kaldi):
    outcome = use_kaldi()
    assert (outcome.returncode, outcome.stdout) == (0, "")
    assert "micromamba, mamba or conda" in outcome.stderr


def test_a_failed_install_is_an_error_and_is_tried_again(use_kaldi):
    script("bin/conda", _INSTALLER + "exit 1\n")
    assert use_kaldi().returncode == 1
    script("bin/conda", _INSTALLER)
    assert use_kaldi().returncode == 0
    assert len(Path("calls").read_text().splitlines()) == 2
