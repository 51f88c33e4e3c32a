"""Regression classes to Kaldi's regression trees, and back."""

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.regression import RegressionClasses


def regression_tree(tree: RegressionClasses, gaussians: Gaussians) -> io.RegressionTree:
    """Return the classes as Kaldi's programs take them."""
    within = np.arange(len(gaussians)) - gaussians.offsets[gaussians.pdfs]
    pairs = np.stack([gaussians.pdfs, within], 1).astype(np.int32)
    members = tuple(pairs[tree.classes == c] for c in range(tree.num_classes))
    return io.RegressionTree(len(tree.parents), tree.parents.astype(np.int32), members)


def read_classes(name: str, model: AcousticModel) -> Ints:
    """Return each Gaussian's base class in a Kaldi regression tree."""
    members = io.read_object(name, io.REGRESSION_TREE).base_classes
    gaussians, pairs = model.gaussians, np.concatenate(members)
    order = np.lexsort(pairs.T[::-1])
    one = RegressionClasses(np.zeros(len(gaussians), np.int64), np.zeros(1, np.int64))
    if not np.array_equal(pairs[order], regression_tree(one, gaussians).base_classes[0]):
        raise InputError(f"{name} is not a regression tree for the Gaussians of {model.name}")
    return np.repeat(np.arange(len(members)), [len(each) for each in members])[order]
