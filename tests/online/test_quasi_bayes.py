import numpy as np
import pytest

from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.online.counts import expect
from kaldi_bayes.settings.online import OnlineOptions
from tests.factories import pdf_loglikes
from tests.online.speech import MODEL, quasi_bayes, speak, transcribed

SPEECH = [transcribed(u) for u in speak(np.random.default_rng(0), 5, frames=200)]
FIXED = OnlineOptions(alignment="fixed")


def learnt(state, utterances=SPEECH):
    for utterance in utterances:
        state.learn(utterance)
    state.end_step()
    return state


def normalised(values, rows):
    return values / np.bincount(rows, values)[rows]


def test_the_model_follows_the_papers_recursion_with_forgetting_and_refreshing():
    g, tables, rho, epsilon = MODEL.gaussians, MODEL.transitions, 0.8, 0.3
    state, rows = quasi_bayes(5.0, rho, forget_prior=True), tables.state[1:]
    tau, mu, alpha, beta = 5.0, g.means, 0.5 + 2.5, 2.5 / g.inv_vars
    nu = 1 + 10 * np.exp(g.log_weights)
    eta = 1 + 5 * np.bincount(rows)[rows] * np.exp(tables.log_prob[1:])
    for number, utterance in enumerate(SPEECH):
        if number == 3:  # Eqs. 46 to 48, 63 and 64.
            state.refresh(epsilon)
            eta, nu, tau = 1 + epsilon * (eta - 1), 1 + epsilon * (nu - 1), epsilon * tau
            alpha, beta = 0.5 + epsilon * (alpha - 0.5), epsilon * beta
        stats = expect(state.model, utterance, FIXED)
        state.learn(utterance)
        c = stats.counts[:, None]
        x = stats.sums / c
        S = stats.squares - c * x**2
        eta, nu = rho * (eta - 1) + 1 + stats.transitions[1:], rho * (nu - 1) + 1 + stats.counts
        beta = rho * beta + S / 2 + rho * tau * c / (2 * (rho * tau + c)) * (x - mu) ** 2
        mu, tau = (rho * tau * mu + c * x) / (rho * tau + c), rho * tau + c
        alpha = rho * (alpha - 0.5) + 0.5 + c / 2
    found, moves = state.model.gaussians, np.exp(state.model.transitions.log_prob[1:])
    np.testing.assert_allclose(found.means, mu, atol=1e-8)
    np.testing.assert_allclose(found.inv_vars, (2 * alpha - 1) / (2 * beta), rtol=1e-8)
    np.testing.assert_allclose(np.exp(found.log_weights), normalised(nu - 1, g.pdfs), rtol=1e-6)
    np.testing.assert_allclose(moves, normalised(eta - 1, rows), atol=0.004)  # Floors aside.


def test_a_prior_of_no_strength_gives_ml():
    stats = expect(MODEL, SPEECH[0], FIXED) + expect(MODEL, SPEECH[1], FIXED)
    found = learnt(quasi_bayes(0.0, step=0), SPEECH[:2]).model.gaussians
    means = stats.sums / stats.counts[:, None]
    np.testing.assert_allclose(found.means, means)
    np.testing.assert_allclose(1 / found.inv_vars, stats.squares / stats.counts[:, None] - means**2)


def test_incremental_ml_keeps_what_no_frame_has_reached():
    first = SPEECH[0].lattice.tids
    silence = MODEL.transitions.pdf[first] < 3
    only = aligned(SPEECH[0].features[silence], first[silence])
    found = learnt(quasi_bayes(0.0, 0.5, forget_prior=True), [only] * 60).model.gaussians
    assert np.array_equal(found.means[6:], MODEL.gaussians.means[6:])
    np.testing.assert_allclose(found.log_weights[6:], MODEL.gaussians.log_weights[6:], atol=1e-6)
    assert np.abs(found.means[:6] - MODEL.gaussians.means[:6]).min() > 0


def test_each_iteration_of_batch_ml_raises_the_likelihood():
    def loglike(iterations):
        model = learnt(quasi_bayes(0.0, step=0, num_iters=iterations)).model
        pdfs = [MODEL.transitions.pdf[u.lattice.tids] for u in SPEECH]
        tables = [pdf_loglikes(model.gaussians, u.features) for u in SPEECH]
        return sum(t[np.arange(len(p)), p].sum() for t, p in zip(tables, pdfs, strict=True))

    assert loglike(1) < loglike(2) < loglike(3)


@pytest.mark.parametrize("flag", "mvwt")
def test_a_flag_changes_only_its_own_parameters(flag):
    def parts(model):
        g = model.gaussians
        return {"m": g.means, "v": g.inv_vars, "w": g.log_weights, "t": model.transitions.log_prob}

    after = parts(learnt(quasi_bayes(update_flags=flag)).model)
    assert [n for n, before in parts(MODEL).items() if not np.array_equal(before, after[n])] == [
        flag
    ]


def test_adapted_transitions_change_a_hypothesis_by_their_log_ratio():
    state, utterance = quasi_bayes(update_flags="t"), SPEECH[0]
    before = state.score(utterance).lattice.acoustic_cost.sum()
    gains = learnt(state).model.transitions.log_prob - MODEL.transitions.log_prob
    after = state.score(utterance).lattice.acoustic_cost.sum()
    assert before - after == pytest.approx(gains[utterance.lattice.tids].sum()) and after < before


def test_a_refresh_of_0_returns_to_the_initial_model_when_the_speaker_changes():
    state = quasi_bayes(refresh=0.0)
    state.turn_to("a")
    learnt(state).turn_to("a")
    assert not np.allclose(state.model.gaussians.means, MODEL.gaussians.means)
    state.turn_to("b")
    assert np.array_equal(state.model.gaussians.means, MODEL.gaussians.means)
