"""The filters `est-transform` and `adapt-feats`, which estimate a transform for each group."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.inference.hypotheses import UNUSABLE, Beliefs
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.io.outputs import open_output
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.reading import Features, Group, counting, open_table, read_groups
from kaldi_bayes.stages.filters.supervision import Expectation, Supervision
from kaldi_bayes.transforms.regression import regression_tree
from kaldi_bayes.transforms.statistics import Statistics, add_statistics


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
    method = _estimator(System(exp_dir).checked(), options, fmllr.fmllr is not None)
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
            write(key, _estimate(method, source, table, group, job))


class _ForFeatures(System):
    """A system whose `final.mdl` adapts by fMLLR, whichever priors were trained for it."""

    def main_prior(self, transformed: bool) -> str:
        return FMLLR_PRIOR


def adapt_feats(
    exp_dir: Path,
    feats: str,
    supervision: str,
    output: str,
    options: EstimateOptions,
    pooling: PoolingOptions,
    failure: FailureOptions,
) -> None:
    """Write the features after the fMLLR transforms that `est_transform` would give."""
    method = _estimator(_ForFeatures(exp_dir).checked(), options, False)
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, method.model, FmllrOptions(), files)
        table = Supervision(supervision, options.supervision, method, files)
        groups = read_groups(pooling.spk2utt)
        write = open_table(output, io.MATRIX, chain(*groups.values()) if groups else None, files)
        for _, group in source.groups(groups):
            held = list(group)
            matrix = _estimate(method, source, table, iter(held), job)[0].astype(np.float32)
            for utt, features in held:
                if features is not None:
                    usable = len(features) and np.isfinite(features).all()
                    write(utt, io.apply_transform(features, matrix) if usable else features)


def _estimator(system: System, options: EstimateOptions, transformed: bool) -> LowerBound:
    """Return the method that the options name, for features that are `transformed` or not."""
    # With the occupancies given, a second stream has no hypotheses to choose among.
    given = options.supervision not in ("lattice", "1best")
    changes = {"supervision": "lattice", "si_weight": 0} if given else {}
    method = system.method(options.recast(RescoreOptions, **changes), transformed)
    assert isinstance(method, LowerBound)
    return method


def _estimate(
    method: LowerBound, source: Features, supervision: Supervision, group: Group, job: Job
) -> Floats:
    """Return a group's (classes, dim, dim + 1) transform: the prior's mean if it has no speech.

    Its utterances stay in memory only if there is more than one iteration.
    """
    kept: list[Expectation] = []
    used, passes = list[str](), method.options.num_iters

    def expect(beliefs: Beliefs) -> Statistics:
        total: Statistics = ()
        for own in kept:
            total = add_statistics(total, own(beliefs))
        for utt, features in group:  # Only the first pass finds any.
            try:
                own = supervision.of(utt, source.checked(utt, features))
                total = add_statistics(total, own(beliefs))
                used.append(utt)
                kept.extend([own] * (passes > 1))
            except UNUSABLE as error:
                job.failed(utt, error)
        return total

    beliefs: Beliefs = ()
    try:
        _, beliefs, *_, tallies = method.pooled(expect, passes)
        job.counts.update(tallies)
        job.done(len(used))
    except UNUSABLE as error:
        for utt in used:
            job.failed(utt, error)
    return (*beliefs, method.streams[0].prior.distribution)[0].likeliest.mean
