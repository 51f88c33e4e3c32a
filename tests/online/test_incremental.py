import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

from kaldi_bayes import io
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import Unadapted, new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.speaker.utterance_term import UtteranceTerm
from kaldi_bayes.transforms.mixture import TransformMixture
from tests.factories import (
    dense_covariance,
    random_gaussian,
    random_prior,
    random_stats,
    tiny_model,
)
from tests.online.speech import MODEL, bound, costs, incremental, speak, transcribed

SPEECH = speak(np.random.default_rng(0), 4)
EXACT = {"realign": False, "tolerance": 0.0, "stats_weight": 1.0}
PAPER = {"utterance_variance": 0.0, "learn_from": "best", "hypothesis_weight": 1.0, "rate_power": 0}


def plain_method(name="vb", **form):
    """With one Gaussian a pdf and fixed alignments, no occupancy depends on the transform."""
    rng = np.random.default_rng(0)
    model = tiny_model(rng, gaussians_per_pdf=1)
    prior = random_prior(rng, model, spread=0.5, **form)
    options = ListOptions(method=name, min_count=0, acwt=1.0, **EXACT)
    return new_method([Stream(model, prior)], options)


def joined(utterances, choices):
    """One long utterance, with one hypothesis for each row of choices."""
    paths = [u.lattice.tids.reshape(3, -1) for u in utterances]
    rows = [np.concatenate([p[h] for p, h in zip(paths, row, strict=True)]) for row in choices]
    features = np.concatenate([u.features for u in utterances])
    return utterance_of_list(features, rows, np.zeros(len(rows)), np.zeros(len(rows)))


def costs_alone(method, utterance):
    return costs_in_order(utterance, method.rescore(utterance).lattice)


@pytest.mark.parametrize("form", [{}, {"transform": "fmllr"}])
@pytest.mark.parametrize("strategy", ["3", "2"])
def test_incremental_statistics_sum_to_the_batch_ones(form, strategy):
    method, speech = plain_method(**form), [transcribed(u) for u in SPEECH]
    state = incremental(method, strategy=strategy, **PAPER)
    for utterance in speech:
        state.rescore(utterance)
    (batch,), (total,) = (
        method.expect(joined(SPEECH, [[0] * 4])),
        state.histories[0].speaker.known.transforms,
    )
    for name in ("G", "k", "count"):
        np.testing.assert_allclose(getattr(total, name), getattr(batch, name), 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("vb", {}),
        ("vb", {"rank": 2, "components": 2}),
        ("map", {"rank": 1}),
        ("ml", {"num_classes": 1}),
    ],
)
def test_the_scores_of_a_history_add_up_to_the_score_of_all_its_speech(name, form):
    method = plain_method(name, **form)
    state, speech = incremental(method, **PAPER), [transcribed(u) for u in SPEECH]
    whole = costs_alone(method, joined(SPEECH, [[0] * 4]))
    assert costs(state, speech).sum() == pytest.approx(whole[0], abs=0.05)


def test_forgetting_weights_an_utterance_by_its_age():
    method = plain_method()
    state = incremental(method, **PAPER | {"forgetting": 0.5})
    for utterance in SPEECH[:3]:
        state.learn(transcribed(utterance))
    parts = [method.expect(transcribed(u))[0].k for u in SPEECH[:3]]
    expected = np.tensordot([0.25, 0.5, 1], parts, 1)
    np.testing.assert_allclose(
        state.histories[0].speaker.known.transforms[0].k, expected, atol=1e-6
    )


def test_strategy_2_aligns_its_history_again_and_strategy_3_does_not():
    speech, gaps = [transcribed(u) for u in speak(np.random.default_rng(1), 6, 1.5)], []
    for strategy in "23":
        state = incremental(bound(form={"spread": 1.0}), strategy=strategy, **PAPER)
        costs(state, speech)
        history = state.histories[0]
        settled = sum(history.of_alignment(u).transforms[0].k for u in speech)
        gaps.append(np.abs(history.speaker.known.transforms[0].k - settled).max())
    assert gaps[0] < gaps[1] / 2


def looked_ahead(state, utterances):
    for utterance in utterances:
        state.observe(utterance)
    state.end_pass()
    return costs(state, utterances)


