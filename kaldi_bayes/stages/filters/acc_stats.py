"""The filter `acc-stats`: the first part of `train-prior`."""

from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.ali_dir import read_alignment
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.settings.filters import (
    FmllrOptions,
    PoolingOptions,
    StatsOptions,
)
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.reading import Features, counting, open_table, read_groups
from kaldi_bayes.stages.filters.statistics import named_target
from kaldi_bayes.transforms.stored_statistics import stats_to_vector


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
    lang = LangDir(lang_dir)
    system = System(exp_dir).checked_for_training(lang)
    target = named_target(lang, system, options)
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
                write(key, stats_to_vector(total, target.space.fingerprint))
