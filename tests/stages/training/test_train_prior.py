"""`train-prior` on what a user has: alignments, transcripts or a decode, and few speakers."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import PRIOR_FILES, System
from kaldi_bayes.transforms.prior import Prior
from tests.conftest import rewrite
from tests.small_recipe import FIRST_PASS, PRIOR, read_jobs, recipe, subset

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")


def train(cli, data, source, out="exp/new", *options, status=0):
    return cli(
        "train-prior", "--nj=1", *PRIOR, *options, data, "data/lang", source, out, status=status
    )


def remove(*patterns):
    for path in [path for pattern in patterns for path in Path().glob(pattern)]:
        path.unlink()


def mean(directory):
    return Prior.load(f"{directory}/fmllr.prior").distribution.mean


def distance(found, wanted):
    """Between two means, as a share of the way that training moves the derived prior's."""
    start = System("exp/tri3").prior("fmllr.prior").distribution.mean
    return np.linalg.norm(found - wanted) / np.linalg.norm(start - wanted)


@pytest.mark.parametrize(
    ("lost", "source"), [(["trans.*"], "the alignments"), (["trans.*", "ali.*"], "the transcripts")]
)
def test_what_a_sat_directory_lacks_is_made_and_gives_much_the_same_prior(cli, lost, source):
    theirs = read_jobs("exp/tri3", "ali.*.gz", io.INT_VECTOR)
    remove(*(f"exp/tri3/{name}" for name in lost))
    assert f"Learning from {source}" in train(cli, "data/few", "exp/tri3").err
    assert distance(mean("exp/new"), mean("exp/tri3_bayes")) < 0.35
    data, pdfs = DataDir("data/few"), System("exp/tri3").model.transitions.pdf
    ours = read_jobs("exp/new", "ali.*.gz", io.INT_VECTOR)
    assert list(ours) == data.utterances
    assert np.mean(np.concatenate([pdfs[ours[u]] == pdfs[theirs[u]] for u in ours])) > 0.85
    assert list(read_jobs("exp/new", "trans.*", io.MATRIX)) == list(data.spk2utt)
    assert io.read_num_jobs(Path("exp/new")) == 1 and not Path("exp/new/ali.2.gz").exists()


def test_a_decode_needs_no_transcripts_and_gives_the_same_for_any_number_of_jobs(cli, monkeypatch):
    monkeypatch.setattr("kaldi_bayes.jobs.runner.available_cores", lambda: 1)  # Start no processes.
    remove("data/small/text")
    assert "the best paths in" in train(cli, "data/small", FIRST_PASS["tri3"]).err
    train(cli, "data/small", FIRST_PASS["tri3"], "exp/again", "--nj=2")
    for name in PRIOR_FILES:
        assert Path("exp/new", name).read_bytes() == Path("exp/again", name).read_bytes()
    assert set(read_jobs("exp/new", "ali.*.gz", io.INT_VECTOR)) == set(
        DataDir("data/small").utt2spk
    )


def test_one_speaker_of_a_new_domain_is_aligned_and_the_prior_moves_towards_them(cli):
    (speaker,) = subset(Path("data/test"), Path("data/one"), 1).spk2utt
    assert "exp/tri3 has no alignments of them" in train(cli, "data/one", "exp/tri3").err
    theirs = read_jobs("exp/tri3/decode_test", "trans.*", io.MATRIX)[speaker]
    derived = System("exp/tri3").prior("fmllr.prior").distribution
    trained = Prior.load("exp/new/fmllr.prior").distribution
    assert trained.log_density(theirs[None]) > derived.log_density(theirs[None])
    assert distance(mean("exp/new"), theirs) < 0.95


def test_an_utterance_that_cannot_be_aligned_costs_only_itself(cli):
    first, *others = Path("data/small/text").read_text().splitlines(keepends=True)
    rewrite("data/small/text", "".join(others))
    assert first.split()[0] in train(cli, "data/small", "exp/tri2").err
    assert len(read_jobs("exp/new", "ali.*.gz", io.INT_VECTOR)) == len(others)


def test_with_nothing_to_learn_from_it_says_to_decode_first(cli):
    remove("data/small/text")
    assert "Decode it with kaldi-bayes decode" in train(cli, "data/small", "exp/tri2", status=1).err
    assert not Path("exp/new/final.mdl").exists()


def test_a_decode_of_other_speech_is_refused_by_name(cli):
    error = train(cli, "data/few", FIRST_PASS["tri2"], status=1).err
    assert "exp/tri2/decode_small/lat.JOB.gz has no lattice for it" in error


def with_odd_utterances(spoil):
    """Write `data/odd`, where each speaker's first utterance is spoilt. Return those."""
    data, rng = DataDir("data/few"), np.random.default_rng(0)
    odd = [utts[0] for utts in data.spk2utt.values()]
    subset(Path("data/train"), Path("data/odd"), len(odd))
    with io.TableWriter("ark,scp:odd.ark,data/odd/feats.scp", io.MATRIX) as table:
        for utt in data.utterances:
            raw = data.raw_features(utt)
            table.write(utt, spoil(raw, rng).astype(np.float32) if utt in odd else raw)
    return odd


SPOILT = {
    "a wild frame": lambda x, rng: x + 1e4 * (np.arange(len(x)) == 50)[:, None],
    "zeros": lambda x, rng: 0 * x,
    "noise": lambda x, rng: x.mean(0) + x.std(0) * rng.normal(size=x.shape),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_an_utterance_that_is_no_speech_is_named_and_does_not_spoil_the_prior(cli, kind):
    odd = with_odd_utterances(SPOILT[kind])
    log = train(cli, "data/odd", "exp/tri3").err
    assert f"Leaving out {len(odd)} utterances" in log and odd[0] in log
    assert distance(mean("exp/new"), mean("exp/tri3_bayes")) < 0.2


def test_a_wild_frame_does_not_spoil_the_gaussians_of_adaptive_training(cli):
    with_odd_utterances(SPOILT["a wild frame"])
    words = "--nj=1", "--num-iters=1", "--rank=2", "data/odd", "data/lang", "exp/tri2_bayes"
    assert "Leaving out 6 utterances" in cli("train-sat", *words, "exp/new").err
    before, after = (System(f"exp/{name}").model.gaussians for name in ("tri2", "new"))
    assert np.all(after.inv_vars > before.inv_vars / 3)
