"""Noise and rooms are found in synthetic speech, and the model follows the audio that has them."""

import gc
import pickle
import weakref
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from kaldi_bayes.acoustics.compensation import Compensator
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.io.feature_steps import Cmvn
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import SpeakerModel
from tests.acoustics.voices import (
    MFCC,
    PIPELINES,
    RATE,
    conditions,
    features,
    in_noise,
    in_room,
    moments,
    trained,
    utterance,
)
from tests.conftest import TOY

kinds = pytest.mark.parametrize("kind", PIPELINES)
NEW = range(30, 34)  # Utterances that the models were not trained on.


def heard(kind, change, seeds=NEW):
    return conditions(trained(kind)[0], features(kind, [change(utterance(n)) for n in seeds]))


def misfits(gaussians, labels, frames):
    """Return the mean squared errors of the means, in deviations, and of the log variances."""
    (means, variances), shares = moments(labels, frames), np.exp(gaussians.log_weights)
    errors = (gaussians.means - means) ** 2 / variances, np.log(variances * gaussians.inv_vars) ** 2
    return np.array([shares @ each.mean(1) for each in errors])


def compared(kind, change):
    """Return the misfits of a model to its own frames after a change, and before compensation."""
    listener, gaussians, labels = trained(kind)
    recorded = features(kind, [change(utterance(seed)) for seed in range(24)])
    environment = max(conditions(listener, recorded), key=lambda c: len(c.keys)).environment
    found = Compensator(listener.spectra, gaussians).under(environment.distortion)
    frames = np.concatenate([environment.features(each) for each in recorded])
    return misfits(found, labels, frames), misfits(gaussians, labels, np.concatenate(recorded))


@kinds
@pytest.mark.parametrize("ratio", [0, 20])
def test_compensated_gaussians_are_those_of_audio_that_has_the_noise_added(kind, ratio):
    after, before = compared(kind, partial(in_noise, ratio=ratio))
    assert after[0] < 0.08 and before[0] > 1.5
    assert after[1] < 0.45 * before[1]


@kinds
def test_their_means_are_near_those_of_audio_in_a_room(kind):
    after, before = compared(kind, partial(in_room, decay=0.5))
    assert (after < [0.3, 1] * before).all()


def test_the_new_axes_take_out_correlations_and_can_be_undone():
    listener, _, labels = trained("delta")
    recorded = features("delta", [in_noise(utterance(seed), 10) for seed in range(24)])
    environment = conditions(listener, recorded)[0].environment
    plain = replace(environment, distortion=replace(environment.distortion, axes=np.eye(39)))

    def correlation(own):
        frames = np.concatenate([own.features(each) for each in recorded])
        errors = frames - moments(labels, frames)[0][labels]
        return np.square(np.corrcoef(errors.T) - np.eye(39)).sum()

    assert correlation(environment) < 0.6 * correlation(plain)
    raws = [own.raw(own.features(recorded[0])) for own in (environment, plain)]
    np.testing.assert_allclose(*raws, atol=0.01)


@kinds
def test_a_spectrum_comes_back_from_the_features(kind):
    spectra, own = trained(kind)[0].spectra, features(kind, [utterance(30)])[0]
    change = np.random.default_rng(0).normal(size=(len(own), 13)).cumsum(0) / 5
    found = spectra.cepstra(spectra.changed(own, change)) - spectra.cepstra(own)
    np.testing.assert_allclose(found[10:-10], change[10:-10], atol=0.05)


@kinds
def test_the_ratio_follows_the_noise_even_in_one_utterance(kind):
    found = [heard(kind, partial(in_noise, ratio=ratio), [30])[0] for ratio in (0, 10, 20)]
    assert all(each.environment and each.decay is None for each in found)
    ratios = [each.ratio for each in found]
    assert ratios == pytest.approx([0, 10, 20], abs=5)
    assert np.diff(ratios) == pytest.approx([10, 10], abs=1.5)


@kinds
@pytest.mark.parametrize("decay", [0.3, 0.5, 0.8])
def test_the_decay_of_a_room_is_found(kind, decay):
    for each in heard(kind, partial(in_room, decay=decay)):
        assert each.environment and each.decay == pytest.approx(decay, rel=0.25)


def test_utterances_in_different_noises_are_kept_apart():
    own = [utterance(30), in_noise(utterance(31), 5), utterance(32), in_noise(utterance(33), 20)]
    found = conditions(trained("lda")[0], features("lda", own))
    assert [(each.keys, bool(each.environment)) for each in found] == [
        (["0", "2"], False),
        (["3"], True),
        (["1"], True),
    ]


