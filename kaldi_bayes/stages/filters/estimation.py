"""Estimate the transform of an utterance or a speaker: for `est-transform` and `adapt-feats`."""

from collections import Counter

from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import (
    EstimateOptions,
)
from kaldi_bayes.stages.filters.reading import Features, Group
from kaldi_bayes.stages.filters.supervision import Expectation, Supervision
from kaldi_bayes.transforms.statistics import Statistics, add_statistics


def estimator(system: System, options: EstimateOptions, transformed: bool) -> LowerBound:
    """Return the method that the options name, for features that are `transformed` or not."""
    # With the occupancies given, a second stream has no hypotheses to choose among.
    given = options.supervision not in ("lattice", "1best")
    changes = {"supervision": "lattice", "si_weight": 0} if given else {}
    method = system.method(options.recast(RescoreOptions, **changes), transformed)
    assert isinstance(method, LowerBound)
    return method


def estimate(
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
