"""The filter `adapt-model`."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import MLLR_PRIOR, SI_PRIOR, System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.yu_gales.frame_independent import predictive_gaussians
from kaldi_bayes.settings.filters import AdaptModelOptions
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.regression import RegressionClasses, regression_tree

log = logging.getLogger(__name__)


def _read_prior(system: System, name: str, model: AcousticModel) -> Prior:
    prior = system.prior(name)
    prior.check_model(model)
    if prior.space.constrained:
        raise InputError(f"{prior.name} is a prior over fMLLR transforms, which change no model")
    return prior


def _read_transform(rspecifier: str, key: str | None) -> io.RegtreeMllr:
    if key is not None:
        for found, transform in io.read_table(rspecifier, io.REGTREE_MLLR):
            if found == key:
                return transform
        raise InputError(f"{rspecifier} has no entry for {key}")
    records = io.read_table(rspecifier, io.REGTREE_MLLR)
    if (first := next(records, None)) is None or next(records, None):
        raise InputError(f"{rspecifier} does not hold exactly one transform. Choose with --key.")
    return first[1]


def _read_classes(name: str, model: AcousticModel) -> Ints:
    """Return each Gaussian's base class in a Kaldi regression tree."""
    members = io.read_object(name, io.REGRESSION_TREE).base_classes
    gaussians, pairs = model.gaussians, np.concatenate(members)
    order = np.lexsort(pairs.T[::-1])
    one = RegressionClasses(np.zeros(len(gaussians), np.int64), np.zeros(1, np.int64))
    if not np.array_equal(pairs[order], regression_tree(one, gaussians).base_classes[0]):
        raise InputError(f"{name} is not a regression tree for the Gaussians of {model.name}")
    return np.repeat(np.arange(len(members)), [len(each) for each in members])[order]


def _transformed(model: AcousticModel, classes: Ints, mllr: io.RegtreeMllr, name: str) -> Gaussians:
    dim, count = model.gaussians.dim, int(classes.max()) + 1
    if mllr.xforms.shape[1] != dim or len(mllr.bclass2xforms) != count:
        raise InputError(
            f"{name} is for {len(mllr.bclass2xforms)} classes in {mllr.xforms.shape[1]} "
            f"dimensions, but {model.name} has {count} in {dim}. Is --regtree missing or wrong?"
        )
    if not np.isfinite(mllr.xforms).all():
        raise InputError(f"{name}: the transform holds NaN or infinite values")
    choices = np.concatenate([mllr.xforms, identity_transform(1, dim)])  # -1 is no transform.
    return Mllr(model.gaussians, classes, count).adapt(choices[mllr.bclass2xforms])


def adapt_model(exp_dir: Path, output: str, options: AdaptModelOptions) -> None:
    """Write a model with its means transformed, or the predictive one (Yu and Gales, eq. 28)."""
    system = System(exp_dir).checked()
    model = system.si_model if options.alimdl else system.model
    if model is None:
        raise InputError(f"--alimdl: {exp_dir} has no final.alimdl")
    name = SI_PRIOR if options.alimdl else MLLR_PRIOR
    if options.mllr is None:
        if options.key is not None or options.regtree is not None:
            raise InputError("--key and --regtree describe the transforms of --mllr: give it too.")
        prior = _read_prior(system, name, model)
        family = Mllr(model.gaussians, prior.space.tree.classes, prior.space.tree.num_classes)
        gaussians = predictive_gaussians(family, prior.distribution)
    else:
        if options.regtree is None:
            classes = _read_prior(system, name, model).space.tree.classes
        else:
            classes = _read_classes(options.regtree, model)
        mllr = _read_transform(options.mllr, options.key)
        gaussians = _transformed(model, classes, mllr, options.mllr)
    replace(model, gaussians=gaussians).save(output)
    log.info("Wrote %d Gaussians to %s. Done 1, failed 0.", len(gaussians), output)
