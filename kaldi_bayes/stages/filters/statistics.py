"""The filters `acc-stats`, `sum-stats` and `est-prior`: `train-prior` in three pieces."""

import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from itertools import groupby
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.settings.filters import (
    FmllrOptions,
    PoolingOptions,
    SpaceOptions,
    SpeakerMapOptions,
    StatsOptions,
)
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.corpus import read_alignment
from kaldi_bayes.stages.filters.reading import Features, counting, read_speakers
from kaldi_bayes.stages.prior_targets import PriorPlan, Target
from kaldi_bayes.stages.systems import SI_PRIOR, System
from kaldi_bayes.training.priors import estimate_prior
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.statistics import TransformStats
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector

log = logging.getLogger(__name__)


def _target(lang_dir: Path, exp_dir: Path, options: StatsOptions) -> Target:
    """Return the one of `train-prior`'s priors that the options name."""
    values = asdict(options)
    if values.pop("alimdl"):
        if options.transform == "fmllr":
            raise InputError("--alimdl has only a prior over mllr transforms.")
        values["transform"] = "auto"
    silence = io.read_silence_phones(lang_dir)
    targets = PriorPlan(exp_dir, silence, TransformOptions(**values)).targets()
    if not options.alimdl:
        return targets[0]
    if targets[-1].file != SI_PRIOR:
        raise InputError(f"--alimdl: {exp_dir} is not an fMLLR-SAT system with a final.alimdl")
    return targets[-1]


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
    target = _target(lang_dir, exp_dir, options)
    is_sat = System(exp_dir).takes_fmllr and not options.alimdl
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
        writer = files.enter_context(io.TableWriter(output, io.VECTOR))
        for key, group in source.groups(pooling.spk2utt):
            total = None
            for utt, features in group:
                try:
                    speech = source.checked(utt, features)
                    plain = moved = speech.features
                    alignment = read_alignment(table, alignments, utt, len(plain), target.model)
                    if speech.transform is not None:
                        moved = io.apply_transform(plain, speech.transform)
                    stats = target.statistics(plain, moved, alignment)
                except UNUSABLE as error:
                    job.failed(utt, error)
                    continue
                total = stats if total is None else total + stats
                job.done()
            if total is not None:
                writer.write(key, stats_to_vector(total, target.space.fingerprint))


class _Sums(Mapping[str, TransformStats]):
    """The statistics of several tables, summed by key. They wait in a temporary file.

    `rename` maps the tables' keys to those of the sums.
    """

    def __init__(
        self, rspecifiers: Sequence[str], rename: Mapping[str, str] | None, files: ExitStack
    ) -> None:
        self.fingerprint, self.first, self.records = "", "", 0
        self._file = files.enter_context(tempfile.NamedTemporaryFile(prefix="kaldi-bayes-stats-"))  # noqa: SIM115
        self._offsets: dict[str, list[int]] = {}
        for key, run in groupby(self._read(rspecifiers, rename), lambda record: record[0]):
            parts = (stats for _, stats in run)
            vector = stats_to_vector(sum(parts, next(parts)), self.fingerprint)
            self._offsets.setdefault(key, []).append(self._file.tell())
            self._file.write(io.VECTOR.encode(vector))
        self._file.flush()

    def _read(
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

    def __getitem__(self, key: str) -> TransformStats:
        vectors = (io.read_at(self._file, offset, io.VECTOR) for offset in self._offsets[key])
        parts = (stats_from_vector(vector, key)[0] for vector in vectors)
        return sum(parts, next(parts))

    def __iter__(self) -> Iterator[str]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


def sum_stats(output: str, inputs: Sequence[str], options: SpeakerMapOptions) -> None:
    """Write one sum for each key, or for each speaker, in the order of first appearance."""
    with counting(0, "statistics") as (job, files):
        writer = files.enter_context(io.TableWriter(output, io.VECTOR))
        sums = _Sums(inputs, read_speakers(options.utt2spk), files)
        for key, stats in sums.items():
            writer.write(key, stats_to_vector(stats, sums.fingerprint))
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
    target, owners = _target(lang_dir, exp_dir, space), read_speakers(mapping.utt2spk)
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
        distribution = estimate_prior(speakers, sums.__getitem__, target.space, options)
        Prior(target.space, distribution, target.after_fmllr).save(output)
        log.info("Wrote %s. An experiment directory calls it %s.", output, target.file)
        job.done(len(sums))
