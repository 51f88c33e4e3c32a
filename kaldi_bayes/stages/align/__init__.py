"""The `align` stage: check the inputs, run the jobs, and complete the directory."""

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, command, some_of
from kaldi_bayes.experiment.ali_dir import ALIGNMENTS, AliDir
from kaldi_bayes.experiment.aligner import GRAPHS, check_aligner, graph_inputs
from kaldi_bayes.experiment.archives import job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import EXPERIMENT_FILES
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.recordings import Recordings
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.jobs import check_failures, choose_num_jobs, claim, replacing, run_jobs
from kaldi_bayes.settings.alignment import AlignerOptions, AlignOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.align import fit_table, times
from kaldi_bayes.stages.align.job import AlignSpec, adapting_stream, align_job

log = logging.getLogger(__name__)

_TRANSFORMS = "trans.JOB"
_LAST_ALIGNING_STEP, _TIMING_STEP = 3, 4


def align(
    data_dir: Path,
    lang_dir: Path,
    src_dir: Path,
    ali_dir: Path,
    options: AlignOptions,
    search: AlignerOptions,
    jobs: JobOptions,
) -> None:
    """Write `ali_dir` as `steps/align_fmllr.sh` does, with the table of fit and any times."""
    data, lang, out = DataDir(data_dir), LangDir(lang_dir), AliDir(ali_dir)
    system = System(src_dir).checked_for_training(lang, needs_fmllr=False)
    check_separate(out, data, lang, system)
    if data.text is None:
        raise InputError(f"{data / 'text'}: no such file. Aligning needs transcripts.")
    recordings, timer = Recordings(data, options.frame_shift), None
    if options.times != "none" and jobs.stage <= _TIMING_STEP:
        timer = times.Timer(data, lang, system.model.transitions, recordings, options.times)
    claim(out.path)
    if jobs.stage <= _LAST_ALIGNING_STEP:
        # A job's work does not depend on these, so asking for them later does not repeat it.
        plain = replace(options, times="none", max_failed=1.0, frame_shift=recordings.frame_shift)
        _check(data, lang, system, options, jobs)
        graphs = _given_graphs(system, out, options, jobs)
        _align(AlignSpec(data, lang, system, out, graphs, plain, search), jobs, options.max_failed)
    elif timer is None:
        log.warning("--stage=%d and --times=%s leave nothing to do.", jobs.stage, options.times)
    else:
        system.check_source(out.path, f"The alignments in {out}")
    if timer is not None:
        timer.write(out, options.max_failed)


def _check(
    data: DataDir, lang: LangDir, system: System, options: AlignOptions, jobs: JobOptions
) -> None:
    if not system.prior_files:
        advice = command(
            "kaldi-bayes", "train-prior", "data/train", lang, system, f"{system}_bayes"
        )
        raise InputError(
            f"{system} has no prior. With the data that it was trained on, run: {advice}"
        )
    if not adapting_stream(system).family.constrained:
        options.warn_if_given("fmllr_update_type", f"without {FMLLR_PRIOR} in {system}")
    check_aligner(lang, system)
    check_ready(CorpusSpec(data, system, None), jobs, options.max_failed)
    text = data.text or {}
    lacking, total = [utt for utt in data.utterances if utt not in text], len(data.utterances)
    if len(lacking) == total or len(lacking) / total > options.max_failed:
        raise InputError(
            f"{data / 'text'} has no transcript for {len(lacking)} of {total} utterances, and "
            f"--max-failed is {options.max_failed:g}: {some_of(lacking)}"
        )
    if strangers := [utt for utt in text if utt not in data.utt2spk]:
        log.warning(
            "Leaving out %d transcripts of %s that %s does not list: %s",
            *(len(strangers), data / "text", data / "utt2spk", some_of(strangers)),
        )


def _given_graphs(
    system: System, out: AliDir, options: AlignOptions, jobs: JobOptions
) -> Directory | None:
    """Return the directory that has the graphs, unless they are to be compiled."""
    if not options.use_graphs:
        return out if jobs.stage > 0 else None
    if system.existing("fsts.1.gz"):
        return Directory(system.path)
    log.warning("%s has no %s for --use-graphs, so the graphs are compiled.", system, GRAPHS)
    return None


def _align(spec: AlignSpec, jobs: JobOptions, max_failed: float) -> None:
    data, lang, system, out = spec.data, spec.lang, spec.system, spec.out
    graphs = [] if spec.graphs is None else job_archives(spec.graphs.path, GRAPHS)
    count = choose_num_jobs(jobs, len(data.spk2utt), len(graphs))
    if graphs and count != len(graphs):
        raise InputError(
            f"The graphs in {spec.graphs} are split for {len(graphs)} jobs, and this run has "
            f"{count}. Use --nj={len(graphs)} with the same data, or compile them again."
        )
    system.check_copy(out.path)
    inputs = [*data.inputs, data / "text", *system.inputs, *system.pipeline_inputs]
    outputs = [ALIGNMENTS, fit_table.PARTS, *[GRAPHS] * (not graphs)]
    outputs += [_TRANSFORMS] * adapting_stream(system).family.constrained

    results = [*EXPERIMENT_FILES, fit_table.TABLE, fit_table.PARTS, *times.RESULTS]
    with replacing(out.path, *results, *[GRAPHS] * (spec.graphs != out)) as draft:
        counts = run_jobs(
            "align",
            align_job,
            spec,
            count,
            out.path,
            jobs,
            total=len(data.utterances),
            inputs=[*inputs, *graph_inputs(lang, system), *graphs],
            outputs=[draft / name for name in outputs],
        )
        io.write_file(draft / "num_jobs", b"%d\n" % count)
        fit_table.gather(AliDir(draft))
        _report(spec, counts)
        check_failures(counts, max_failed, "utterances")
        if lang.existing("phones.txt"):
            io.copy_file(lang / "phones.txt", draft / "phones.txt")
        own = ["ali.*.gz", "trans.*", "raw_trans.*", "num_jobs"]
        system.copy_to(draft, without=own + [path.name for path in lang.existing("phones.txt")])
    log.info("%s has each utterance's fit or fault, worst first.", out / fit_table.TABLE)


def _report(spec: AlignSpec, counts: Counter[str]) -> None:
    lang, text = spec.lang, spec.data.text or {}
    untranscribed = [utt for utt in spec.data.utterances if utt not in text]
    if untranscribed:
        log.warning(
            "%d utterances have no transcript in %s: %s",
            *(len(untranscribed), spec.data / "text", some_of(untranscribed)),
        )
    unknown = [lang.unknown_words(text.get(utt, ())) for utt in spec.data.utterances]
    if words := Counter(word for some in unknown for word in some):
        log.warning(
            "%d words in %d utterances are not in %s, and were aligned as %s: %s",
            *(words.total(), sum(map(bool, unknown)), lang.words_file, lang.words[lang.oov]),
            some_of([word for word, _ in words.most_common()]),
        )
    if unaligned := counts["failed"] - len(untranscribed):
        log.warning("%d utterances could not be aligned.", unaligned)
