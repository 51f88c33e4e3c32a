from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.lists import costs_in_order
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from tests import factories
from tests.inference.shannon.enumerated import Case

PRIORS = [{}, {"rank": 2}, {"rank": 1, "structure": "diagonal"}, {"components": 2}]


@pytest.mark.parametrize("seed, prior", list(enumerate(PRIORS)))
def test_simple_then_extended_then_converged_vb_then_exact_evidence(seed, prior):
    case = Case.random(seed, **prior)
    for h, exact in enumerate(case.exact()):
        one = replace(case, alignments=case.alignments[h, None], graph_costs=np.zeros(1))
        estimator, start = one.method("map"), ()
        for _ in range(8):  # The common start is the hypothesis's MAPLR transform.
            start = estimator.posteriors(one.utterance, estimator.rescore(one.utterance, (), start))
        viterbi = one.scores("stmb", start=start, search="none")
        simple, extended = one.scores("stmb", start=start), one.scores("etmb", start=start)
        vb = one.scores("vb", start=start, num_iters=40)
        assert viterbi - 1e-4 <= simple < extended < vb < exact


@pytest.mark.parametrize("method", ["stmb", "etmb", "gibbs"])
def test_with_one_sequence_of_gaussians_every_method_is_exact(method):
    rng = np.random.default_rng(0)
    model = factories.tiny_model(rng, gaussians_per_pdf=1)
    alignments = np.array([factories.random_alignment(rng, model, [2, p], 4) for p in (3, 4)])
    prior, features = factories.random_prior(rng, model, rank=2), rng.normal(size=(4, 2))
    case = Case(model, prior, features.astype(np.float32), alignments, np.zeros(2))
    exact = [factories.exact_log_evidence(model, prior, [2, p], case.features) for p in (3, 4)]
    for realign in (True, False):
        assert case.scores(method, realign=realign) == pytest.approx(exact - case.counted, abs=2e-3)


@pytest.mark.parametrize("name", ["speaker", "incremental"])
@pytest.mark.parametrize("method", ["stmb", "etmb", "gibbs"])
def test_in_a_block_a_method_learns_from_other_utterances_as_vb_does(method, name):
    rng = np.random.default_rng(0)  # With one sequence of Gaussians, all are exact.
    model = factories.tiny_model(rng, gaussians_per_pdf=1)
    alignments = np.array([factories.random_alignment(rng, model, [2, p], 4) for p in (3, 4)])
    prior, features = factories.random_prior(rng, model, rank=2), rng.normal(size=(2, 4, 2))
    cases = [Case(model, prior, x.astype(np.float32), alignments, np.zeros(2)) for x in features]

    def last_scores(method):
        block = blocks_of(name, cases[0].method(method))()
        block.prepared(range(2), lambda place: cases[place].utterance)
        results = [block.rescore(case.utterance) for case in cases]
        return -costs_in_order(cases[-1].utterance, results[-1].lattice)

    assert last_scores(method) == pytest.approx(last_scores("vb"), abs=0.01)
    assert np.abs(last_scores(method) - cases[-1].scores(method)).max() > 0.05


@pytest.mark.parametrize("search", ["greedy", "gibbs"])
def test_a_search_tightens_the_simple_bound(search):
    case = Case.random(1, frames=40, rank=1)
    gains = case.scores("stmb", search=search) - case.scores("stmb", search="none")
    assert gains.min() > -1e-3 and gains.max() > 0.1


@pytest.mark.parametrize("options", [{}, {"num_iters": 3}, {"lattice_passes": 1}])
@pytest.mark.parametrize("prior", PRIORS[:3])
def test_both_ways_to_the_extended_bound_agree(prior, options):
    case = Case.random(2, frames=30, **prior)
    options = {**options, "stats_weight": 0.5, "deweighting_power": 0.5}
    by_equation = case.scores("etmb", deweighting="transform", **options)
    assert by_equation == pytest.approx(case.scores("etmb", **options), abs=2e-3)


@pytest.mark.parametrize("level", ["component", "state", "transform", "model"])
def test_the_deweighted_bound_lies_just_under_the_deweighted_evidence(level):
    case = Case.random(3, dim=1, num_classes=1, spread=0.2)
    bounds = case.scores("etmb", deweighting=level, deweighting_power=0.3, num_iters=5)
    gaps = case.by_quadrature(level, 0.3) - bounds
    assert np.all(gaps > 0) and np.all(gaps < 0.15)


def test_final_alignment_is_one_more_update_of_the_map_transform():
    case = Case.random(0, frames=20)
    once, twice = case.scores("etmb"), case.scores("etmb", num_iters=2)
    assert case.scores("etmb", final_alignment=True) == pytest.approx(twice)
    assert np.abs(twice - once).max() > 0.01


@pytest.mark.parametrize("method", ["stmb", "gibbs"])
def test_an_fmllr_stream_adds_its_laplace_score(method):
    case = Case.random(0, frames=30)
    fmllr = factories.random_prior(np.random.default_rng(1), case.model, transform="fmllr")
    streams = [Stream(case.model, case.prior), Stream(case.model, fmllr)]
    both = case.scores(
        method, [replace(s, weight=w) for s, w in zip(streams, (0.4, 0.6), strict=True)]
    )
    parts = 0.6 * case.scores("etmb", streams[1:]) + 0.4 * case.scores(method)
    assert both == pytest.approx(parts, abs=1e-2)


@pytest.mark.parametrize(
    "method, prior, options, message",
    [
        ("etmb", {}, {"supervision": "lattice"}, "needs --supervision=nbest"),
        ("stmb", {}, {"deweighting": "state"}, "only --deweighting=model"),
        ("stmb", {"transform": "fmllr"}, {}, "is for fMLLR"),
        ("gibbs", {"transform": "fmllr"}, {}, "is for fMLLR"),
        ("gibbs", {"components": 2}, {}, "a mixture of 2"),
        ("etmb", {"components": 2}, {"deweighting": "state"}, "--deweighting=state needs"),
        ("gibbs", {}, {"sweeps": 3, "burn_in": 4}, "leaves no sample"),
    ],
)
def test_what_a_method_cannot_do_is_refused(method, prior, options, message):
    with pytest.raises(InputError, match=message):
        Case.random(0, **prior).method(method, **options)
