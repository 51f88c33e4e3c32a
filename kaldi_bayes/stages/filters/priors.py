"""The filters that do the work of `train-prior`: `acc-stats`, `sum-stats` and `est-prior`."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.corpus import read_alignment
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import SI_PRIOR, System
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.io.spool import spool
from kaldi_bayes.settings.filters import (
    FmllrOptions,
    PoolingOptions,
    SpaceOptions,
    SpeakerMapOptions,
    StatsOptions,
)
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.reading import (
    Features,
    counting,
    open_table,
    read_groups,
    read_speakers,
)
from kaldi_bayes.stages.training.prior_targets import PriorPlan, Target
from kaldi_bayes.training.priors import estimate_prior
from kaldi_bayes.transforms.statistics import TransformStats
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector

log = logging.getLogger(__name__)


def acc_stats(
    lang_dir: Path,
    exp_dir: Path,
    feats: str,
    alignments: str,
    output: str,
    options: StatsOptions,
    pooling: PoolingOptions,
    fmllr: FmllrOptions,
    failure: FailureOptions,
) -> None:
    """Write the statistics of each utterance or speaker. One with no usable speech has none."""
    system, target = _named_target(lang_dir, exp_dir, options)
    is_sat = system.takes_fmllr and not options.alimdl
    if is_sat and fmllr.fmllr is None:
        raise InputError(
            f"{target.model.name} is a SAT model. Give the training speakers' transforms with "
            "--fmllr and --utt2spk, and the features without them."
        )
    if fmllr.fmllr is not None and not (is_sat or target.space.constrained):
        raise InputError(f"--fmllr does not apply: {target.model.name} was not trained on fMLLR.")
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, target.model, fmllr, files)
        table = files.enter_context(io.RandomAccessTable(alignments, io.INT_VECTOR, once=True))
        groups = read_groups(pooling.spk2utt)
        write = open_table(output, io.VECTOR, groups, files)
        for key, group in source.groups(groups):
            total = None
            for utt, features in group:
                try:
                    plain, given = source.checked(utt, features)
                    alignment = read_alignment(table, alignments, utt, len(plain), target.model)
                    stats = target.statistics(aligned(plain, alignment, given))
                except UNUSABLE as error:
                    job.failed(utt, error)
                    continue
                total = stats if total is None else total + stats
                job.done()
            if total is not None:
                write(key, stats_to_vector(total, target.space.fingerprint))


def sum_stats(output: str, inputs: Sequence[str], options: SpeakerMapOptions) -> None:
    """Write one sum for each key, or for each speaker, in key order."""
    with counting(0, "statistics") as (job, files):
        writer = files.enter_context(io.TableWriter(output, io.VECTOR))
        speakers = read_speakers(options.utt2spk)
        sums = _Sums(inputs, speakers, files)
        _warn_of_silent_speakers(speakers, sums.keys(), options.utt2spk)
        for key in sorted(sums, key=io.to_bytes):
            writer.write(key, stats_to_vector(sums[key], sums.fingerprint))
        log.info("Wrote %d sums.", len(sums))
        job.done(sums.records)


def est_prior(
    lang_dir: Path,
    exp_dir: Path,
    inputs: Sequence[str],
    output: Path,
    space: SpaceOptions,
    options: PriorOptions,
    mapping: SpeakerMapOptions,
) -> None:
    """Write the prior over transforms, of which each key has one."""
    system, target = _named_target(lang_dir, exp_dir, space)
    owners = read_speakers(mapping.utt2spk)
    if not output.parent.is_dir():
        raise InputError(f"{output}: cannot write: there is no directory {output.parent}")
    with counting(0, "statistics") as (job, files):
        sums = _Sums(inputs, None, files)
        if not sums:
            raise InputError(f"There are no statistics in {' or '.join(inputs)}.")
        if sums.fingerprint != target.space.fingerprint:
            raise InputError(
                f"{sums.first}: these statistics are not for {target.model.name} with these "
                "options. Give est-prior the directories and options that acc-stats had."
            )
        if owners is not None and (strangers := sums.keys() - owners.keys()):
            raise InputError(f"{mapping.utt2spk} has no entry for {min(strangers)}")
        speakers = {key: key if owners is None else owners[key] for key in sums}
        _warn_of_silent_speakers(owners, set(speakers.values()), mapping.utt2spk)
        derived = system.derived_prior(target.file, target.space)
        estimate_prior(speakers, sums.__getitem__, derived, options).save(output)
        log.info("Wrote %s. An experiment directory calls it %s.", output, target.file)
        job.done(len(sums))


def _named_target(lang_dir: Path, exp_dir: Path, options: StatsOptions) -> tuple[System, Target]:
    """Return the system, and the one of `train-prior`'s priors that the options name."""
    system = System(exp_dir).checked_for_training(lang := LangDir(lang_dir))
    if options.alimdl and options.transform == "fmllr":
        raise InputError("--alimdl has only a prior over mllr transforms.")
    form = options.recast(TransformOptions, **{"transform": "auto"} if options.alimdl else {})
    targets = PriorPlan(system, lang.silence_phones, form).targets()
    if not options.alimdl:
        if targets[0].space.constrained:
            form.warn_if_given("num_classes", "on a SAT system's fmllr. It needs --transform=mllr")
        return system, targets[0]
    if targets[-1].file != SI_PRIOR:
        raise InputError(f"--alimdl: {system} is not an fMLLR-SAT system with a final.alimdl")
    form.warn_if_given("silence_weight", "with --alimdl, which has no fmllr prior")
    return system, targets[-1]


class _Sums(io.Lookup[TransformStats]):
    """The statistics of several tables, summed by key. They wait in a temporary file.

    `rename` maps the tables' keys to those of the sums.
    """

    def __init__(
        self, rspecifiers: Sequence[str], rename: Mapping[str, str] | None, files: ExitStack
    ) -> None:
        self.fingerprint, self.first, self.records = "", "", 0
        self._sums = files.enter_context(spool(io.VECTOR))
        super().__init__(self._sums, lambda key: stats_from_vector(self._sums[key], key)[0])
        for key, run in groupby(self._records(rspecifiers, rename), lambda record: record[0]):
            parts = (stats for _, stats in run)
            total = sum(parts, self[key] if key in self else next(parts))
            self._sums[key] = stats_to_vector(total, self.fingerprint)

    def _records(
        self, rspecifiers: Sequence[str], rename: Mapping[str, str] | None
    ) -> Iterator[tuple[str, TransformStats]]:
        for rspecifier in rspecifiers:
            for key, vector in io.read_table(rspecifier, io.VECTOR):
                where = f"{rspecifier}, key {key}"
                stats, fingerprint = stats_from_vector(vector, where)
                if not self.records:
                    self.fingerprint, self.first = fingerprint, where
                if fingerprint != self.fingerprint:
                    raise InputError(
                        f"{where}: these statistics are for another model or other options than "
                        f"{self.first}"
                    )
                if rename is not None and key not in rename:
                    raise InputError(f"{where}: --utt2spk has no entry for it")
                self.records += 1
                yield (key if rename is None else rename[key]), stats


def _warn_of_silent_speakers(
    speakers: Mapping[str, str] | None, heard: Collection[str], utt2spk: str | None
) -> None:
    """Warn of the speakers of `--utt2spk` who have no statistics: a job's may be missing."""
    if absent := [name for name in dict.fromkeys((speakers or {}).values()) if name not in heard]:
        log.warning(
            "%d speakers in %s have no statistics: %s", len(absent), utt2spk, some_of(absent)
        )
