import numpy as np

from kaldi_bayes.training.screening import fit_of, misfits
from tests.factories import SILENCE, random_alignment, sample_features, tiny_model

DIM = 20
MODEL = tiny_model(np.random.default_rng(0), DIM, 1)


def fit(seed, noise=0.0, pause=10):
    """Of a pause that the model explains, and then a second of speech with noise added."""
    rng = np.random.default_rng(seed)
    parts = ([SILENCE], pause), ([2, 3, 4, 2], 100)
    tids = np.concatenate([random_alignment(rng, MODEL, *part) for part in parts])
    features = sample_features(rng, MODEL, tids)
    features[pause:] += noise * rng.normal(size=(100, DIM))
    return fit_of(MODEL, features, tids)


def test_noisy_utterances_are_left_out_even_behind_a_long_pause():
    fits = {f"clean{seed}": fit(seed) for seed in range(4)} | {"paused": fit(4, pause=3000)}
    odd = {"noisy": fit(5, 1.5), "hidden": fit(6, 1.5, pause=3000), "wild": fit(7, 10)}
    assert np.abs(list(fits.values())).max() < 1
    causes = misfits(fits | odd, DIM)
    assert causes.keys() == odd.keys()
    assert "unlike any speech" in causes["wild"] and "its speaker's others" in causes["hidden"]


def test_a_speaker_who_is_noisy_throughout_is_kept():
    assert misfits({str(seed): fit(seed, 1.5) for seed in range(4)}, DIM) == {}
