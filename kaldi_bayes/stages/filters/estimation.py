"""The filters `est-transform` and `adapt-feats`."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import (
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.models import regression_tree
from kaldi_bayes.stages.filters.reading import Features, Group, counting
from kaldi_bayes.stages.filters.supervision import Expectation, Supervision
from kaldi_bayes.stages.systems import FMLLR_PRIOR, System
from kaldi_bayes.transforms.statistics import Statistics, add_statistics


def _method(exp_dir: Path, options: EstimateOptions, transformed: bool) -> LowerBound:
    values = asdict(options)
    if options.supervision not in ("lattice", "1best"):
        # With the occupancies given, a second stream has no hypotheses to choose among.
        values.update(supervision="lattice", si_weight=0)
    method = System(exp_dir).method(RescoreOptions(**values), transformed)
    assert isinstance(method, LowerBound)
    return method


def _estimate(
    method: LowerBound, source: Features, supervision: Supervision, group: Group, job: Job
) -> Floats:
    """Return a group's (classes, dim, dim + 1) transform: the prior's mean if it has no speech.

    Its utterances stay in memory only if there is more than one iteration.
    """
    total: Statistics = ()
    kept: list[Expectation] = []
    used = []
    for utt, features in group:
        try:
            expect = supervision.of(utt, source.checked(utt, features))
            total = add_statistics(total, expect(()))
        except UNUSABLE as error:
            job.failed(utt, error)
            continue
        used.append(utt)
        kept += [expect] * (method.options.num_iters > 1)
    unadapted = method.streams[0].prior.distribution.likeliest.mean
    if not used:
        return unadapted
    tallies = Counter[str]()
    try:
        priors = method.priors(total, tallies)
        beliefs = method.update(priors, total)
        for _ in range(method.options.num_iters - 1):
            total = ()
            for expect in kept:
                total = add_statistics(total, expect(beliefs))
            beliefs = method.update(priors, total, beliefs)
    except UNUSABLE as error:
        for utt in used:
            job.failed(utt, error)
        return unadapted
    job.counts.update(tallies)
    job.done(len(used))
    return beliefs[0].likeliest.mean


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
    method = _method(exp_dir, options, fmllr.fmllr is not None)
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
            write(key, _estimate(method, source, table, group, job))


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
    method = _method(exp_dir, options, False)
    if not method.streams[0].family.constrained:
        raise InputError(f"{exp_dir} has no {FMLLR_PRIOR}. Run train-prior --transform=fmllr.")
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, method.model, FmllrOptions(), files)
        table = Supervision(supervision, options.supervision, method, files)
        writer = files.enter_context(io.TableWriter(output, io.MATRIX))
        for _, group in source.groups(pooling.spk2utt):
            held = list(group)
            matrix = _estimate(method, source, table, iter(held), job)[0].astype(np.float32)
            for utt, features in held:
                if features is not None:
                    usable = len(features) and np.isfinite(features).all()
                    writer.write(utt, io.apply_transform(features, matrix) if usable else features)
