"""What every kind of state promises."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.inference.lists import aligned
from tests.online import speech
from tests.online.speech import CAUSAL_STATES, costs, speak, transcribed

every_state = pytest.mark.parametrize("new", CAUSAL_STATES.values(), ids=CAUSAL_STATES)
SPEECH = speak(np.random.default_rng(2), 6)


@every_state
def test_a_later_utterance_changes_later_results_and_no_earlier_one(new):
    other = [*SPEECH[:3], *speak(np.random.default_rng(3), 1, -1.0), *SPEECH[4:]]
    ours, theirs = costs(new(), SPEECH), costs(new(), other)
    assert np.array_equal(ours[:3], theirs[:3])
    assert np.abs(ours[4:] - theirs[4:]).min() > 1e-4


@every_state
@pytest.mark.parametrize("stop", [0, 3])
def test_stopping_loading_and_going_on_is_never_stopping(new, stop, tmp_path):
    whole, first, second = new(), new(), new()
    costs(first, SPEECH[:stop])
    first.save(tmp_path / "state")
    second.load(tmp_path / "state")
    assert np.array_equal(costs(second, SPEECH[stop:]), costs(whole, SPEECH)[stop:])
    whole.save(tmp_path / "whole")
    second.save(tmp_path / "second")
    assert (tmp_path / "whole").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.parametrize("name", sorted(CAUSAL_STATES.keys() - {"ml", "ml fmllr"}))
def test_enrolment_makes_the_speakers_other_speech_likelier(name):
    """ML is left out: with no history it fits the very utterance that it scores."""
    rng, state = np.random.default_rng(4), CAUSAL_STATES[name]()
    held_out = [transcribed(u) for u in speak(rng, 3, 1.0)]

    def cost():
        return sum(state.score(u).lattice.acoustic_cost.sum() for u in held_out)

    before = cost()
    assert cost() == before
    for utterance in speak(rng, 8, 1.0):
        state.learn(transcribed(utterance))
    assert cost() < before - 1


@pytest.mark.parametrize("name", ["vb", "fmllr", "quasi-bayes", "full mllr", "bayes"])
def test_a_state_does_not_grow(name, tmp_path):
    state, sizes = CAUSAL_STATES[name](), []
    for _ in range(2):
        costs(state, SPEECH)
        state.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    "new",
    [
        lambda rho: speech.incremental(speech.bound(form={"spread": 1.0}), forgetting=rho),
        lambda rho: speech.quasi_bayes(1.0, rho, update_flags="m"),
        lambda rho: speech.quasi_bayes(forgetting=rho, update_flags="m", forget_prior=True),
        lambda rho: speech.macroscopic("bayes", u0=1e6, forgetting=rho),
    ],
)
def test_forgetting_tracks_a_change_of_speaker(new, tmp_path):
    rng, errors = np.random.default_rng(5), []
    both = [*speak(rng, 20, -1.0), *speak(rng, 12, 1.0)]
    for state in (new(1.0), new(0.7)):
        for utterance in both:
            state.learn(transcribed(utterance))
        state.export(tmp_path / "final.mdl")
        moved = speech.MODEL.load(tmp_path / "final.mdl").gaussians.means
        errors.append(abs((moved - speech.MODEL.gaussians.means).mean() - 1.0))
    assert errors[0] > 0.9 and errors[1] < 0.5


@every_state
def test_an_unusable_utterance_leaves_the_state_as_it_was(new):
    state, features = new(), SPEECH[0].features
    with pytest.raises(UtteranceError):
        state.learn(aligned(features[1:], transcribed(SPEECH[0]).lattice.tids))
    assert np.array_equal(costs(state, SPEECH[:2]), costs(new(), SPEECH[:2]))


def test_a_state_of_another_method_is_refused_by_name(tmp_path):
    speech.quasi_bayes().save(tmp_path / "state")
    with pytest.raises(InputError, match="state was saved with another method: quasi-bayes"):
        speech.incremental().load(tmp_path / "state")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("known/sums", lambda array: array[1:]),
        ("step/counts", lambda array: array * np.nan),
        ("kept/0/dst", lambda array: array + 50),
        ("kept/0/tids", lambda array: array + 500),
    ],
)
def test_a_corrupt_state_is_refused(name, damage, tmp_path):
    state, path = speech.quasi_bayes(step=2, num_iters=2), tmp_path / "state"
    costs(state, SPEECH[:3])
    state.save(path)
    version, meta, arrays = io.load_arrays(path, "speaker state", 3)
    io.save_arrays(path, "speaker state", version, meta, arrays | {name: damage(arrays[name])})
    with pytest.raises(InputError, match="this state is corrupt"):
        state.load(path)


SAMPLES = {
    "strategy_2_v1": lambda: CAUSAL_STATES["strategy 2"](rate_power=0),  # It kept no rate.
    "quasi-bayes_in_steps_v1": CAUSAL_STATES["quasi-bayes in steps"],
    "full_mllr_v1": CAUSAL_STATES["full mllr"],
    "bayes_v1": CAUSAL_STATES["bayes"],
    "vb_v2": CAUSAL_STATES["vb"],
}


def from_sample(state, name):
    state.load(Path(__file__).with_name("samples") / f"{name}.state")
    return state


@pytest.mark.parametrize(("name", "new"), SAMPLES.items(), ids=SAMPLES)
def test_the_samples_of_every_format_version_still_load(name, new):
    """Each was saved after the first three utterances."""
    expected = costs(new(), SPEECH)[3:]
    np.testing.assert_allclose(costs(from_sample(new(), name), SPEECH[3:]), expected, atol=0.05)


def test_a_state_of_version_1_learns_the_rate_of_speech_from_where_it_stopped():
    plain, weighted = (
        costs(from_sample(CAUSAL_STATES["strategy 2"](rate_power=p), "strategy_2_v1"), SPEECH[3:])
        for p in (0, 1.5)
    )
    assert np.array_equal(weighted[0], plain[0])
    assert np.abs(weighted[1:] - plain[1:]).max(1).min() > 0.1
