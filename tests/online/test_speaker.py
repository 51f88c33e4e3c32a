import numpy as np
import pytest

from kaldi_bayes.inference.lists import costs_in_order
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.online.speaker import Speaker, SpeakerModel
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.decoding import SpeakerModelOptions
from tests.factories import SILENCE, random_prior
from tests.online.speech import MODEL, speak, transcribed


def speaker_model(transform="mllr", **options):
    prior = random_prior(np.random.default_rng(1), MODEL, 1, transform=transform, num_classes=1)
    method = new_method([Stream(MODEL, prior)], RescoreOptions())
    return SpeakerModel(method, SpeakerModelOptions(**{"rate_power": 0, **options}), (SILENCE,))


def observed(model, *folds):
    speaker = Speaker(model, ())
    for fold, utterances in enumerate(folds):
        for utterance in utterances:
            speaker.observe(fold, utterance)
    return speaker


def costs(speaker, fold, utterance):
    return costs_in_order(utterance, speaker.rescorer(fold)(utterance))


@pytest.mark.parametrize("transform", ["mllr", "fmllr"])
def test_a_speaker_with_one_utterance_is_rescored_from_the_prior(transform):
    model, (utterance,) = speaker_model(transform), speak(np.random.default_rng(0), 1)
    speaker = observed(model, [utterance])
    wanted = model.method.rescore(utterance, start=speaker.posteriors).lattice
    assert costs(speaker, 0, utterance) == pytest.approx(costs_in_order(utterance, wanted))


def test_a_fold_is_scored_with_what_the_other_folds_say_and_nothing_of_its_own():
    rng, model = np.random.default_rng(0), speaker_model()
    (utterance, *usual), odd = speak(rng, 7), speak(rng, 6, bias=-1)
    alone = costs(observed(model, [utterance], usual), 0, utterance)
    beside_odd = costs(observed(model, [utterance, *odd], usual), 0, utterance)
    taught_by_odd = costs(observed(model, [utterance], usual, odd), 0, utterance)
    assert beside_odd == pytest.approx(alone, abs=0.01)
    assert np.abs(taught_by_odd - alone).max() > 1


@pytest.mark.parametrize("transform", ["mllr", "fmllr"])
def test_the_tree_learns_what_no_single_transform_can(transform):
    rng = np.random.default_rng(0)
    utterances = [transcribed(each) for each in speak(rng, 60)]
    accent = rng.normal(size=(MODEL.gaussians.num_pdfs, 2))
    for each in utterances:
        each.features[:] += accent[MODEL.transitions.pdf[each.lattice.tids]]

    def cost(tree_weight):
        model = speaker_model(transform, tree_weight=tree_weight)
        speaker = observed(model, utterances[:10], utterances[10:])
        return np.mean([costs(speaker, 0, each)[0] / 40 for each in utterances[:10]])

    assert cost(1) < cost(0) - 0.1  # nats a frame


@pytest.mark.parametrize("transform", ["mllr", "fmllr"])
def test_the_transform_for_kaldi_takes_the_speakers_bias_out(transform):
    model = speaker_model(transform)
    utterances = [transcribed(each) for each in speak(np.random.default_rng(0), 150, bias=0.4)]
    speaker = Speaker(model, model.pooled(utterances, 5))
    for utterance in utterances:
        speaker.observe(0, utterance)
    assert speaker.fmllr() == pytest.approx(np.array([[1, 0, -0.4], [0, 1, -0.4]]), abs=0.06)


def test_a_speakers_shifts_are_added_after_a_transform_of_the_means():
    rng, (stream,) = np.random.default_rng(0), speaker_model().method.streams
    g, transform = MODEL.gaussians, rng.normal(size=(1, 2, 3))
    shifts = rng.normal(size=g.means.shape)
    family = Stream(MODEL, stream.prior, own=g.with_means(g.means + shifts)).family
    wanted = g.means @ transform[0, :, :2].T + transform[0, :, 2] + shifts
    assert family.adapt(transform).means == pytest.approx(wanted, abs=1e-5)
    assert family.means32(transform, np.arange(len(g))) == pytest.approx(wanted, abs=1e-5)
