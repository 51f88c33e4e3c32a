import numpy as np
import pytest

from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.speaker.speaking_rate import SpeakingRate
from tests.online.speech import MODEL, bound, costs, incremental, speak, transcribed

TABLES = MODEL.transitions
LOOPS = np.flatnonzero(TABLES.is_self_loop)


def visits(rng, rate, count=20000):
    """Visits to the states in turn, each of which is left `rate` times as readily as usual."""
    loops = np.resize(LOOPS, count)
    return np.repeat(loops, rng.geometric(rate * (1 - TABLES.probability[loops])))


@pytest.mark.parametrize("rate", [0.8, 1.0, 1.1])
def test_the_rate_of_sampled_durations_is_recovered(rate):
    found = SpeakingRate.of(TABLES, visits(np.random.default_rng(0), rate))
    assert found.mean == pytest.approx(rate, abs=0.02)


def test_a_long_pause_is_not_slow_speech():
    speech = visits(np.random.default_rng(0), 1.0, 200)
    paused = np.concatenate([speech, np.full(10000, speech[-1])])
    rates = [SpeakingRate.of(TABLES, each).mean for each in (speech, paused)]
    assert rates[1] == pytest.approx(rates[0], abs=0.03)


@pytest.mark.parametrize("supervision", ["nbest", "lattice"])
def test_a_slower_history_narrows_the_gaps_between_hypotheses_and_keeps_the_best(supervision):
    rng, shares = np.random.default_rng(0), []
    speech = speak(rng, 1)
    for frames in (16, 24, 60):
        history = [transcribed(u) for u in speak(rng, 3, frames=frames)]
        found = []
        for power in (0, 1):
            state = incremental(bound(supervision=supervision), rate_power=power)
            for utterance in history:
                state.learn(utterance)
            rate = state.histories[0].speaker.known.rate.mean
            found.append(np.sort(costs(state, speech)[0]))
        plain, weighted = found
        shares.append(np.clip(rate, 0.5, 2))
        np.testing.assert_allclose(weighted, plain[0] + shares[-1] * (plain - plain[0]))
    assert shares[0] > shares[1] > shares[2]


@pytest.mark.parametrize(("power", "share"), [(0.5, 0.9), (2, 0.6561), (10, 0.5)])
def test_gaps_shrink_by_the_rate_to_its_power_about_the_best_path_at_the_given_scale(power, share):
    graph, acoustic = np.array([0.0, 3, 9]), np.array([110.0, 100, 130])
    lattice = NBest.of_alignments(np.ones((3, 5)), graph, acoustic).lattice
    weighted = SpeakingRate(81e6, 100e6).weighted(lattice, power, acwt=0.1)
    assert weighted.acoustic_cost[:3] == pytest.approx(110 + share * (acoustic - 110))


def test_the_first_utterance_and_the_baselines_are_not_weighted():
    speech = speak(np.random.default_rng(0), 3, frames=60)
    for method, alike in (("vb", 1), ("ml", 3)):
        plain, weighted = (costs(incremental(bound(method), rate_power=p), speech) for p in (0, 2))
        assert (plain == weighted).all(1).tolist() == [True] * alike + [False] * (3 - alike)


def test_forgetting_tracks_a_change_of_rate():
    rng, rate = np.random.default_rng(0), SpeakingRate()
    for truth in [0.8] * 20 + [1.1] * 10:
        rate = rate * 0.6 + SpeakingRate.of(TABLES, visits(rng, truth, 500))
    assert rate.mean == pytest.approx(1.1, abs=0.05)
