"""What `rescore` and `adapt-online` share: a decode directory in, a decode directory out."""

import logging
import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.jobs.state import numbered_files
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineStageOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeOptions, RescoreStageOptions
from kaldi_bayes.stages import saved_states
from kaldi_bayes.stages.archives import ArchiveIndex, index_job_archives, job_archives
from kaldi_bayes.stages.compare import score_and_compare
from kaldi_bayes.stages.corpus import CorpusSpec
from kaldi_bayes.stages.decoder import check_decoder
from kaldi_bayes.stages.directories import check_separate, model_directory
from kaldi_bayes.stages.groups import utterances_by_group
from kaldi_bayes.stages.pass_jobs import DECODED, Adapter, PassSpec, decode_job, rescore_job
from kaldi_bayes.stages.score import remove_scores
from kaldi_bayes.stages.supervision import check_supervision, report_supervision
from kaldi_bayes.stages.systems import System
from kaldi_bayes.stages.utterances import Sources

log = logging.getLogger(__name__)


def _check_first_pass(in_dir: Path, system: System) -> None:
    """Refuse lattices whose own model numbers its transitions in another way."""
    path = model_directory(in_dir) / "final.mdl"
    if path.is_file():
        theirs, ours = io.read_object(path, io.GMM_MODEL).transitions, system.model.transitions
        if not np.array_equal(theirs.tuples, ours.source.tuples):
            raise InputError(
                f"The lattices in {in_dir} come from {path}, whose tree is not that of "
                f"{system.model.name}. Decode with a system that has the same tree."
            )


def _warn_of_strangers(lattices: ArchiveIndex, data: io.DataDir) -> None:
    with lattices.open(io.LATTICE) as table:
        strangers = [key for key in table if key not in data.utt2spk]
    if strangers:
        log.warning(
            "Leaving out %d lattices, such as %s, that %s does not list.",
            *(len(strangers), strangers[0], data.path / "utt2spk"),
        )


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


def _remove(out_dir: Path, *patterns: str) -> None:
    for pattern in patterns:
        for _, path in list(numbered_files(out_dir / pattern)):
            path.unlink()


def run_pass(
    lang_dir: Path,
    data_dir: Path,
    in_dir: Path,
    out_dir: Path,
    adapter: Adapter,
    stage: RescoreStageOptions | OnlineStageOptions,
    speakers: SpeakerOptions,
    decode: DecodeOptions,
    jobs: JobOptions,
) -> None:
    """Write the lattices of `in_dir`, rescored, to `out_dir`, and score them."""
    system, data = System(model_directory(out_dir)), io.DataDir(data_dir)
    check_separate(out_dir, lang_dir, data_dir, in_dir, stage.transform_dir, speakers.resume_from)
    check_separate(out_dir, speakers.ali_dir, speakers.enrol_data, speakers.enrol_ali_dir)
    if not stage.skip_scoring:
        io.read_symbols(lang_dir / "words.txt")  # Whatever can fail fails before the work.
    if jobs.stage <= 0:
        block = adapter.blocks(system, stage.transform_dir is not None)()
        groups = utterances_by_group(data, speakers.groups)
        earlier = check_supervision(block, speakers, groups)
        if decode.decode_again:
            if not block.can_decode:
                method = adapter.options.method
                raise InputError(f"--method={method} has no transform to decode again with")
            check_decoder(lang_dir, system.model.gaussians.num_pdfs)
        usual = len(job_archives(in_dir, "lat.JOB.gz"))
        _check_first_pass(in_dir, system)
        out_dir.mkdir(exist_ok=True)
        corpus = CorpusSpec.prepare(data_dir, system.path, stage.transform_dir, out_dir)
        sources = Sources.prepare(corpus, in_dir, speakers, out_dir)
        _warn_of_strangers(sources.lattices, data)
        spec = PassSpec(adapter, sources, lang_dir, out_dir, decode, block.has_transforms)
        jobs = replace(jobs, nj=choose_num_jobs(jobs, len(groups), usual))
        inputs = [*sources.inputs, *adapter.inputs(system), *earlier]
        counts = _run(spec, inputs, jobs, len(data.utterances))
        try:
            check_failures(counts, stage.max_failed, "utterances")
            report_supervision(counts, speakers, stage.max_failed)
        except InputError:
            _remove(out_dir, "lat.JOB.gz", "trans.JOB", saved_states.LISTS)
            saved_states.settle(out_dir)
            raise
        saved_states.settle(out_dir, earlier if speakers.save_states else ())
        _report(counts)
    if not stage.skip_scoring:
        score_and_compare(data_dir, lang_dir, in_dir, out_dir, jobs.cmd)


def _run(spec: PassSpec, inputs: list[Path], jobs: JobOptions, total: int) -> Counter[str]:
    out_dir, decoded_dir = spec.out_dir, spec.out_dir / DECODED

    def step(name: str, job: Callable[[PassSpec, Job], None], *outputs: str | Path) -> Counter[str]:
        return run_jobs(
            name, job, spec, jobs.nj, out_dir, jobs, total=total, inputs=inputs, outputs=outputs
        )

    remove_scores(out_dir)
    if spec.decode.decode_again:
        decoded_dir.mkdir(exist_ok=True)
        inputs = [*inputs, spec.graph_dir / "HCLG.fst"]
        step("decode", decode_job, decoded_dir / "lat.JOB")
        decoded = index_job_archives(decoded_dir, "lat.JOB", io.LATTICE, decoded_dir)
        spec = replace(spec, decoded=decoded)
    wanted = {"lat.JOB.gz": True, "trans.JOB": spec.has_transforms}
    wanted[saved_states.LISTS] = spec.has_states
    _remove(out_dir, *(pattern for pattern in wanted if not wanted[pattern]))
    saved_states.drop_broken_lists(out_dir)
    io.write_file(out_dir / "num_jobs", b"%d\n" % jobs.nj)  # First, so that a missing job shows.
    counts = step(spec.adapter.name, rescore_job, *filter(wanted.get, wanted))
    spec.sources.remove()
    shutil.rmtree(decoded_dir, ignore_errors=True)
    return counts
