from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.transforms.algebra import extend, identity_transform
from kaldi_bayes.transforms.mapping import Dmt
from tests.conftest import ROOT
from tests.factories import gaussian_loglikes, list_scores, pdf_loglikes, random_prior, tiny_model
from tests.training.speech import example

RNG = np.random.default_rng(0)
MODEL = tiny_model(RNG, gaussians_per_pdf=1)
EXAMPLE = example(RNG, MODEL)
PATHS = NBest.of(EXAMPLE.lattice, 9, 1.0).alignments()
CLASSES, CHANGE = np.arange(len(MODEL.gaussians)) % 3, RNG.normal(size=(3, 2, 3))
FIXED = {"realign": False, "stats_weight": 1.0, "tolerance": 0.0}


def dmt_of(size):
    return Dmt(MODEL.fingerprint, CLASSES, identity_transform(3, 2) + size * CHANGE)


def prior_of(transform="mllr", spread=0.2):
    return random_prior(np.random.default_rng(1), MODEL, 1, spread=spread, transform=transform)


def scores(prior, dmt, **options):
    method = new_method([Stream(MODEL, prior, dmt=dmt)], ListOptions(**FIXED | options))
    return list_scores(method, EXAMPLE.features, PATHS)


def mapped(dmt, gaussians):
    means = np.einsum("mde,me->md", dmt.transforms[CLASSES], extend(gaussians.means))
    return gaussians.with_means(means)


def along(table, path):
    return table[range(len(path)), MODEL.transitions.pdf[path]].sum()


def test_map_with_a_final_alignment_is_equation_13():
    prior, dmt, expected = prior_of(), dmt_of(0.2), []
    family, belief = prior.space.family(MODEL.gaussians), prior.distribution
    for path in PATHS:
        rows = MODEL.transitions.pdf[path]
        regression = family.regression_of_sums(rows, np.ones(len(rows)), EXAMPLE.features)
        transform = belief.given(regression.statistics(2, False)).mean
        table = gaussian_loglikes(mapped(dmt, family.adapt(transform)), EXAMPLE.features)
        expected.append(along(table, path) + belief.log_density(transform))
    found = scores(prior, dmt, method="map", final_alignment=True)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("transform", ["mllr", "fmllr"])
@pytest.mark.parametrize("method", ["map", "vb"])
@pytest.mark.parametrize(
    "options",
    [{}, {"lattice_passes": 0}, {"supervision": "1best"}, {"supervision": "lattice"}],
    ids=str,
)
def test_under_a_narrow_prior_the_dmt_acts_on_top_of_its_mean(transform, method, options):
    prior, dmt = prior_of(transform, 1e-3), dmt_of(0.2)
    features, gaussians, mean = EXAMPLE.features, MODEL.gaussians, prior.distribution.mean
    if transform == "mllr":
        gaussians = prior.space.family(gaussians).adapt(mean)
    else:
        features = extend(features) @ mean[0].T
    change = pdf_loglikes(mapped(dmt, gaussians), features) - pdf_loglikes(gaussians, features)
    with_dmt, without = (scores(prior, each, method=method, **options) for each in (dmt, None))
    np.testing.assert_allclose(with_dmt - without, [along(change, p) for p in PATHS], atol=0.02)


@pytest.mark.parametrize("method", ["map", "vb", "ml", "fi"])
def test_the_identity_changes_no_score_and_another_dmt_does(method):
    plain, same, other = (
        scores(prior_of(), d, method=method) for d in (None, *map(dmt_of, (0, 1)))
    )
    np.testing.assert_allclose(same, plain, atol=1e-3)
    assert np.abs(other - plain).max() > 1


def test_the_first_format_still_loads():
    loaded = Dmt.load(ROOT / "tests/data/formats/dmt_v1")
    np.testing.assert_allclose(loaded.transforms, dmt_of(0.2).transforms, atol=1e-6)
    np.testing.assert_array_equal(loaded.classes, CLASSES)


def test_a_corrupt_dmt_or_another_models_is_refused(tmp_path):
    replace(dmt_of(0.2), classes=CLASSES + 1).save(tmp_path / "bad")
    with pytest.raises(InputError, match="bad: this DMT is corrupt"):
        Dmt.load(tmp_path / "bad")
    with pytest.raises(InputError, match="another model"):
        Stream(MODEL, prior_of(), dmt=replace(dmt_of(0.2), model="0" * 16))