def test_so_are_clean_ones_and_those_in_a_faint_noise():
    own = [utterance(32), utterance(33), *(in_noise(utterance(seed), 36) for seed in (34, 35, 36))]
    found = conditions(trained("lda")[0], features("lda", own))
    assert [each.keys for each in found] == [["0", "1"], ["2", "3", "4"]]


def test_a_noise_that_comes_and_goes_is_held_steady():
    def bursts(samples):
        is_on = np.arange(len(samples)) // (RATE // 2) % 2
        return samples + (in_noise(samples, 10) - samples) * (0.1 + 0.9 * is_on)

    listener, gaussians, labels = trained("delta")
    recorded = features("delta", [bursts(utterance(seed)) for seed in range(24)])
    environment = max(conditions(listener, recorded), key=lambda c: len(c.keys)).environment
    in_pause = labels == gaussians.means[:, 0].argmin()
    before = np.concatenate([listener.spectra.raw(each) for each in recorded])
    after = np.concatenate([environment.raw(environment.features(each)) for each in recorded])
    assert after[in_pause, 0].std() < 0.6 * before[in_pause, 0].std()


@kinds
def test_clean_speech_is_left_as_it_is(kind):
    assert [each.environment for each in heard(kind, np.asarray, range(32, 37))] == [None]
    alone = [heard(kind, np.asarray, [seed])[0] for seed in range(30, 50)]
    assert all(each.ratio > 35 and each.decay is None for each in alone)
    assert sum(bool(each.environment) for each in alone) <= 3  # These get a very faint noise.


@pytest.mark.parametrize("change", [partial(in_noise, ratio=10), partial(in_room, decay=0.5)])
def test_a_model_that_was_trained_there_is_left_as_it_is(change):
    own = features("lda", [change(utterance(seed)) for seed in NEW])
    assert all(each.environment for each in conditions(trained("lda")[0], own))
    assert not any(each.environment for each in conditions(trained("lda", change)[0], own))


def test_features_that_lead_to_no_spectrum_are_left_as_they_are():
    listener, gaussians, _ = trained("lda")
    own = features("lda", [in_noise(utterance(seed), 10) for seed in NEW])
    turned = np.linalg.qr(np.random.default_rng(0).normal(size=(gaussians.dim,) * 2))[0]
    scaled = FrontEnd.of(replace(PIPELINES["lda"], cmvn=Cmvn(norm_vars=True)), gaussians, MFCC)
    for found in (
        conditions(listener, [x @ turned for x in own]),
        conditions(Listener(scaled), own),
    ):
        assert [(len(each.keys), each.ratio, each.environment) for each in found] == [
            (4, None, None)
        ]


@pytest.mark.parametrize("frames", [1, 7, 60, 400])
@pytest.mark.parametrize("value", [0.0, 3.0, 1e9, np.nan, None])
def test_features_that_are_no_speech_harm_no_others(frames, value):
    listener, own = trained("lda")[0], features("lda", [in_noise(utterance(30), 10)])
    shape = frames, own[0].shape[1]
    odd = np.random.default_rng(0).normal(0, 5, shape) if value is None else np.full(shape, value)
    assert [each.keys for each in conditions(listener, [odd])] == [["0"]]
    found = {key: each for each in conditions(listener, [*own, odd]) for key in each.keys}
    noises = [
        each.environment.distortion.noise for each in (found["0"], *conditions(listener, own))
    ]
    np.testing.assert_allclose(*noises, atol=1.5)
    assert np.isfinite(found["0"].environment.features(own[0])).all()


def test_digital_silence_does_not_hide_the_noise():
    (found,) = heard("delta", lambda x: np.pad(in_noise(x, 10), RATE))
    assert found.environment and found.ratio == pytest.approx(10, abs=5)


def test_a_listener_can_be_sent_to_another_process_after_use():
    listener, own = trained("lda")[0], features("lda", [in_noise(utterance(30), 10)])
    (first,) = conditions(listener, own)
    assert conditions(pickle.loads(pickle.dumps(listener)), own)[0].ratio == first.ratio


def test_a_speakers_models_are_freed_without_the_garbage_collector():
    system, options = System(TOY / "exp/tri2"), RescoreOptions()
    found = heard("lda", partial(in_noise, ratio=10))[0].environment
    found = replace(found, compensator=lambda m: Compensator(found.spectra, m.gaussians))
    model = SpeakerModel(
        new_method(system.streams_for(options, False), options), SpeakerModelOptions()
    )
    gc.disable()
    try:
        reference = weakref.ref(model.stranger.within(found).model)
        assert reference() is None
    finally:
        gc.enable()
