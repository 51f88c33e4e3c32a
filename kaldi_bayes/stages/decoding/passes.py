"""Check the inputs, run the jobs and report: a decode directory in, a decode directory out."""

import logging
import shutil
from collections import Counter
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.jobs import check_failures, choose_num_jobs, noted, replacing, scratch_of
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineOptions, OnlineStageOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions
from kaldi_bayes.stages.decoding import states
from kaldi_bayes.stages.decoding.gathering import Gathering
from kaldi_bayes.stages.decoding.job import (
    DISCOUNTED,
    NOT_RESCORED,
    WORK,
    PassSpec,
    Preset,
    pass_job,
)
from kaldi_bayes.stages.decoding.sources import Sources
from kaldi_bayes.stages.scoring.summary import check_scorable, score_and_compare
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training import refining

log = logging.getLogger(__name__)

_RESULTS = "lat.JOB.gz", "trans.JOB", *states.RESULTS, "num_jobs"
# What is said of the utterances on each of the jobs' lists.
_NOTES = {
    "unadapted": "were searched without adapting to them",
    "partial": "reached no final state of the graph, so their lattices are partial",
    "narrowed": "had too many paths, as noise gives, so their lattice beams were narrowed",
    NOT_RESCORED: "could not be rescored, and stay as they were searched",
    DISCOUNTED: "count for less in their speakers' models, for silence, noise or another voice",
}


def _report(counts: Counter[str], logs: Path) -> None:
    for kind, what in _NOTES.items():
        if utts := noted(counts, kind):
            level = logging.INFO if kind == DISCOUNTED else logging.WARNING
            message = "%d utterances %s: %s. The logs in %s say more."
            log.log(level, message, len(utts), what, some_of(utts), logs)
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
        groups, again = data.groups(speakers.groups), None
        earlier = states.check_supervision(block, speakers, groups)
        if decode.decode_again:
            if not block.can_decode:
                raise InputError(f"--method={options.method} has no transform to decode again with")
            (graph := GraphDir(lang.path)).check_model(system.path, system.model)
            again = (
                graph,
                Beams(options.acwt, decode.decode_beam, decode.max_active, decode.lattice_beam),
            )
        usual, scratch = len(first_pass.archives), scratch_of(out.path)
        corpus = CorpusSpec.prepare(data, system, transforms, scratch)
        sources = Sources.prepare(corpus, first_pass, speakers, scratch)
        sources.check(jobs, stage.max_failed)
        inputs = *sources.inputs, *preset.inputs(system)
        steps = Steps(out.path, jobs, choose_num_jobs(jobs, len(groups), usual), inputs)
        if (
            refine
            and isinstance(options, RescoreOptions)
            and isinstance(stage, RescoreStageOptions)
        ):
            gathering = Gathering(
                sources, options.acwt, options.si_weight, stage.block == "utterance"
            )
            sources = gathering.refined(refine, steps)
        steps = steps.reading(graph.graph_file) if again else steps
        spec = PassSpec(preset, sources, out, block.has_transforms, again)
        write_results(spec, steps, stage.max_failed, earlier)
        clean_up(out)
    if not stage.skip_scoring:
        score_and_compare(data, lang, first_pass, out, jobs.cmd)


def write_results(spec: PassSpec, steps: Steps, max_failed: float, earlier: list[Path]) -> None:
    """Run the jobs, and replace the directory's results if few enough utterances failed.

    The `earlier` states of speakers who are absent are saved again.
    """
    out, speakers, corpus = spec.out, spec.sources.options, spec.sources.corpus
    steps = steps.reading(*corpus.system.inputs, *earlier)
    with replacing(out.path, *_RESULTS) as draft:
        written = [draft / name for name in spec.results]
        counts = steps.run(spec.preset.name, pass_job, spec, written, len(corpus.data.utterances))
        check_failures(counts, max_failed, "utterances")
        states.report_supervision(counts, speakers, max_failed)
        states.bring_along(earlier if speakers.save_states else (), draft)
        io.write_file(draft / "num_jobs", b"%d\n" % steps.count)
        out.remove_scores()
    _report(counts, out / "log")


def clean_up(out: DecodeDir) -> None:
    """Remove what the steps handed on."""
    for name in (WORK, refining.FOLDER):
        shutil.rmtree(out / name, ignore_errors=True)
