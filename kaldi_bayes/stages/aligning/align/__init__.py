"""The `align` stage: check the inputs, run the jobs, and complete the directory."""

import logging
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.archives import ALIGNMENTS, AliDir, job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import LATTICES
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import EXPERIMENT_FILES
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.recordings import Recordings
from kaldi_bayes.experiment.system import FMLLR_PRIOR, MLLR_PRIOR, System
from kaldi_bayes.experiment.training_graphs import GRAPHS, check_compiler, graph_inputs
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.jobs import check_failures, choose_num_jobs, claim, replacing
from kaldi_bayes.recognition.aligning import adapting_stream
from kaldi_bayes.settings.alignment import AlignerOptions, AlignOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.stages.aligning.align import fit_table, times
from kaldi_bayes.stages.aligning.align.job import AlignSpec, LatticeSpec, align_job, gather_job
from kaldi_bayes.stages.outputs import keeping_edits
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.refining import FOLDER, Refining
from kaldi_bayes.text.unknown_words import check_known, likely_cause

log = logging.getLogger(__name__)

_TRANSFORMS = "trans.JOB"
_LAST_ALIGNING_STEP, _TIMING_STEP = 3, 4
_ACOUSTIC_SCALE = 0.1


def align(
    data_dir: Path,
    lang_dir: Path,
    src_dir: Path,
    ali_dir: Path,
    options: AlignOptions,
    search: AlignerOptions,
    refine: RefineOptions,
    jobs: JobOptions,
) -> None:
    """Write `ali_dir` as `steps/align_fmllr.sh` does, with the table of fit and any times."""
    data, lang, out = DataDir(data_dir), LangDir(lang_dir), AliDir(ali_dir)
    system = System(src_dir).checked_for_training(lang, needs_fmllr=False)
    check_separate(out, data, lang, system)
    if data.text is None:
        raise InputError(f"{data / 'text'}: no such file. Aligning needs transcripts.")
    recordings, timer = Recordings(data, options.frame_shift, system.path), None
    posterior = options.boundaries == "posterior"
    if options.times != "none" and jobs.stage <= _TIMING_STEP:
        transitions = system.model.transitions
        timer = times.Timer(data, lang, transitions, recordings, options.times, posterior)
    claim(out.path)
    if jobs.stage <= _LAST_ALIGNING_STEP:
        graphs = _given_graphs(system, out, options, jobs)
        if graphs is None:
            check_compiler(lang, system)
        _check(data, lang, system, options, search, jobs)
        shift = recordings.frame_times.step
        spec = AlignSpec(data, lang, system, out, graphs, search, shift, posterior)
        spec = _for_lattices(spec, options) if options.lattices else spec
        _align(spec, refine, jobs, options.max_failed)
    elif timer is None:
        log.warning("--stage=%d and --times=%s leave nothing to do.", jobs.stage, options.times)
    else:
        system.check_source(out.path, f"The alignments in {out}")
    if timer is not None:
        timer.write(out, options.max_failed)


def _for_lattices(spec: AlignSpec, options: AlignOptions) -> AlignSpec:
    """Move the transitions' costs into the graphs. Kaldi's compiler takes a missing scale as 0."""
    given = spec.search.scales
    acwt = options.acoustic_scale or given.get("acoustic_scale") or _ACOUSTIC_SCALE
    beams = Beams(acwt, options.final_beam, options.max_active, options.final_beam)
    scales = given.get("transition_scale", 0.0), given.get("self_loop_scale", 0.0)
    rest = f"--transition-scale=0 --acoustic-scale={acwt} --self-loop-scale=0"
    lattices = LatticeSpec(beams, scales, options.generate_ali_from_lats)
    return replace(spec, search=replace(spec.search, scale_opts=rest), lattices=lattices)


def _check(
    data: DataDir,
    lang: LangDir,
    system: System,
    options: AlignOptions,
    search: AlignerOptions,
    jobs: JobOptions,
) -> None:
    if not adapting_stream(system).family.constrained:
        search.warn_if_given("fmllr_update_type", f"without {FMLLR_PRIOR} in {system}")
    _ = lang.oov, lang.optional_silence
    check_ready(CorpusSpec(data, system, None), jobs, options.max_failed)
    text = data.text or {}
    lacking, total = [utt for utt in data.utterances if utt not in text], len(data.utterances)
    if len(lacking) == total or len(lacking) / total > options.max_failed:
        raise InputError(
            f"{data / 'text'} has no transcript for {len(lacking)} of {total} utterances, and "
            f"--max-failed is {options.max_failed:g}: {some_of(lacking)}"
        )
    data.listed(text, f"transcripts of {data / 'text'}")
    words = [word for utt in data.utterances for word in text.get(utt, ())]
    where = f"in {data / 'text'} are not in {lang.words_file}"
    check_known(Counter(lang.unknown_words(words)), len(words), lang.words.values(), where)


def _given_graphs(
    system: System, out: AliDir, options: AlignOptions, jobs: JobOptions
) -> Directory | None:
    """Return the directory that has the graphs, unless they are to be compiled."""
    if options.lattices or not options.use_graphs:
        return out if jobs.stage > 0 else None
    if system.existing("fsts.1.gz"):
        return Directory(system.path)
    log.warning("%s has no %s for --use-graphs, so the graphs are compiled.", system, GRAPHS)
    return None


def _align(spec: AlignSpec, refine: RefineOptions, jobs: JobOptions, max_failed: float) -> None:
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
    outputs += [times.POSTERIORS] * spec.posterior + [LATTICES] * bool(spec.lattices)
    by_fmllr = adapting_stream(system).family.constrained
    outputs += [_TRANSFORMS] * by_fmllr
    steps = Steps(out.path, jobs, count, (*inputs, *graph_inputs(lang, system), *graphs))
    priors = [FMLLR_PRIOR if by_fmllr else MLLR_PRIOR]
    if plan := Refining.of(system, priors, list(data.spk2utt), out.path, refine):
        plan.run(gather_job, spec, steps)
        spec, steps = replace(spec, system=plan.result), steps.reading(*plan.result.inputs)

    results = [
        *EXPERIMENT_FILES,
        LATTICES,
        fit_table.TABLE,
        fit_table.PARTS,
        times.POSTERIORS,
        *times.RESULTS,
    ]
    results += [GRAPHS] * (spec.graphs != out)
    with keeping_edits(out.path, *times.RESULTS), replacing(out.path, *results) as draft:
        written = [draft / name for name in outputs]
        counts = steps.run("align", align_job, spec, written, len(data.utterances))
        io.write_file(draft / "num_jobs", b"%d\n" % count)
        fit_table.gather(AliDir(draft))
        _report(spec, counts)
        check_failures(counts, max_failed, "utterances")
        if lang.existing("phones.txt"):
            io.copy_file(lang / "phones.txt", draft / "phones.txt")
        own = ["ali.*.gz", "trans.*", "raw_trans.*", "num_jobs"]
        system.copy_to(draft, without=own + [path.name for path in lang.existing("phones.txt")])
    shutil.rmtree(out / FOLDER, ignore_errors=True)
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
            "%d words in %d utterances are not in %s, and were aligned as %s: %s%s",
            *(words.total(), sum(map(bool, unknown)), lang.words_file, lang.words[lang.oov]),
            some_of([word for word, _ in words.most_common()]),
            f". {cause}" if (cause := likely_cause(words, lang.words.values())) else "",
        )
    if unaligned := counts["failed"] - len(untranscribed):
        log.warning("%d utterances could not be aligned.", unaligned)
