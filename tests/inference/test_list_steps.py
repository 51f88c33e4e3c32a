"""The steps of `--supervision=nbest` that come before and after each hypothesis's own transform."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from tests.factories import (
    dense_covariance,
    gaussian_loglikes,
    list_scores,
    pdf_loglikes,
    random_prior,
    tiny_model,
)
from tests.inference.reference import fixed_alignment_score, statistics
from tests.inference.test_lower_bound import a_list, method

FIXED = {"supervision": "nbest", "method": "vb", "realign": False}
ACWT = 0.1


def moved(prior, gaussians, belief, uncertain=False):
    """The Gaussians under a belief's mean. If `uncertain`, their weights pay for its spread."""
    classes, dim, size = prior.space.shape
    which = prior.space.tree.classes
    xi = np.column_stack([gaussians.means, np.ones(len(which))])
    rows = np.einsum("cdicdj->cdij", dense_covariance(belief).reshape([classes, dim, size] * 2))
    spread = np.einsum("mi,mdij,mj,md->m", xi, rows[which], xi, gaussians.inv_vars)
    means = np.einsum("mdi,mi->md", belief.mean[which], xi)
    return replace(
        gaussians, means=means, log_weights=gaussians.log_weights - uncertain * spread / 2
    )


class Example:
    """Eight hypotheses, which the first pass ranks in the opposite order to the acoustics."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.model = model = tiny_model(rng, 3, 3)
        self.prior = random_prior(rng, model, seed % 3, spread=0.5)
        self.belief = self.prior.distribution.likeliest
        self.features, self.alignments = a_list(rng, model)
        self.pdfs = model.transitions.pdf[self.alignments]
        self.costs = 0.1 * self.loglikes(model.gaussians)
        self.graph_costs = rng.uniform(0, 0.1, 8)
        self.utterance = utterance_of_list(
            self.features, self.alignments, self.graph_costs, self.costs
        )

    def loglikes(self, gaussians):
        return pdf_loglikes(gaussians, self.features)[range(60), self.pdfs].sum(1)

    def under(self, belief, uncertain=False):
        return moved(self.prior, self.model.gaussians, belief, uncertain)

    def shared(self, uncertain=True):
        """The posterior after one pass over all hypotheses, weighted by the first pass."""
        g, first = self.model.gaussians, self.under(self.belief, uncertain)
        weights = softmax(-ACWT * self.costs - self.graph_costs)
        occupancy = np.einsum("h,htm->tm", weights, self.pdfs[..., None] == g.pdfs)
        shares = gaussian_loglikes(first, self.features)
        shares -= pdf_loglikes(first, self.features)[:, g.pdfs]
        gamma = occupancy * np.exp(shares)
        return self.belief.given(statistics(self.prior.space, g, self.features, gamma))

    def own_scores(self, first):
        arguments = self.model, self.prior, self.features
        return np.array(
            [fixed_alignment_score(*arguments, each, first, 1, True) for each in self.alignments]
        )

    def ranking(self):
        return np.argsort(self.graph_costs - ACWT * self.loglikes(self.under(self.shared())))

    def rescored(self, **options):
        scorer = method(self.model, self.prior, **FIXED, acwt=ACWT, lattice_passes=1, **options)
        return scorer.rescore(self.utterance)


@pytest.fixture(params=range(3))
def example(request):
    return Example(request.param)


def test_the_list_holds_the_hypotheses_that_are_best_under_the_shared_transform(example):
    best = set(example.ranking()[:3])
    assert best != set(np.argsort(example.graph_costs + ACWT * example.costs)[:3])
    assert set(example.rescored(n=3).lattice.word) - {0} == {index + 1 for index in best}


def test_hypotheses_beyond_the_depth_gain_the_median_of_what_the_scored_ones_gain(example):
    shared, head = example.under(example.shared()), example.ranking()[:3]
    before, own = example.loglikes(shared), example.own_scores(shared)
    wanted = before + np.median((own - before)[head])
    wanted[head] = own[head]
    found = -costs_in_order(example.utterance, example.rescored(depth=3).lattice)
    assert found == pytest.approx(wanted, abs=0.02)


def test_vbs_first_e_step_on_a_list_allows_for_the_priors_variance(example):
    """Yu and Gales's eq. 38, under the prior."""
    scorer = method(example.model, example.prior, **FIXED, lattice_passes=0)
    wanted, without = (example.own_scores(example.under(example.belief, u)) for u in (True, False))
    assert np.abs(wanted - without).max() > 0.5
    found = list_scores(scorer, example.features, example.alignments)
    assert found == pytest.approx(wanted, abs=0.02)


def test_vbs_first_e_step_on_the_lattice_allows_for_the_priors_variance(example):
    wanted, without = example.shared().mean, example.shared(uncertain=False).mean
    assert np.abs(wanted - without).max() > 0.02
    assert example.rescored().shared[0].mean == pytest.approx(wanted, abs=1e-3)
