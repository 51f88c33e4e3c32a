"""Check the inputs, run the jobs and report: a decode directory in, a decode directory out."""

import logging
import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.lattice_search import LatticeSearch, require_decoder
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, replacing, run_jobs, scratch_of
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineStageOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions
from kaldi_bayes.workflows.rescoring import saved_states
from kaldi_bayes.workflows.rescoring.adapters import (
    DECODED,
    Adapter,
    PassSpec,
    decode_job,
    rescore_job,
)
from kaldi_bayes.workflows.rescoring.enrolment import check_supervision, report_supervision
from kaldi_bayes.workflows.rescoring.groups import utterances_by_group, warn_of_unknown_speakers
from kaldi_bayes.workflows.rescoring.preflight import check_sources
from kaldi_bayes.workflows.rescoring.utterances import Sources
from kaldi_bayes.workflows.scoring.summary import check_scorable, score_and_compare

log = logging.getLogger(__name__)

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
    adapter: Adapter,
    stage: RescoreStageOptions | OnlineStageOptions,
    speakers: SpeakerOptions,
    decode: DecodeAgainOptions,
    jobs: JobOptions,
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
        block = adapter.blocks(system, transforms is not None)()
        groups = utterances_by_group(data, speakers.groups)
        warn_of_unknown_speakers(data, speakers.groups)
        earlier = check_supervision(block, speakers, groups)
        decoder = None
        if decode.decode_again:
            if not block.can_decode:
                method = adapter.options.method
                raise InputError(f"--method={method} has no transform to decode again with")
            (graph := GraphDir(lang.path)).check_model(system.path, system.model)
            require_decoder("--decode-again")
            beams = decode.decode_beam, decode.max_active, decode.lattice_beam
            decoder = LatticeSearch(
                system / "final.mdl", graph, Beams(adapter.options.acwt, *beams)
            )
        usual = len(first_pass.archives)
        scratch = scratch_of(out.path)
        corpus = CorpusSpec.prepare(data, system, transforms, scratch)
        sources = Sources.prepare(corpus, first_pass, speakers, scratch)
        check_sources(sources, groups, jobs, stage.max_failed)
        spec = PassSpec(adapter, sources, decoder, out, block.has_transforms)
        jobs = replace(jobs, nj=choose_num_jobs(jobs, len(groups), usual))
        inputs = [*sources.inputs, *adapter.inputs(system), *earlier]
        with replacing(out.path, *_RESULTS) as draft:
            counts = _run(spec, inputs, jobs, len(data.utterances), draft)
            check_failures(counts, stage.max_failed, "utterances")
            report_supervision(counts, speakers, stage.max_failed)
            saved_states.bring_along(earlier if speakers.save_states else (), draft)
            io.write_file(draft / "num_jobs", b"%d\n" % jobs.nj)
            out.remove_scores()
        shutil.rmtree(out / DECODED, ignore_errors=True)
        _report(counts)
    if not stage.skip_scoring:
        score_and_compare(data, lang, first_pass, out, jobs.cmd)


def _run(
    spec: PassSpec, inputs: list[Path], jobs: JobOptions, total: int, draft: Path
) -> Counter[str]:
    out, decoded_dir = spec.out, spec.out / DECODED

    def step(name: str, job: Callable[[PassSpec, Job], None], *outputs: str | Path) -> Counter[str]:
        return run_jobs(
            name, job, spec, jobs.nj, out.path, jobs, total=total, inputs=inputs, outputs=outputs
        )

    if spec.decoder is not None:
        decoded_dir.mkdir(exist_ok=True)
        inputs = [*inputs, spec.decoder.graph_dir.graph_file]
        step("decode", decode_job, decoded_dir / "lat.JOB")
        decoded = index_job_archives(decoded_dir, "lat.JOB", io.LATTICE, decoded_dir)
        spec = replace(spec, decoded=decoded)
    wanted = {"lat.JOB.gz": True, "trans.JOB": spec.has_transforms}
    wanted[saved_states.LISTS] = spec.has_states
    return step(spec.adapter.name, rescore_job, *(draft / name for name in wanted if wanted[name]))
