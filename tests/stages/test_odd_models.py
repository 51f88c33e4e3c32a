"""An odd model or path is refused with one line that names it, before any work."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from tests.conftest import TOY, rewrite

pytestmark = pytest.mark.usefixtures("toy")

MODEL = Path("exp/tri3")
COMMANDS = [
    ("decode", MODEL / "graph", "data/test"),
    ("rescore", "data/lang", "data/test", MODEL / "decode_test.si"),
    ("align", "data/test", "data/lang", MODEL),
    ("align-corpus", TOY / "corpus", TOY / "corpus.dict", MODEL),
    ("transcribe", TOY / "recordings", MODEL / "graph"),
]


def refused_by_all(cli, *parts):
    for words in COMMANDS:
        if words[0] == "align" and not shutil.which("compile-train-graphs"):
            continue  # It would only say that it needs that program.
        line = cli(*words, MODEL / "out", status=1).err.splitlines()[-1]
        assert all(part in line for part in parts) and "job" not in line, line


@pytest.mark.parametrize("name", ["final.alimdl", "tree", "final.mat", "cmvn_opts", "phones.txt"])
def test_a_fifo_is_not_waited_for(cli, name):
    (MODEL / name).unlink()
    os.mkfifo(MODEL / name)
    refused_by_all(cli, f"{name} is a pipe")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("tree", (TOY / "exp/tri2/tree").read_bytes(), "was not made with the tree"),
        ("splice_opts", "--left-context=999 --right-context=999", "out of range"),
        ("final.mat", "[ 0 0 ]", "all zeros"),
    ],
    ids=["tree", "context", "matrix"],
)
def test_a_file_that_does_not_fit_is_named(cli, name, content, cause):
    rewrite(MODEL / name, content)
    refused_by_all(cli, name, cause)


def test_an_alignment_model_of_another_size_is_named(cli):
    model = io.read_object(MODEL / "final.alimdl", io.GMM_MODEL)
    gmms = model.gmms
    tables = (each[gmms.offsets[:-1]] for each in (gmms.weights, gmms.means_invvars, gmms.inv_vars))
    smaller = type(gmms)(np.arange(len(gmms.offsets)), *tables)
    io.write_object(MODEL / "final.alimdl", io.GMM_MODEL, replace(model, gmms=smaller))
    for words in COMMANDS[::3]:
        assert (
            "final.alimdl and exp/tri3/final.mdl differ" in cli(*words, MODEL / "out", status=1).err
        )


@pytest.mark.parametrize(
    ("part", "table", "value", "cause"),
    [
        ("gmms", "inv_vars", 1e36, "pdf 0 has a weight, mean or variance"),
        ("gmms", "means_invvars", 1e30, "pdf 0 has a weight, mean or variance"),
        ("transitions", "log_probs", np.nan, "a transition's probability"),
        ("transitions", "log_probs", -np.inf, "a transition's probability"),
    ],
)
def test_a_number_that_no_score_survives_is_refused(cli, part, table, value, cause):
    model = io.read_object(path := MODEL / "final.mdl", io.GMM_MODEL)
    usual = getattr(getattr(model, part), table).ravel()[1].tobytes()
    rewrite(path, path.read_bytes().replace(usual, np.float32(value).tobytes()))
    refused_by_all(cli, "final.mdl", cause)


def test_an_hmm_that_cannot_end_is_refused(cli):
    model = io.read_object(path := MODEL / "final.mdl", io.GMM_MODEL)
    hmm = model.transitions.topology[1]
    model.transitions.topology[1] = tuple(
        replace(state, transitions=tuple((0, p) for _, p in state.transitions)) for state in hmm
    )
    io.write_object(path, io.GMM_MODEL, model)
    refused_by_all(cli, "final.mdl: the HMM of phone 1 has no way")


def test_a_loop_of_links_is_named(cli):
    (MODEL / "out").symlink_to("out")
    refused_by_all(cli, "out: Too many levels of symbolic links")


def test_a_dictionary_that_is_a_fifo_is_not_waited_for(cli):
    os.mkfifo("words")
    assert (
        "words is a pipe"
        in cli("align-corpus", TOY / "corpus", "words", MODEL, "out", status=1).err
    )
