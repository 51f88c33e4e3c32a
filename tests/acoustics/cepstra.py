"""The toy's cepstra, and a measure of how well a change to them is predicted."""

import numpy as np

from kaldi_bayes.io.audio_features import MfccOptions

MFCC = MfccOptions(use_energy=False)
PLAIN = np.linalg.inv(MFCC.matrix())  # from the toy's features to plain cepstra


def explained(found, truth):
    return 1 - np.sum((found - truth) ** 2) / np.sum(truth**2)
