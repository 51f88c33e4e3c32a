from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.paths import HmmPaths
from kaldi_bayes.inference.raut_gales.dmap import DiscriminativeMap, Objective, phone_accuracies
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.methods import DmapOptions
from kaldi_bayes.transforms.discriminative import reverse_jensen_smoothing
from tests.factories import list_scores, random_prior, tiny_model
from tests.training.speech import example, slope


def problem(seed, **form):
    rng = np.random.default_rng(seed)
    model = tiny_model(rng)
    each = example(rng, model)
    nbest = NBest.of(each.lattice, 9, 1.0)
    return Stream(model, random_prior(rng, model, rank=1, spread=0.5, **form)), each.features, nbest


@pytest.fixture(params=["mpe", "mmi"])
def criterion(request):
    return request.param


def objective_of(criterion, seed, acwt=0.3, **options):
    stream, features, nbest = problem(seed)
    paths, prior = HmmPaths(stream.model, nbest.alignments(), 16), stream.prior.distribution
    tables, accuracies = stream.model.transitions, None
    if criterion == "mpe":
        accuracies = phone_accuracies(tables.state_phone[tables.state[nbest.alignments()]])
    given = features, paths, nbest.graph_costs, accuracies, acwt, 0.0, DmapOptions(**options)
    return Objective(stream.family, prior.likeliest, *given)


@pytest.mark.parametrize("update", ["weak-sense", "reverse-jensen"])
def test_the_auxiliary_function_has_the_objectives_gradient(criterion, update):
    objective = objective_of(
        criterion, 0, dmap_update=update, dmap_ml_weight=0.3, dmap_prior_scale=2.0
    )
    rng, prior = np.random.default_rng(1), objective.prior
    point = prior.mean + 0.1 * rng.normal(size=prior.mean.shape)
    gradient = objective.auxiliary(objective.at(point), 2).k_at(point)
    gradient -= 2 * prior.precision_times(point - prior.mean)
    for direction in rng.normal(size=(3, *point.shape)):
        numeric = slope(lambda at: objective.at(at).objectives[2], point, direction, 3e-3)
        assert np.vdot(gradient, direction) == pytest.approx(numeric, rel=5e-3, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("acwt", [0.1, 1.0])
def test_the_reverse_jensen_update_never_lowers_the_objective(criterion, seed, acwt):
    options = {"dmap_update": "reverse-jensen", "dmap_ml_weight": 0, "dmap_prior_scale": 0.01}
    objective = objective_of(criterion, seed, acwt, **options)
    start = objective.at(objective.prior.mean)
    worst = int(start.posteriors.argmin())
    values = [p.objectives[worst] for p in (start, *islice(objective.climb(start, worst), 10))]
    assert np.all(np.diff(values) > 0)


def test_the_reverse_jensen_function_is_a_lower_bound(criterion):
    objective = objective_of(criterion, 0, 1.0, dmap_update="reverse-jensen", dmap_ml_weight=0)
    rng, prior, scale = (
        np.random.default_rng(1),
        objective.prior,
        objective.options.dmap_prior_scale,
    )
    start = objective.at(prior.mean)
    stats = objective.auxiliary(start, 1)
    for size in np.geomspace(0.01, 3, 30):
        point = prior.mean + size * rng.normal(size=prior.mean.shape)
        promised = stats.gain(point) - stats.gain(prior.mean) + scale * prior.log_density(point)
        assert objective.at(point).objectives[1] - start.objectives[1] >= promised


@pytest.mark.parametrize("gamma", [0.01, 0.9])
def test_the_smoothing_is_equation_9(gamma):
    o, mean, variances = np.array([2.0, -1.0]), np.array([0.5, 1.0]), np.array([0.5, 2.0])
    g, distance = gamma / 2, np.sum((o - mean) ** 2 / variances)
    if g >= 1 / 6:
        f = g + 1 / (4 * np.log(6)) + 25 / 36 / np.log(6) ** 2 - 1 / 6
    else:
        f = 1 / (4 * np.log(1 / g)) + (g - 1) ** 2 / np.log(1 / g) ** 2
    spread = o @ np.linalg.solve(np.outer(mean, mean) + np.diag(variances), o)
    expected = gamma + max(gamma * (spread - 1), 0) + 4 * f * (distance + (distance - 1) ** 2)
    pair = Occupancies(np.zeros(1, int), np.zeros(1, int), np.array([gamma]))
    found = reverse_jensen_smoothing(o[None], pair, mean[None], 1 / variances[None])
    assert found == pytest.approx([expected])


@pytest.mark.parametrize("supervision", ["nbest", "1best"])
def test_heavy_i_smoothing_gives_map(criterion, supervision):
    stream, features, nbest = problem(2)
    exact = {"stats_weight": 1.0, "lattice_passes": 0, "tolerance": 0.0, "band": 16}
    options = ListOptions(supervision=supervision, num_iters=1, final_alignment=True, **exact)
    heavy = DmapOptions(
        dmap_criterion=criterion, dmap_iters=1, dmap_ml_weight=1e5, dmap_prior_scale=1e5
    )
    found = list_scores(DiscriminativeMap([stream], options, heavy), features, nbest.alignments())
    expected = list_scores(Map([stream], options), features, nbest.alignments())
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=5e-3)


def test_a_phone_counts_by_the_share_of_its_frames_that_are_right():
    phones = np.array([[1, 1, 1, 1, 2, 2, 1], [1, 2, 2, 2, 2, 3, 1]])
    np.testing.assert_allclose(phone_accuracies(phones), [[3, 1 / 4 + 1 / 2 + 1], [2 + 1 / 4, 4]])


def test_among_equally_accurate_hypotheses_mpe_has_the_ml_statistics_and_mmi_has_not():
    objective = objective_of("mpe", 0)
    alike = replace(objective, accuracies=np.ones_like(objective.accuracies))
    start, weight = alike.at(alike.prior.mean), alike.options.dmap_ml_weight
    pairs = start.scores.occupancies(weight * start.states.occupancy(1, len(alike.paths.cells)))
    ml = alike.family.regression(alike.features, pairs).statistics(alike.family.num_classes, False)
    np.testing.assert_allclose(alike.auxiliary(start, 1).G, ml.G, rtol=1e-4, atol=1e-6)
    assert not np.allclose(replace(alike, accuracies=None).auxiliary(start, 1).G, ml.G, rtol=0.01)


def test_the_criterion_changes_the_scores():
    stream, features, nbest = problem(2)
    options = ListOptions(supervision="nbest", lattice_passes=0)
    methods = (
        DiscriminativeMap([stream], options, DmapOptions(dmap_criterion=c)) for c in ("mpe", "mmi")
    )
    mpe, mmi = (list_scores(method, features, nbest.alignments()) for method in methods)
    assert np.ptp(mpe - mmi) > 0.1


def test_what_dmap_cannot_do_is_refused():
    with pytest.raises(InputError, match="needs a prior over mllr"):
        DiscriminativeMap([problem(0, transform="fmllr")[0]], ListOptions(), DmapOptions())
    with pytest.raises(InputError, match="--supervision=nbest or 1best"):
        DiscriminativeMap([problem(0)[0]], ListOptions(supervision="lattice"), DmapOptions())
