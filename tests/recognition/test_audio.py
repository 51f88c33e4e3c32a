"""What is done to audio before the search and after it. The search is a stand-in."""

from types import SimpleNamespace

import numpy as np
import pytest

from kaldi_bayes.alignment.timing import Alignment, Segment
from kaldi_bayes.io import FeaturePipeline
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc
from kaldi_bayes.io.feature_steps import Deltas
from kaldi_bayes.recognition.audio import AudioAligner, AudioFeatures, Clip

RATE, START = 8000, 10.0
EXTRACTOR, CMN = FeatureExtractor(Mfcc(RATE)), FeaturePipeline(context=Deltas(0))


def normalised(features, blank):
    return AudioFeatures(EXTRACTOR, CMN).normalised({"a": (features, blank)})["a"]


def speech(rng):
    """Raw features whose level rises and falls, with one pause."""
    features = rng.normal(size=(2000, 13))
    features[:, 0] += 20 + 5 * np.sin(np.arange(2000) / 5)
    features[700:720, 0] = 5
    return features


def test_a_long_hum_hardly_moves_the_speakers_mean():
    rng = np.random.default_rng(0)
    features = np.concatenate([speech(rng), rng.normal(10, 0.1, (4000, 13))])
    assert np.abs(normalised(features, np.zeros(6000, bool))[:2000].mean(0)).max() < 0.6


def test_digital_silence_becomes_the_speakers_own_pause_and_is_not_in_the_mean():
    features = np.concatenate([speech(np.random.default_rng(0)), np.full((50, 13), -100.0)])
    found = normalised(features, np.arange(2050) >= 2000)
    assert found[:2000].mean(0) == pytest.approx(0, abs=1e-3)
    assert found[2000:, 0] == pytest.approx(found[700, 0])


def aligned(bursts, find):
    """Align four seconds of faint noise, with bursts given by start, end and gain."""
    samples = 1e-3 * np.random.default_rng(0).normal(size=4 * RATE).astype(np.float32)
    for start, end, gain in bursts:
        samples[round(start * RATE) : round(end * RATE)] *= gain

    def align(features, _tokens, clock, **_options):
        return {"a": find(features["a"], clock("a"))}, {}, None

    aligner = AudioAligner(SimpleNamespace(align=align), AudioFeatures(EXTRACTOR, CMN))
    return aligner.align({"a": Clip([], [samples], RATE, START, START + 4)}, exact=False)[0]["a"]


def test_the_frames_that_hear_a_sound_are_centred_on_it_in_the_recording():
    def loud_frames(features, clock):
        loud = np.flatnonzero(features[:, 0] > features[0, 0] + 2)
        edges = np.array([0, loud[0], loud[-1] + 1, len(features)])
        return Alignment(None, [Segment("burst", *clock.seconds(edges)[1:3])], [])

    (word,) = aligned([(1, 2.005, 100)], loud_frames).words
    assert (word.start + word.end) / 2 == pytest.approx(START + 1.5025, abs=0.002)


def test_a_gap_is_untranscribed_speech_only_if_it_is_loud_for_longer_than_a_click():
    names = "word", "soft speech", "murmur", "click"
    word, *gaps = (Segment(name, START + i, START + i + 0.9) for i, name in enumerate(names))
    bursts = (0.2, 0.7, 100), (1.2, 1.7, 10), (2.2, 2.7, 2), (3.2, 3.23, 100)
    found = aligned(bursts, lambda *_: Alignment(None, [word], [], untranscribed=gaps))
    assert [gap.label for gap in found.untranscribed] == ["soft speech"]
