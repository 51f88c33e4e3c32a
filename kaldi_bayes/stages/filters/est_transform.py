"""The filter `est-transform`."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.io.outputs import open_output
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.estimation import estimate, estimator
from kaldi_bayes.stages.filters.reading import Features, counting, open_table, read_groups
from kaldi_bayes.stages.filters.regtrees import regression_tree
from kaldi_bayes.stages.filters.supervision import Supervision


def _writer(
    method: LowerBound, output: str, keys: Iterable[str] | None, files: ExitStack
) -> Callable[[str, Floats], None]:
    """Return a function that stores a transform in the form that Kaldi has for its family."""
    if method.streams[0].family.constrained:
        matrices = open_table(output, io.MATRIX, keys, files)
        return lambda key, transform: matrices(key, transform[0].astype(np.float32))
    table = open_table(output, io.REGTREE_MLLR, keys, files)
    return lambda key, transform: table(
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
    method = estimator(System(exp_dir).checked(), options, fmllr.fmllr is not None)
    prior = method.streams[0].prior
    if prior.space.constrained and regtree.write_regtree is not None:
        raise InputError(
            f"{prior.name} gives fMLLR transforms, which have no regression tree. For transforms "
            "of this system's means, give its fMLLR transforms with --fmllr."
        )
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, method.model, fmllr, files)
        table = Supervision(supervision, options.supervision, method, files)
        groups = read_groups(pooling.spk2utt)
        write = _writer(method, output, groups, files)
        if regtree.write_regtree is not None:
            tree = regression_tree(prior.space.tree, method.model.gaussians)
            stream = files.enter_context(open_output(regtree.write_regtree))
            stream.write(io.REGRESSION_TREE.encode(tree))  # It appears only with the transforms.
        for key, group in source.groups(groups):
            write(key, estimate(method, source, table, group, job))
