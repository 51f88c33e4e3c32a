from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings.adaptation import RescoreOptions
from tests.factories import (
    exact_log_evidence,
    list_scores,
    pdf_loglikes,
    random_alignment,
    random_prior,
    sample_features,
    tiny_model,
)
from tests.inference.reference import fixed_alignment_score, statistics

PAPERS = {
    "supervision": "nbest",
    "stats_weight": 1,
    "lattice_passes": 0,
    "tolerance": 0,
    "band": 1000,
}


def method(model, prior, initial=None, **options):
    return new_method([Stream(model, prior, 1.0, initial)], RescoreOptions(**PAPERS | options))


def a_list(rng, model, frames=60, n=8):
    """Features, and hypotheses that share their first half."""
    start = random_alignment(rng, model, [1, 2, 3], frames // 2)
    endings = [rng.integers(1, 5, 3).tolist() for _ in range(n)]
    alignments = np.array(
        [[*start, *random_alignment(rng, model, p, frames // 2)] for p in endings]
    )
    return sample_features(rng, model, alignments[0]), alignments


@pytest.mark.parametrize(("rank", "components"), [(0, 1), (2, 1), (1, 2)])
def test_vb_bound_never_falls_and_never_exceeds_the_exact_evidence(rank, components):
    rng = np.random.default_rng(rank)
    model = tiny_model(rng)
    prior = random_prior(rng, model, rank, components, spread=0.4)
    alignment = random_alignment(rng, model, [1, 2], 6)
    features = sample_features(rng, model, alignment)
    bounds = [
        list_scores(method(model, prior, num_iters=k, final_alignment=end), features, [alignment])[
            0
        ]
        for k in (1, 2, 3, 4, 20)
        for end in (False, True)
    ] + model.transitions.log_prob[alignment].sum()
    exact = exact_log_evidence(model, prior, [1, 2], features)
    assert np.diff(bounds).min() > -1e-4
    assert bounds[-1] > bounds[0] + 1e-3
    assert exact - 3 < bounds[-1] < exact


@pytest.mark.parametrize("final_alignment", [False, True])
def test_vb_is_exact_when_there_is_one_component_sequence(final_alignment):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, gaussians_per_pdf=1)
    prior, alignment = random_prior(rng, model, 2), random_alignment(rng, model, [2, 3, 4], 6)
    features = sample_features(rng, model, alignment)
    bound = list_scores(
        method(model, prior, final_alignment=final_alignment), features, [alignment]
    )
    exact = exact_log_evidence(model, prior, [2, 3, 4], features)
    assert bound[0] + model.transitions.log_prob[alignment].sum() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("name", ["vb", "map"])
@pytest.mark.parametrize(
    ("dim", "form"),
    [
        (3, {}),
        (18, {"rank": 5}),
        (5, {"rank": 2, "components": 2, "num_classes": 3}),
        (6, {"rank": 1, "structure": "block", "num_classes": 1}),
        (4, {"structure": "bias"}),
    ],
)
def test_the_whole_list_kernel_matches_the_float64_reference(name, dim, form):
    rng = np.random.default_rng(dim)
    model = tiny_model(rng, dim, 3)
    prior, (features, alignments) = random_prior(rng, model, **form), a_list(rng, model)
    settings = {"method": name, "realign": False, "stats_weight": 0.5, "tolerance": 1e-9}
    found = list_scores(method(model, prior, model, **settings), features, alignments)
    wanted = [
        fixed_alignment_score(model, prior, features, a, model.gaussians, 0.5, name == "vb")
        for a in alignments
    ]
    assert found == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("silence_weight", [1.0, 0.1])
def test_the_constrained_list_is_close_to_each_hypothesiss_own_laplace_evidence(silence_weight):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 4, 3)
    prior = random_prior(
        rng, model, 2, spread=0.05, transform="fmllr", silence_weight=silence_weight
    )
    features, alignments = a_list(rng, model)
    found = list_scores(method(model, prior, model, realign=False), features, alignments)
    wanted = [
        fixed_alignment_score(model, prior, features, a, model.gaussians, 1, True)
        for a in alignments
    ]
    assert found[0] == pytest.approx(wanted[0], abs=1e-3)
    assert found == pytest.approx(wanted, abs=0.01 * np.ptp(wanted))


@pytest.mark.parametrize("transform", ["mllr", "fmllr"])
def test_map_scores_tend_to_ml_scores_under_a_flat_prior(transform):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 2, 3)
    features, alignments = a_list(rng, model, 200)
    form = {"transform": transform, "num_classes": 1}

    def scores(name, spread):
        prior = random_prior(np.random.default_rng(1), model, spread=spread, **form)
        scorer = method(model, prior, model, method=name, min_count=0, num_iters=2)
        return list_scores(scorer, features, alignments)

    assert scores("map", 1e3) == pytest.approx(scores("ml", 1.0), abs=0.02)
    assert np.all(scores("map", 0.02) < scores("ml", 1.0) - 0.5)


def test_pruning_moves_the_differences_between_scores_by_little():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 6, 4)
    prior, (features, alignments) = random_prior(rng, model, 3), a_list(rng, model, 120, 30)
    exact, pruned = (
        list_scores(method(model, prior, tolerance=t), features, alignments) for t in (0, 0.01)
    )
    assert 0 < np.ptp(exact - pruned) < 0.01 * np.ptp(exact)


