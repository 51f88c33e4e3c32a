"""Synthetic training speakers for a tiny model."""

import numpy as np

from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.training.criteria import Example
from kaldi_bayes.transforms.algebra import identity_transform
from tests.factories import SILENCE, random_alignment, sample_features


def example(rng, model, transform=None, frames=16, rivals=4):
    """An utterance whose lattice has the reference first, and then some other phone strings."""
    strings = [[SILENCE, *rng.integers(2, 5, 2)] for _ in range(1 + rivals)]
    paths = np.array([random_alignment(rng, model, phones, frames) for phones in strings])
    lattice = NBest.of_alignments(
        paths, rng.uniform(0, 1, len(paths)), np.zeros(len(paths))
    ).lattice
    return Example(sample_features(rng, model, paths[0], transform), paths[0], lattice)


def speakers(rng, model, count=4, utterances=5, spread=0.3, frames=16):
    """Each speaker's transform, the same for two classes, and its utterances."""
    dim, made = model.gaussians.dim, []
    for _ in range(count):
        transform = identity_transform(1, dim)[0] + spread * rng.normal(size=(dim, dim + 1))
        examples = [example(rng, model, transform, frames) for _ in range(utterances)]
        made.append((np.stack([transform, transform]), examples))
    return made


def slope(function, point, direction, step=1e-2):
    """The derivative along a direction, by central differences."""
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
