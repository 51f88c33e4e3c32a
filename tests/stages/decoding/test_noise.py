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
from kaldi_bayes.hmm.model import AcousticModel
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


@pytest.mark.parametrize("system", ["tri2", "delta"])
def test_a_model_alone_makes_fewer_errors_and_the_log_says_why(decode, errors, system):
    if system == "delta":
        train_system(system)
    graph, on, off = (f"exp/{system}/{name}" for name in ("graph", "on", "off"))
    assert TOLD in decode(on, graph=graph) and TOLD not in decode(off, OFF, graph=graph)
    assert errors(on) < errors(off)
    assert re.search(r"te00: speech is \d dB above the noise, and no echoes were found", logs(on))
    assert "dB" not in logs(off)


def test_speech_like_the_training_speech_gives_the_same_lattices(decode):
    subset(Path("data/small"), Path("data/one"), 1)
    on, off = "exp/tri3_bayes/on", "exp/tri3_bayes/off"
    assert TOLD not in decode(on, data="data/one") + decode(off, OFF, data="data/one")
    assert_same(dict(kb.read_lattices(on)), dict(kb.read_lattices(off)))
    assert "The model is left as it is" in logs(on)


def test_a_sat_system_gains_and_its_transforms_are_for_the_model_as_it_is(decode, noisy, errors):
    """They suit final.mdl on the recorded features as well as those found with no environment."""
    system, names = System(Path("exp/tri3_bayes")), ("on", "off")
    decode(system / "on"), decode(system / "off", OFF)
    assert errors(system / "on") < errors(system / "off")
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
        assert on - none > 0.95 * (off - none) > 0


def test_a_final_model_is_put_into_the_noise_too(decode):
    subset(Path("data/noisy"), Path("data/one"), 1)
    model = AcousticModel.load("exp/tri3/final.mdl")
    g = model.gaussians
    AcousticModel(g.with_means(g.means, g.log_weights - 1), model.transitions).save("other.mdl")
    costs = []
    for out, more in (("a", ()), ("b", ("--final-model=other.mdl",))):
        decode(
            out := f"exp/tri3_bayes/{out}",
            "--si-weight=0",
            "--tree-weight=0",
            *more,
            data="data/one",
        )
        best = [lattice.nbest(1) for _, lattice in kb.read_lattices(out)]
        costs.append(np.mean([each.acoustic_costs[0] / len(each.alignments[0]) for each in best]))
    assert costs[1] - costs[0] == pytest.approx(1, abs=0.1)


def test_a_profile_takes_its_voice_into_noise_and_keeps_its_tree_out_of_it(noisy):
    decoder = kb.Decoder("exp/tri3_bayes", GRAPH, beam=10)
    *others, last = noisy.spk2utt["te01"]
    speaker, clean = decoder.new_speaker(), DataDir(Path("data/test"))
    decoder.decode({utt: clean.raw_features(utt) for utt in others}, speaker=speaker)
    before, loud = speaker._state.so_far, {last: noisy.raw_features(last)}
    with_it, without = (decoder.decode(loud, speaker=each)[last] for each in (speaker, None))
    assert with_it.nbest(1).acoustic_costs[0] != without.nbest(1).acoustic_costs[0]

    after = speaker._state.so_far
    assert after.model.plain is None
    np.testing.assert_array_equal(after.known.trees[0].moments, before.known.trees[0].moments)
    moved = np.linalg.norm(after.mode(0) - before.mode(0))
    assert 0 < moved < 0.15 * np.linalg.norm(before.mode(0) - before.model.stranger.mode(0))


@pytest.mark.parametrize("block", ["utterance", "incremental", "speaker", "folds"])
def test_rescore_finds_the_noise_and_fits_the_speech_better(noisy, cli, block):
    data = subset(Path("data/noisy"), Path("data/one"), 1)
    whole = read_jobs("exp/tri3_noise/decode_test_noise", "lat.*.gz", io.LATTICE)
    (first := Path("exp/tri3/first")).mkdir()
    (first / "num_jobs").write_text("1\n")
    write(first / "lat.1.gz", io.LATTICE, {utt: whole[utt] for utt in data.utterances})
    costs = []
    for out, more in (("exp/tri3_bayes/on", ()), ("exp/tri3_bayes/off", (OFF,))):
        how = "--nj=1", "--skip-scoring", f"--block={block}", *more
        assert (TOLD in cli("rescore", *how, GRAPH, data.path, first, out).err) != bool(more)
        costs.append(sum(each.nbest(1).acoustic_costs[0] for _, each in kb.read_lattices(out)))
        assert read_jobs(out, "trans.*", io.MATRIX).keys() in ({"te00"}, set(data.utterances))
    assert costs[0] < costs[1]
