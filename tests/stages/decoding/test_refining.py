"""Stages refine a derived prior from their own speech, unless they must not."""

from pathlib import Path

import pytest

from kaldi_bayes import io
from tests.conftest import need_kaldi
from tests.small_recipe import FIRST_PASS, read_jobs, recipe, subset

__all__ = ["recipe"]

LINES = {
    "rescore": "rescore --skip-scoring {options} data/lang {data} {first} {model}/{out}",
    "decode": "decode --skip-scoring --beam=9 {options} exp/tri3/graph {data} {model}/{out}",
    "align": "align {options} {data} data/lang {model} {model}/{out}",
}


@pytest.fixture
def run(recipe, cli, monkeypatch):
    """Run a stage on the SAT system. Return its log, and its transforms as bytes by key."""
    monkeypatch.setattr("kaldi_bayes.jobs.runner.available_cores", lambda: 1)  # Start no processes.

    def run(stage, out, options="--nj=1", data="data/small", model="exp/tri3"):
        if stage == "align":
            need_kaldi()
        log = cli(*LINES[stage].format(first=FIRST_PASS["tri3"], **locals()).split()).err
        assert not Path(model, out, ".refined").exists()
        transforms = read_jobs(f"{model}/{out}", "trans.*", io.MATRIX)
        return log, {key: matrix.tobytes() for key, matrix in transforms.items()}

    return run


@pytest.mark.parametrize("stage", LINES)
def test_a_result_depends_on_other_speakers_unless_that_is_off_and_never_on_the_jobs(run, stage):
    log, refined = run(stage, "one")
    assert "The prior is refined" in log
    assert run(stage, "three", "--nj=3")[1] == refined
    log, plain = run(stage, "off", "--nj=1 --refine-prior=false")
    assert "The prior is refined" not in log
    assert not plain.items() & refined.items()
    subset(Path("data/test"), Path("data/lone"), 1)
    options = "--nj=1" + " --refine-prior=false" * (stage == "rescore")  # It counts utterances.
    assert run(stage, "lone", options, "data/lone")[1].items() < plain.items()


@pytest.mark.parametrize(
    ("options", "model"),
    [("--block=incremental", "exp/tri3"), ("--refine-prior", "exp/tri3_bayes")],
)
def test_a_causal_mode_and_a_trained_prior_are_never_refined(run, options, model):
    log, _ = run("rescore", "out", f"--nj=1 {options}", model=model)
    assert "acc_refine" not in log
    assert ("--refine-prior has no effect" in log) == (model == "exp/tri3_bayes")


def test_only_a_bounded_sample_is_read(run, monkeypatch):
    monkeypatch.setattr("kaldi_bayes.stages.training.refining.MOST_SPEAKERS", 5)
    assert "Sampling speakers to refine the priors: Done 5," in run("rescore", "out")[0]
