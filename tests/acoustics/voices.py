"""Synthetic speech with silent pauses, and small models of it, for tests that need its audio."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import signal

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.hmm.clusters import averages, k_means
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc
from tests.conftest import TOY

RATE = 8000
MFCC = Mfcc(sample_frequency=RATE, use_energy=False)
PIPELINES = {"delta": io.FeaturePipeline(), "lda": io.FeaturePipeline.from_dir(TOY / "exp/tri2")}
# Each sound's resonances in Hz, and its level. The last is a pause.
_SOUNDS = [
    *(((f1, f2, 2700), 1.0) for f1, f2 in ((300, 2200), (700, 1200), (450, 900), (550, 1800))),
    ((250, 1100), 0.3),
    ((3300,), 0.15),
    ((2200, 3000), 0.1),
    ((1000,), 0.002),
]


@cache
def utterance(seed):
    """Return about five seconds of random sounds, each of which fades into the next."""
    rng, samples, at = np.random.default_rng(seed), np.zeros(6 * RATE), 0
    while at < 5 * RATE:
        resonances, level = _SOUNDS[min(rng.integers(len(_SOUNDS) + 1), len(_SOUNDS) - 1)]
        sound = rng.standard_normal(length := rng.integers(700, 2000))
        for each in resonances:
            angle = 2 * np.pi * each * rng.uniform(0.92, 1.08) / RATE
            sound = signal.lfilter([1], [1, -1.8 * np.cos(angle), 0.81], sound)
        sound *= 0.03 * level * rng.lognormal(0, 0.4) / sound.std()
        samples[at : at + length] += sound * signal.windows.tukey(length, 400 / length)
        at += length - 200
    return samples[:at]


def in_noise(samples, ratio, seed=0):
    """Add white noise, this many dB down."""
    noise = np.random.default_rng([seed, len(samples)]).standard_normal(len(samples))
    return samples + noise * samples.std() * 10 ** (-ratio / 20)


def in_room(samples, decay):
    """Add echoes that are as strong as the direct sound."""
    times = np.arange(1, RATE) / RATE
    echoes = np.random.default_rng(0).standard_normal(len(times)) * 10 ** (-3 * times / decay)
    return signal.fftconvolve(samples, [1, *echoes / np.linalg.norm(echoes)])[: len(samples)]


def features(kind, recordings):
    """Return the features of one speaker's recordings, which share their CMN."""
    raws = [FeatureExtractor(MFCC).extract([each])[0] for each in recordings]
    mean = np.concatenate(raws).mean(0)
    stats = np.array([[*mean, 1], [*mean**2 + 1, 0]])
    return [PIPELINES[kind].apply(each, stats) for each in raws]


def moments(labels, frames):
    means = averages(labels, frames.astype(np.float64))
    return means, averages(labels, (frames - means[labels]) ** 2)


@cache
def trained(kind, change=None):
    """Return a listener for a model of two minutes of speech, with its Gaussians and labels."""
    recordings = [(change or np.asarray)(utterance(seed)) for seed in range(24)]
    frames = np.concatenate(features(kind, recordings))
    labels = k_means(frames / np.sqrt(frames.std(0)), 40, 8)[0]
    (means, variances), counts = moments(labels, frames), np.bincount(labels)
    shares = np.log(counts / counts.sum())
    gaussians = Gaussians(np.array([0, len(counts)]), shares, means, 1 / variances)
    model = SimpleNamespace(gaussians=gaussians, fingerprint="")
    return Listener(FrontEnd.of(PIPELINES[kind], gaussians, MFCC), model), gaussians, labels


def conditions(listener, utterances):
    named = {str(number): each for number, each in enumerate(utterances)}
    return listener.conditions("the speaker", list(named), named.__getitem__)


def notes(seconds, each=0.5):
    """Return music: chords of three notes that fade."""
    rng, times = np.random.default_rng(0), np.arange(int(each * RATE)) / RATE
    pitches = 220 * 2 ** (rng.integers(0, 24, (int(seconds / each), 3, 1, 1)) / 12)
    orders = np.arange(1, 5)[:, None]
    chords = (np.sin(2 * np.pi * own * orders * times) / orders for own in pitches)
    return np.concatenate([0.02 * own.sum((0, 1)) * np.exp(-3 * times) for own in chords])
