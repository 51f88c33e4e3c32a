"""The filter `est-transform`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.workflows.filters.estimation import estimate, estimator
from kaldi_bayes.workflows.filters.reading import Features, counting
from kaldi_bayes.workflows.filters.regtrees import regression_tree
from kaldi_bayes.workflows.filters.supervision import Supervision


def _writer(method: LowerBound, output: str, files: ExitStack) -> Callable[[str, Floats], None]:
    """Return a function that stores a transform in the form that Kaldi has for its family."""
    if method.streams[0].family.constrained:
        matrices = files.enter_context(io.TableWriter(output, io.MATRIX))
        return lambda key, transform: matrices.write(key, transform[0].astype(np.float32))
    table = files.enter_context(io.TableWriter(output, io.REGTREE_MLLR))
    return lambda key, transform: table.write(
        key, io.RegtreeMllr(transform, np.arange(len(transform), dtype=np.int32))
    )


def est_transform(
    exp_dir: Path,
    feats: str,
    supervision: str,
    output: str,
    options: EstimateOptions,
    pooling: PoolingOptions,
    regtree: RegtreeOptions,
    fmllr: FmllrOptions,
    failure: FailureOptions,
) -> None:
    """Write a transform for each utterance or speaker."""
    method = estimator(System(exp_dir), options, fmllr.fmllr is not None)
    prior = method.streams[0].prior
    if prior.space.constrained and regtree.write_regtree is not None:
        raise InputError(
            f"{prior.name} gives fMLLR transforms, which have no regression tree. For transforms "
            "of this system's means, give its fMLLR transforms with --fmllr."
        )
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, method.model, fmllr, files)
        table = Supervision(supervision, options.supervision, method, files)
        write = _writer(method, output, files)
        if regtree.write_regtree is not None:
            tree = regression_tree(prior.space.tree, method.model.gaussians)
            io.write_object(regtree.write_regtree, io.REGRESSION_TREE, tree)
        for key, group in source.groups(pooling.spk2utt):
            write(key, estimate(method, source, table, group, job))
