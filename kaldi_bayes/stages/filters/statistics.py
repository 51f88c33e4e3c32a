"""Tables of statistics: for `acc-stats`, `sum-stats` and `est-prior`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import groupby

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import SI_PRIOR, System
from kaldi_bayes.io.spool import spool
from kaldi_bayes.settings.filters import (
    StatsOptions,
)
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.stages.training.prior_targets import PriorPlan, Target
from kaldi_bayes.transforms.statistics import TransformStats
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector


def named_target(lang: LangDir, system: System, options: StatsOptions) -> Target:
    """Return the one of `train-prior`'s priors that the options name."""
    if options.alimdl and options.transform == "fmllr":
        raise InputError("--alimdl has only a prior over mllr transforms.")
    form = options.recast(TransformOptions, **{"transform": "auto"} if options.alimdl else {})
    targets = PriorPlan(system, lang.silence_phones, form).targets()
    if not options.alimdl:
        if targets[0].space.constrained:
            form.warn_if_given("num_classes", "on a SAT system's fmllr. It needs --transform=mllr")
        return targets[0]
    if targets[-1].file != SI_PRIOR:
        raise InputError(f"--alimdl: {system} is not an fMLLR-SAT system with a final.alimdl")
    form.warn_if_given("silence_weight", "with --alimdl, which has no fmllr prior")
    return targets[-1]


class Sums(io.Lookup[TransformStats]):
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
