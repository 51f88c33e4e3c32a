"""Check the inputs, run the jobs and report: a decode directory in, a decode directory out."""

import logging
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.lattice_search import LatticeSearch, require_decoder
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.jobs import check_failures, choose_num_jobs, replacing, run_jobs, scratch_of
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineOptions, OnlineStageOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions
from kaldi_bayes.stages.decoding import saved_states
from kaldi_bayes.stages.decoding.enrolment import check_supervision, report_supervision
from kaldi_bayes.stages.decoding.gathering import Gathering, refined_system
from kaldi_bayes.stages.decoding.groups import utterances_by_group, warn_of_unknown_speakers
from kaldi_bayes.stages.decoding.preflight import check_sources
from kaldi_bayes.stages.decoding.presets import (
    DISCOUNTED,
    PassSpec,
    Preset,
    rescore_job,
    search_job,
)
from kaldi_bayes.stages.decoding.utterances import Sources
from kaldi_bayes.stages.scoring.summary import check_scorable, score_and_compare
from kaldi_bayes.stages.training import refining

log = logging.getLogger(__name__)

_SEARCHED = ".decoded"  # Holds the lattices of a second search until they are rescored.
_RESULTS = "lat.JOB.gz", "trans.JOB", *saved_states.RESULTS, "num_jobs"


def _report(counts: Counter[str]) -> None:
    if counts["hypotheses"]:
        log.info("Scored %d hypotheses one by one.", counts["hypotheses"])
    for name in sorted(name for name in counts if name.startswith("lists with")):
        log.warning("There were %d %s.", counts[name], name)
    backed_off = {name: n for name, n in sorted(counts.items()) if name.startswith("backed off")}
    if backed_off:
        total = sum(backed_off.values()) + counts["estimated in full"]
        shares = ", ".join(f"{n} {name}" for name, n in backed_off.items())
        log.warning("ML had too little data. Of %d transforms, one a class, %s.", total, shares)


def run_pass(
    lang: LangDir,
    data: DataDir,
    first_pass: DecodeDir,
    out: DecodeDir,
    preset: Preset,
    options: RescoreOptions | OnlineOptions,
    stage: RescoreStageOptions | OnlineStageOptions,
    speakers: SpeakerOptions,
    decode: DecodeAgainOptions,
    jobs: JobOptions,
    refine: RefineOptions | None = None,
) -> None:
    """Write the lattices of `first_pass`, rescored, to `out`, and score them."""
    system = System(out.parent)
    transforms = None if stage.transform_dir is None else TransformDir(stage.transform_dir)
    check_separate(out, lang, data, first_pass, transforms, speakers.resume_from)
    check_separate(out, speakers.ali_dir, speakers.enrol_data, speakers.enrol_ali_dir)
    if not stage.skip_scoring:
        check_scorable(data, lang)
    elif jobs.stage > 0:
        log.warning("--stage=%d and --skip-scoring leave nothing to do.", jobs.stage)
    if jobs.stage <= 0:
        system = system.checked(lang, first_pass)
        block = preset.blocks(system, transforms is not None)()
        groups = utterances_by_group(data, speakers.groups)
        warn_of_unknown_speakers(data, speakers.groups)
        earlier = check_supervision(block, speakers, groups)
        search = None
        if decode.decode_again:
            if not block.can_decode:
                raise InputError(f"--method={options.method} has no transform to decode again with")
            (graph := GraphDir(lang.path)).check_model(system.path, system.model)
            require_decoder("--decode-again")
            beams = Beams(options.acwt, decode.decode_beam, decode.max_active, decode.lattice_beam)
            search = LatticeSearch(system / "final.mdl", graph, beams)
        usual = len(first_pass.archives)
        scratch = scratch_of(out.path)
        corpus = CorpusSpec.prepare(data, system, transforms, scratch)
        sources = Sources.prepare(corpus, first_pass, speakers, scratch)
        check_sources(sources, groups, jobs, stage.max_failed)
        jobs = replace(jobs, nj=choose_num_jobs(jobs, len(groups), usual))
        if (
            isinstance(options, RescoreOptions)
            and isinstance(stage, RescoreStageOptions)
            and refine
        ):
            gathering = Gathering(sources, options.acwt, stage.block == "utterance")
            system = refined_system(gathering, options.si_weight, out.path, refine, jobs)
            sources = replace(sources, corpus=replace(corpus, system=system))
        spec = PassSpec(preset, sources, out, block.has_transforms)
        inputs = [*sources.inputs, *preset.inputs(system), *earlier]
        if search is not None:
            spec = replace(spec, searched=_search_again(spec, search, inputs, jobs))
        _report(write_results(spec, inputs, jobs, stage.max_failed, earlier))
        for name in (_SEARCHED, refining.FOLDER):
            shutil.rmtree(out / name, ignore_errors=True)
    if not stage.skip_scoring:
        score_and_compare(data, lang, first_pass, out, jobs.cmd)


def _search_again(
    spec: PassSpec, search: LatticeSearch, inputs: list[Path], jobs: JobOptions
) -> ArchiveIndex:
    (folder := spec.out / _SEARCHED).mkdir(exist_ok=True)
    run_jobs(
        *("decode", search_job, (spec, search, folder), jobs.nj, spec.out.path, jobs),
        total=len(spec.sources.corpus.data.utterances),
        inputs=[*inputs, search.graph_dir.graph_file],
        outputs=folder / "lat.JOB",
    )
    return index_job_archives(folder, "lat.JOB", io.LATTICE, folder)


def write_results(
    spec: PassSpec, inputs: list[Path], jobs: JobOptions, max_failed: float, earlier: list[Path]
) -> Counter[str]:
    """Rescore, and replace the directory's results if few enough utterances failed.

    The `earlier` states of speakers who are absent are saved again.
    """
    out, speakers = spec.out, spec.sources.options
    with replacing(out.path, *_RESULTS) as draft:
        counts = run_jobs(
            *(spec.preset.name, rescore_job, spec, jobs.nj, out.path, jobs),
            total=len(spec.sources.corpus.data.utterances),
            inputs=inputs,
            outputs=[draft / name for name in spec.results],
        )
        check_failures(counts, max_failed, "utterances")
        report_supervision(counts, speakers, max_failed)
        saved_states.bring_along(earlier if speakers.save_states else (), draft)
        io.write_file(draft / "num_jobs", b"%d\n" % jobs.nj)
        out.remove_scores()
    if utts := sorted(
        name.removeprefix(DISCOUNTED) for name in counts if name.startswith(DISCOUNTED)
    ):
        log.info(
            "%d utterances count for less in their speakers' models, for long silence, noise or "
            "another voice: %s. The logs in %s give each cause.",
            *(len(utts), some_of(utts), out / "log"),
        )
    return counts
