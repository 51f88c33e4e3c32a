"""The samples in tests/data/formats were written by the first release of each format."""

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector
from tests.conftest import ROOT
from tests.factories import random_prior, random_stats, tiny_model

FORMATS = ROOT / "tests" / "data" / "formats"


def test_a_version_1_prior_opens_whole():
    prior = Prior.load(FORMATS / "v1.prior")
    model = AcousticModel.load(FORMATS / "tiny.mdl")
    prior.check_model(model)
    assert (prior.space.shape, prior.space.constrained, prior.after_fmllr) == (
        (2, 2, 3),
        False,
        False,
    )
    assert prior.space.tree.classes.tolist() == [1] * 6 + [0] * 12
    assert prior.distribution.log_density(np.ones((2, 2, 3))) == pytest.approx(-77.016245)
    assert prior.strengths == {}


def test_a_version_2_prior_opens_with_its_strengths():
    prior = Prior.load(FORMATS / "v2.prior")
    assert prior.strengths == {"utterance_variance": 0.25}
    assert prior.distribution.log_density(np.ones((2, 2, 3))) == pytest.approx(-77.016245)


@pytest.mark.parametrize("strengths", [{"a": "much"}, {"a": float("nan")}, {"a": None}, 3])
def test_a_prior_with_strengths_that_are_no_numbers_is_refused(tmp_path, strengths):
    version, meta, arrays = io.load_arrays(FORMATS / "v2.prior", "prior", 2)
    io.save_arrays(tmp_path / "bad", "prior", version, meta | {"strengths": strengths}, arrays)
    with pytest.raises(InputError, match="bad: this prior is corrupt"):
        Prior.load(tmp_path / "bad")


def test_version_1_statistics_open_whole():
    [(_, vector)] = io.read_archive(FORMATS / "v1.stats.ark", io.VECTOR)
    stats, fingerprint = stats_from_vector(vector, "sample")
    assert fingerprint == Prior.load(FORMATS / "v1.prior").space.fingerprint
    assert stats.count.tolist() == [15, 15]
    assert stats.gain(np.ones((2, 2, 3))) == pytest.approx(-53.79807)


def test_a_prior_comes_back_as_it_was_saved(tmp_path):
    rng = np.random.default_rng(0)
    prior = random_prior(rng, tiny_model(rng), 2, transform="fmllr", structure="diagonal")
    prior.save(tmp_path / "prior")
    again = Prior.load(tmp_path / "prior")
    assert again.space.fingerprint == prior.space.fingerprint
    assert np.array_equal(again.space.free, prior.space.free)
    for name in ("mean", "precision", "loading"):
        before, after = (getattr(each.distribution.likeliest, name) for each in (prior, again))
        np.testing.assert_allclose(after, before, rtol=1e-12)


@pytest.mark.parametrize("name", ["means", "precisions", "classes", "log_weights"])
def test_a_prior_with_a_wrong_array_is_refused(tmp_path, name):
    version, meta, arrays = io.load_arrays(FORMATS / "v1.prior", "prior", 1)
    arrays[name] = -arrays[name] if name in ("precisions", "classes") else arrays[name][1:]
    io.save_arrays(tmp_path / "bad", "prior", version, meta, arrays)
    with pytest.raises(InputError, match="bad: this prior is corrupt"):
        Prior.load(tmp_path / "bad")


def test_other_vectors_are_not_taken_for_statistics():
    vector = stats_to_vector(random_stats(np.random.default_rng(0), 1, 2), "0123456789abcdef")
    assert stats_from_vector(vector, "x")[1] == "0123456789abcdef"
    for wrong, cause in ((vector[:-1], "cut"), (vector + 0.5, "not hold"), (vector + 1, "too new")):
        with pytest.raises(InputError, match=f"x, key a: .*{cause}"):
            stats_from_vector(wrong, "x, key a")
