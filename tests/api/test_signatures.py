"""Keywords can be seen, and a call leaves the caller's process as it was."""

import inspect
import pydoc
import subprocess
import sys

import pytest

import kaldi_bayes as kb
from kaldi_bayes.cli.commands import COMMANDS
from tests.conftest import ROOT
from tools.write_reference import keywords_module

CALLER = """
import logging, os, signal, warnings
import numpy, scipy.linalg, threadpoolctl

def settings():
    loggers = map(logging.getLogger, (None, "kaldi_bayes"))
    return (
        dict(os.environ),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        [(each.level, each.propagate, list(each.handlers)) for each in loggers],
        [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        numpy.geterr(),
    )

threadpoolctl.threadpool_limits(2)
logging.basicConfig(level=logging.ERROR)
before = settings()
import kaldi_bayes as kb
kb.train_prior("data/few", "data/lang", "exp/tri2", "exp/x", rank=0, shrinkage=0.5, nj=1)
utt, lattice = next(kb.read_lattices("exp/tri2/decode_small"))
kb.Rescorer("exp/x").rescore_lattice(kb.read_features("data/small", "exp/x")[utt], lattice)
assert settings() == before
"""


def test_the_typed_keywords_are_those_of_the_options():
    written = (ROOT / "kaldi_bayes" / "api" / "keywords.py").read_text()
    assert written == keywords_module(), "run tools/write_reference.py"


@pytest.mark.parametrize(
    ("function", "command", "left_out"),
    [
        (kb.Rescorer, "rescore-lattice", {"fmllr", "utt2spk", "max_failed"}),
        (kb.train_prior, "train-prior", set()),
    ],
)
def test_help_shows_each_of_the_commands_options_with_its_default(function, command, left_out):
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    for flag in COMMANDS[command].flags:
        if flag.name not in left_out:
            assert parameters[flag.name].default == flag.default
            assert f" {flag.name} (" in text


def test_dir_lists_the_public_names_and_a_misspelt_keyword_is_refused(toy):
    assert set(kb.__all__) <= set(dir(kb))
    with pytest.raises(kb.InputError, match="no option 'methods'"):
        kb.Rescorer("exp/tri2", methods="map")


def test_a_call_leaves_threads_logging_and_signals_as_they_were(recipe, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    subprocess.run([sys.executable, "-c", CALLER], check=True)
