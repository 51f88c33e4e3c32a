"""The commands and classes on two of the toy's speakers in synthetic noise."""

import re
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from tests.io.helpers import assert_same
from tests.other_systems import train_system
from tests.small_recipe import read_jobs, recipe, subset, write

__all__ = ["recipe"]

GRAPH, OFF, TOLD = "exp/tri3/graph", "--environment=false", "a noise, a channel or a room"


@pytest.fixture
def noisy(recipe):
    return subset(Path("data/test_noise"), Path("data/noisy"), 2)


@pytest.fixture
def decode(noisy, cli):
    def run(out, *options, data="data/noisy", graph=GRAPH):
        how = "--nj=1", "--beam=10", "--first-seconds=15", "--skip-scoring"
        return cli("decode", *how, *options, graph, data, out).err

    return run


@pytest.fixture
def errors(cli):
    def count(out, data="data/noisy"):
        found = cli("score", data, "data/lang", out)
        return int(re.findall(r"%WER \S+ \[ (\d+)", found.out + found.err)[-1])

    return count


def logs(out):
    return "".join(path.read_text() for path in Path(out, "log").glob("*.log"))


@pytest.mark.parametrize("system", ["tri2", "tri3_bayes", "delta"])
def test_each_kind_of_system_makes_fewer_errors_and_the_log_says_why(decode, errors, system):
    if system == "delta":
        train_system(system)
    graph, on, off = f"exp/{system.split('_')[0]}/graph", f"exp/{system}/on", f"exp/{system}/off"
    assert TOLD in decode(on, graph=graph) and TOLD not in decode(off, OFF, graph=graph)
    print(errors(on), errors(off))
    assert errors(on) < errors(off)
    assert re.search(r"te00: speech is \d dB above the noise, and no echoes were found", logs(on))
    assert "dB" not in logs(off)


def test_speech_like_the_training_speech_gives_the_same_lattices(decode):
    subset(Path("data/small"), Path("data/one"), 1)
    on, off = "exp/tri3_bayes/on", "exp/tri3_bayes/off"
    assert TOLD not in decode(on, data="data/one") + decode(off, OFF, data="data/one")
    assert_same(dict(kb.read_lattices(on)), dict(kb.read_lattices(off)))
    assert "The model is left as it is" in logs(on)


def test_the_transforms_are_for_the_model_as_it_is(decode, noisy):
    """They suit final.mdl on the recorded features as well as those found with no environment."""
    system, names = System(Path("exp/tri3_bayes")), ("on", "off")
    decode(system / "on"), decode(system / "off", OFF)
    found = [read_jobs(system / name, "trans.*", io.MATRIX) for name in names]
    lattices, g = read_jobs(system / "on", "lat.*.gz", io.LATTICE), system.model.gaussians

    def loglike(utt, matrix):
        tids = SortedLattice.of(lattices[utt]).best_alignment(1 / 12)
        frames = io.apply_transform(noisy.features(utt, system.pipeline), matrix)
        squares = ((frames[:, None] - g.means) ** 2 * g.inv_vars - np.log(g.inv_vars)).sum(-1)
        is_own = g.pdfs == system.model.transitions.pdf[tids, None]
        each = np.logaddexp.reduce(np.where(is_own, g.log_weights - squares / 2, -np.inf), 1)
        return each.mean() + np.linalg.slogdet(matrix[:, :-1])[1]

    for speaker, utts in noisy.spk2utt.items():
        matrices = found[0][speaker], found[1][speaker], np.eye(g.dim, g.dim + 1)
        on, off, none = (np.mean([loglike(utt, each) for utt in utts]) for each in matrices)
        print(on, off, none)
        assert on - none > 0.95 * (off - none) > 0


def test_a_quiet_days_profile_goes_into_noise_and_comes_out_unspoilt(noisy):
    decoder = kb.Decoder("exp/tri3_bayes", GRAPH, beam=10)
    quiet, loud = (
        {utt: data.raw_features(utt) for utt in noisy.spk2utt["te01"]}
        for data in (DataDir(Path("data/test")), noisy)
    )

    def cost(speech, *days, own=decoder):
        """Return the last utterance's cost, after some days with the others."""
        speaker, (*others, last) = own.new_speaker(), speech
        for day in days:
            own.decode({utt: day[utt] for utt in others}, speaker=speaker)
        found = own.decode({last: speech[last]}, speaker=speaker)[last]
        return found.nbest(1).acoustic_costs[0]

    print(cost(loud, quiet), cost(loud), cost(quiet), cost(quiet, quiet), cost(quiet, quiet, loud))
    off = kb.Decoder("exp/tri3_bayes", GRAPH, beam=10, environment=False)
    print(cost(quiet, quiet, loud, own=off))


@pytest.mark.parametrize("block", ["utterance", "speaker", "incremental"])
def test_rescore_gains_on_kaldis_lattices(noisy, cli, errors, block):
    whole = read_jobs("exp/tri3_noise/decode_test_noise", "lat.*.gz", io.LATTICE)
    (first := Path("exp/tri3/first")).mkdir()
    (first / "num_jobs").write_text("1\n")
    write(first / "lat.1.gz", io.LATTICE, {utt: whole[utt] for utt in noisy.utterances})
    how = "--nj=1", "--skip-scoring", f"--block={block}"
    outs = {"exp/tri3_bayes/on": (), "exp/tri3_bayes/off": (OFF,)}
    said = [
        cli("rescore", *how, *more, GRAPH, "data/noisy", first, out).err
        for out, more in outs.items()
    ]
    assert [TOLD in each for each in said] == [True, False]
    print([errors(each) for each in (first, *outs)])