@pytest.mark.parametrize("supervision", ["1best", "lattice"])
def test_a_shared_transform_is_the_map_estimate_from_its_supervision(supervision):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3, 1)
    prior, (features, alignments) = random_prior(rng, model), a_list(rng, model)
    scorer = method(model, prior, method="map", supervision=supervision, realign=False)
    costs = np.arange(len(alignments)) * 1e3  # The lattice is sure of its best path.
    utterance = utterance_of_list(features, alignments, costs, 0 * costs)
    found = -costs_in_order(utterance, scorer.rescore(utterance).lattice)

    pdfs = model.transitions.pdf[alignments]
    stats = statistics(prior.space, model.gaussians, features, np.eye(9)[pdfs[0]])
    adapted = scorer.streams[0].family.adapt(prior.distribution.given(stats).mean)
    assert found == pytest.approx(pdf_loglikes(adapted, features)[range(60), pdfs].sum(1), abs=0.01)


def test_hypotheses_below_the_depth_are_kept_but_not_scored():
    rng = np.random.default_rng(0)
    model = tiny_model(rng)
    prior, (features, alignments) = random_prior(rng, model), a_list(rng, model)
    utterance = utterance_of_list(features, alignments, [0] * 3 + [1e3] * 5, [0] * 8)
    result = method(model, prior, lattice_passes=1, depth=3).rescore(utterance)
    assert result.tallies["hypotheses"] == 3
    assert set(result.lattice.word) == set(range(9))


def test_a_speaker_block_ranks_by_the_joint_evidence_with_the_other_utterances_fixed():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3, 1)
    scorer = method(model, random_prior(rng, model, 2), realign=False)
    (other, [its_best]), (features, alignments) = a_list(rng, model, n=1), a_list(rng, model)
    utterances = [
        utterance_of_list(other, [its_best], [0], [0]),
        utterance_of_list(features, alignments, np.zeros(8), np.zeros(8)),
    ]
    block = blocks_of("speaker", scorer)()
    block.prepared(range(2), utterances.__getitem__)
    found = -costs_in_order(utterances[1], block.rescore(utterances[1]).lattice)
    joint = list_scores(scorer, np.vstack([other, features]), [[*its_best, *a] for a in alignments])
    assert found - found[0] == pytest.approx(joint - joint[0], abs=0.02)


def test_each_pass_of_a_shared_transform_starts_from_the_last():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3, 3)
    scorer = method(model, prior := random_prior(rng, model, spread=0.5), supervision="lattice")
    features, alignments = a_list(rng, model)
    utterance = utterance_of_list(features + 0.5, alignments, np.zeros(8), np.zeros(8))
    beliefs, means = (), []
    for passes in (1, 2, 3):
        beliefs = (prior.distribution.given(scorer.expect(utterance, beliefs)[0]),)
        means.append(beliefs[0].mean)
        found = scorer.pooled(lambda own: scorer.expect(utterance, own), passes)
        assert found.beliefs[0].mean == pytest.approx(means[-1])
    assert np.abs(means[2] - means[0]).max() > 0.05


@pytest.mark.parametrize("passes", [1, 3])
def test_a_speaker_block_of_one_utterance_is_that_utterance_alone(passes):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3, 3)
    scorer = method(model, random_prior(rng, model, spread=0.5), lattice_passes=passes)
    features, alignments = a_list(rng, model)
    utterance = utterance_of_list(features + 0.5, alignments, np.zeros(8), np.zeros(8))
    block, _ = blocks_of("speaker", scorer)().prepared(["a"], lambda _: utterance)
    ours, alone = (costs_in_order(utterance, x.rescore(utterance).lattice) for x in (block, scorer))
    assert ours == pytest.approx(alone, abs=0.05)


def test_two_streams_score_their_weighted_sum():
    rng = np.random.default_rng(0)
    model = tiny_model(rng)
    priors = random_prior(rng, model, transform="fmllr"), random_prior(rng, model, 1)
    features, alignments = a_list(rng, model)
    streams = [Stream(model, prior, w) for prior, w in zip(priors, (0.7, 0.3), strict=True)]
    both = new_method(streams, RescoreOptions(**PAPERS, realign=False))
    a, b = (list_scores(method(model, p, realign=False), features, alignments) for p in priors)
    assert list_scores(both, features, alignments) == pytest.approx(0.7 * a + 0.3 * b, abs=0.01)


def test_the_frame_independent_score_is_the_exact_evidence_frame_by_frame():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 1, 2)  # With one row, z ties nothing together.
    prior, alignment = random_prior(rng, model, 1, 2), random_alignment(rng, model, [2], 2)
    features = sample_features(rng, model, alignment)
    found = list_scores(method(model, prior, method="fi", realign=False), features, [alignment])
    family, grid = Stream(model, prior).family, np.linspace(-2, 2, 41)
    points, total = np.array([[1 + a, b] for a in grid for b in grid]), np.zeros(2)
    for point in points:
        W = np.array([[point], prior.distribution.mean[1]])
        pairs = zip(prior.distribution.log_weights, prior.distribution.components, strict=True)
        density = 0.0
        for log_weight, c in pairs:
            gap, spread = point - c.mean[0, 0], 2 * np.pi * c.row_covariance[0, 0]
            exponent = log_weight - np.pi * gap @ np.linalg.solve(spread, gap)
            density += np.exp(exponent) / np.sqrt(np.linalg.det(spread))
        likes = pdf_loglikes(family.adapt(W), features)[[0, 1], model.transitions.pdf[alignment]]
        total += density * np.exp(likes) * 0.1**2
    assert found[0] == pytest.approx(np.log(total).sum(), abs=2e-3)


def test_a_prior_for_another_model_is_refused():
    rng = np.random.default_rng(0)
    prior = replace(random_prior(rng, tiny_model(rng)), name="exp/a/mllr.prior")
    with pytest.raises(InputError, match=r"exp/a/mllr\.prior was trained for another model"):
        Stream(tiny_model(rng), prior)