def test_a_wide_beam_finds_the_best_joint_hypothesis_where_strategy_3_does_not():
    method, choices = plain_method(), list(itertools.product(range(3), repeat=3))
    greedy_misses = 0
    for seed in range(8):
        speech = speak(np.random.default_rng(seed), 3, 2.0, frames=12)
        joint = costs_alone(method, joined(speech, choices))
        best, state = (
            choices[joint.argmin()],
            incremental(method, strategy="1", num_histories=9, **PAPER),
        )
        assert tuple(looked_ahead(state, speech).argmin(1)) == best
        assert -state.histories[0].score == pytest.approx(joint.min(), abs=0.05)
        greedy_misses += tuple(costs(incremental(method, **PAPER), speech).argmin(1)) != best
    assert greedy_misses


def test_a_saved_beam_goes_on_as_if_it_had_never_stopped(tmp_path):
    whole, first, second = (incremental(strategy="1", forgetting=0.9) for _ in range(3))
    looked_ahead(first, SPEECH[:2])
    first.save(tmp_path / "state")
    second.load(tmp_path / "state")
    assert len(second.histories) == 4
    assert np.array_equal(looked_ahead(second, SPEECH[2:]), looked_ahead(whole, SPEECH)[2:])


def test_the_threshold_baseline_is_unadapted_until_it_has_enough_frames():
    method = bound("ml", min_count=70)
    plain = costs(blocks_of("utterance", Unadapted(MODEL, method.options))(), SPEECH)
    found = costs(incremental(method, strategy="threshold"), SPEECH)
    np.testing.assert_allclose(found[:2], plain[:2], atol=1e-3)
    assert np.abs(found[2:] - plain[2:]).min() > 0.01


def test_widening_a_prior_by_its_own_term_scales_its_whole_covariance():
    prior = TransformMixture.of(random_gaussian(np.random.default_rng(0), 2, 2, rank=3))
    found = UtteranceTerm(prior, 0.5).widened(prior).likeliest
    np.testing.assert_allclose(dense_covariance(found), 1.5 * dense_covariance(prior.likeliest))


@pytest.mark.parametrize("strategy", ["3", "2"])
def test_hypotheses_count_for_less_than_a_transcript(strategy):
    method, (first, second) = plain_method(), map(transcribed, SPEECH[:2])
    state = incremental(method, strategy=strategy, **PAPER | {"hypothesis_weight": 0.25})
    state.rescore(first)
    state.learn(second)
    expected = method.expect(first)[0].k / 4 + method.expect(second)[0].k
    np.testing.assert_allclose(
        state.histories[0].speaker.known.transforms[0].k, expected, atol=1e-5
    )


def test_the_utterance_term_gives_the_prediction_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    speaker, stats = random_gaussian(rng, 1, 2), [random_stats(rng, 1, 2) for _ in range(2)]
    term = UtteranceTerm(TransformMixture.of(speaker), 0.5)
    posterior = speaker.given(term.about_speaker(stats[0]) + term.about_speaker(stats[1]))
    found = term.widened(TransformMixture.of(posterior)).likeliest

    # Three utterances' transforms, as one vector, of which the first two are observed.
    covariance = np.kron(1 + 0.5 * np.eye(3), dense_covariance(speaker))
    G = block_diag(*stats[0].G[0], *stats[1].G[0], np.zeros((6, 6)))
    k = np.concatenate([*(each.k_at(speaker.mean).ravel() for each in stats), np.zeros(6)])
    covariance = np.linalg.inv(np.linalg.inv(covariance) + G)
    np.testing.assert_allclose(
        (found.mean - speaker.mean).ravel(), (covariance @ k)[12:], atol=1e-9
    )
    np.testing.assert_allclose(dense_covariance(found), covariance[12:, 12:], atol=1e-9)


def test_an_exported_fmllr_transform_undoes_the_speakers_shift(tmp_path):
    state = incremental(bound(form={"transform": "fmllr", "spread": 1.0}))
    for utterance in speak(np.random.default_rng(0), 30, 1.0):
        state.learn(transcribed(utterance))
    state.export(tmp_path / "mat")
    found = io.read_object(tmp_path / "mat", io.MATRIX)
    np.testing.assert_allclose(found, [[1, 0, -1], [0, 1, -1]], atol=0.2)
