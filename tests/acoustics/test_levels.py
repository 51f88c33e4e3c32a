"""Pauses, steady sound and music, on the toy's synthetic speech and model."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from scipy import ndimage

from kaldi_bayes.acoustics import levels, music
from kaldi_bayes.acoustics.levels import Levels, loud_frames, meter
from kaldi_bayes.acoustics.music import music_odds
from kaldi_bayes.experiment.system import System
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.io.feature_steps import cmvn_stats
from tests.acoustics.voices import MFCC, RATE, in_noise, in_room, notes, utterance
from tests.conftest import TOY

DIALOGUE = soundfile.read(TOY / "recordings/dialogue.flac", dtype="float32")[0]
TURNS = np.loadtxt(TOY / "recordings/dialogue.tsv", usecols=(0, 1), delimiter="\t")


@cache
def system():
    return System(TOY / "exp/tri3")


def cepstra(*parts):
    raw = FeatureExtractor(MFCC).extract(parts)[0]
    features = system().pipeline.apply(raw, cmvn_stats(raw))
    return features @ meter(system().front_end, system().si_model.gaussians)


@pytest.mark.parametrize("size", [1, 2, 30, 500])
@pytest.mark.parametrize("width", [1, 3, 7, 201])
def test_running_means_and_maxima_are_scipys(size, width):
    values = np.random.default_rng(size).normal(size=size).astype(np.float32)
    mean = ndimage.uniform_filter1d(values, width, mode="nearest")
    assert levels.running_mean(values, width) == pytest.approx(mean, abs=1e-5)
    most = ndimage.maximum_filter1d(values, width, mode="nearest")
    assert np.array_equal(levels._most(values, width), most)


@pytest.mark.parametrize("seed", range(20))
def test_cuts_cover_a_span_with_parts_of_the_wanted_sizes(seed):
    rng = np.random.default_rng(seed)
    found = Levels.of(rng.normal(size=(rng.integers(300, 9000), 4)) * (seed % 4 > 0))
    most, span = rng.integers(40, 800), (rng.integers(50), len(found))
    edges = found.cuts(span, most, most // 4, pause=rng.choice([0.2, np.inf]))
    assert (edges[0], edges[-1]) == span
    assert most // 4 <= np.diff(edges).min() and np.diff(edges).max() <= most


def test_the_cuts_lie_between_the_turns():
    found = Levels.of(cepstra(DIALOGUE))
    cuts = np.array(found.cuts((0, len(found)), 600, 150)[1:-1]) / 100
    assert len(cuts) == len(TURNS) - 1
    for cut, ((_, end), (start, _)) in zip(cuts, pairwise(TURNS), strict=True):
        assert end - 0.4 < cut < start + 0.2  # A turn has a little silence at each end.


@pytest.mark.parametrize("size", [0, 1e-4, 0.1])
def test_a_long_stretch_of_zeros_or_hiss_is_steady_and_a_short_one_is_not(size):
    hiss, speech = np.random.default_rng(0).normal(0, size, 9 * RATE), DIALOGUE[: 5 * RATE]
    found = Levels.of(cepstra(speech, hiss, speech, hiss[: 3 * RATE], speech))
    steady = np.flatnonzero(found.is_steady)
    assert 470 < steady[0] < 600 and 1300 < steady[-1] < 1420 and np.diff(steady).max() == 1
    assert not loud_frames([found])[0][520:1380].any()


def test_speech_in_noise_as_loud_as_itself_is_neither_steady_nor_music():
    own = cepstra(in_noise(DIALOGUE, 0))
    assert not Levels.of(own).is_steady.any() and music_odds(own).max() < 0


def test_a_phrase_that_is_said_over_and_over_is_no_music():
    assert music_odds(cepstra(np.tile(DIALOGUE[: 2 * RATE], 10))).max() < 0


def test_a_quiet_voice_has_loud_frames_and_a_faint_rustle_has_none():
    speech = np.concatenate([utterance(seed) for seed in range(4)])
    rustle = np.random.default_rng(0).normal(0, 1e-4, 8 * RATE) * np.repeat([1, 2] * 16, RATE // 4)
    parts = speech, speech[: 8 * RATE] / 100, rustle
    lengths = np.cumsum([len(each) // 80 for each in parts])
    whole = np.split(cepstra(*parts), lengths[:-1])
    shares = [each.mean() for each in loud_frames([*map(Levels.of, whole)])]
    assert shares[0] > 0.3 and shares[1] > 0.3 and shares[2] == 0


@pytest.mark.parametrize("seconds", [0.25, 0.5, 1.0])
def test_music_is_told_from_speech_in_a_room(seconds):
    odds = music_odds(cepstra(in_room(DIALOGUE, 0.4), notes(20, seconds)))
    assert odds[:2900].max() < 0 < odds[3900:].mean()


def test_the_cues_of_parts_whose_sizes_and_period_are_known():
    quick, syllabic, slow = np.random.default_rng(0).normal(size=(3, 800, 13))
    quick = 0.1 * (quick + np.tile(quick[:50], (16, 1))[::-1])
    syllabic *= np.where(np.arange(13) < 7, 0.25, 0.5)
    wanted = 0.5, 4, 0.5 / 0.02**0.5 / 0.25**0.35, 2 / 0.149**0.5, 0.5 / 0.25**0.7
    assert music._cues(quick, syllabic, 2 * slow) == pytest.approx(wanted, rel=0.1)
