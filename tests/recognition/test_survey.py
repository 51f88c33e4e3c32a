"""Layouts of the toy's synthetic speakers."""

import numpy as np
import pytest

from kaldi_bayes.acoustics.levels import Levels
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.io.feature_steps import cmvn_stats
from kaldi_bayes.recognition import survey
from kaldi_bayes.recognition.layout import Recorded
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.settings.decoding import SurveyOptions


def laid_out(stats=None):
    """Return each voice's speech, of two speakers with an unusable utterance, and the pipeline."""
    data, system = DataDir("data/test"), System("exp/tri3")
    raw = {utt: data.raw_features(utt) for utt in data.spk2utt["te00"] + data.spk2utt["te01"]}
    stats = cmvn_stats(np.concatenate([*raw.values()])) if stats is None else stats
    raw["bad"] = np.full((50, 13), np.nan)
    speech = Speech("label", [*raw], raw, lambda key: system.pipeline.apply(raw[key], stats))
    recorded = Recorded(raw.get, system.pipeline, lambda: stats)
    surveyor = survey.Surveyor(system, SurveyOptions())
    layout = surveyor.layout("label", speech.keys, speech.features, recorded)
    return [layout.speech(name, speech, recorded) for name in layout.voices], system.pipeline


def test_each_voice_is_normalised_as_its_true_speaker_is_and_no_utterance_is_lost(toy):
    voices, pipeline = laid_out()
    assert sorted(len(each.keys) for each in voices) == [6, 7]
    for voice in voices:
        key = voice.keys[0]
        assert voice.features(key) == pytest.approx(
            DataDir("data/test").features(key, pipeline), abs=0.02
        )


def test_kaldis_fake_statistics_still_turn_normalisation_off(toy):
    voices, pipeline = laid_out(fake := np.array([[0.0] * 13 + [1], [1.0] * 13 + [0]]))
    key = voices[1].keys[0]
    wanted = pipeline.apply(DataDir("data/test").raw_features(key), fake)
    assert np.array_equal(voices[1].features(key), wanted)


@pytest.mark.parametrize(("voice", "muted"), [(0, (1800, 3300)), (2, (1500, 3300))])
def test_a_known_voice_keeps_its_words_where_the_cues_of_music_spill_over_it(voice, muted):
    levels = Levels.of(np.random.default_rng(0).normal(size=(3300, 4)))
    odds = np.where(np.arange(3300) < 1500, -7.5, 7.5)
    utterance = survey._Utterance("all", levels, np.zeros(3300, bool), odds)
    utterance.is_loud = np.ones(3300, bool)
    turns = ((0, 1400), 0), ((1400, 1500), 3), ((1500, 1800), voice), ((1800, 3300), 1)
    utterance.voices = list(turns)
    assert survey._mute_music([utterance])
    assert np.flatnonzero(utterance.is_mute).tolist() == list(range(*muted))
