"""The `rescore` stage: a decode directory in, a decode directory out."""

import logging
import shutil
from collections import ChainMap, Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.blocks import new_block
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Method
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import DecodeOptions, RescoreStageOptions
from kaldi_bayes.stages.archives import ArchiveIndex, index_job_archives, job_archives
from kaldi_bayes.stages.compare import score_and_compare
from kaldi_bayes.stages.corpus import CorpusSpec
from kaldi_bayes.stages.decoder import all_loglikes, check_decoder, decoding
from kaldi_bayes.stages.directories import check_separate, model_directory
from kaldi_bayes.stages.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.stages.jobs.state import numbered_files
from kaldi_bayes.stages.score import remove_scores
from kaldi_bayes.stages.systems import System
from kaldi_bayes.stages.utterances import Utterances

log = logging.getLogger(__name__)

_DECODED = ".decoded"  # Holds the lattices of the second decode until they are rescored.


@dataclass(frozen=True)
class _Spec:
    corpus: CorpusSpec
    lattices: ArchiveIndex
    graph_dir: Path
    out_dir: Path
    options: RescoreOptions
    extras: tuple[Options, ...]
    block: str
    decode: DecodeOptions
    decoded: ArchiveIndex | None = None

    def method(self, system: System) -> Method:
        return system.method(self.options, self.corpus.transforms is not None, self.extras)


def _has_transforms(method: Method) -> bool:
    return isinstance(method, LowerBound) and method.streams[0].family.constrained


def _decode_job(spec: _Spec, job: Job) -> None:
    """Adapt to each utterance, and search the graph again."""
    system = System(spec.corpus.exp_dir)
    method, path = spec.method(system), spec.out_dir / _DECODED / f"lat.{job.index}"
    assert isinstance(method, LowerBound)
    model = system.path / "final.mdl"
    with (
        Utterances.open(spec.corpus, spec.lattices, system.model) as source,
        decoding(model, spec.graph_dir, spec.options.acwt, spec.decode, path) as decode,
    ):
        for utts in source.corpus.speakers(job).values():
            block = new_block(spec.block, method, spec.extras)
            for utt, outcome in source.rescore(block, utts, job):
                if outcome is not None:
                    beliefs = block.pooled or method.posteriors(*outcome)
                    decode(utt, all_loglikes(method, outcome[0], beliefs))


def _rescore_job(spec: _Spec, job: Job) -> None:
    """Write lattices and, for fMLLR, transforms: by speaker if they are pooled."""
    system = System(spec.corpus.exp_dir)
    method = spec.method(system)
    with ExitStack() as stack:
        source = stack.enter_context(Utterances.open(spec.corpus, spec.lattices, system.model))
        if spec.decoded is not None:
            decoded = stack.enter_context(spec.decoded.open(io.LATTICE))
            source = replace(source, lattices=ChainMap(decoded, source.lattices))  # type: ignore[arg-type]
        path = spec.out_dir / f"lat.{job.index}.gz"
        lattices = stack.enter_context(io.TableWriter.to_file(path, io.LATTICE))
        transforms = None
        if _has_transforms(method):
            path = spec.out_dir / f"trans.{job.index}"
            transforms = stack.enter_context(io.TableWriter.to_file(path, io.MATRIX))
        for speaker, utts in source.corpus.speakers(job).items():
            block = new_block(spec.block, method, spec.extras)
            for utt, outcome in source.rescore(block, utts, job):
                if outcome is None:
                    if utt in source.lattices:  # It keeps its first-pass lattice.
                        lattices.write(utt, source.lattices[utt])
                    continue
                lattices.write(utt, outcome[1].lattice.to_lattice())
                if transforms is not None and not block.pooled:
                    assert isinstance(method, LowerBound)
                    belief = (outcome[1].shared or method.posteriors(*outcome))[0]
                    transforms.write(utt, belief.likeliest.mean[0].astype(np.float32))
            if transforms is not None and block.pooled:
                transforms.write(speaker, block.pooled[0].likeliest.mean[0].astype(np.float32))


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
    backed_off = {name: n for name, n in sorted(counts.items()) if name.startswith("backed off")}
    if backed_off:
        total = sum(backed_off.values()) + counts["estimated in full"]
        shares = ", ".join(f"{n} {name}" for name, n in backed_off.items())
        log.warning("ML had too little data. Of %d transforms, one a class, %s.", total, shares)


def _remove(out_dir: Path, *patterns: str) -> None:
    for pattern in patterns:
        for _, path in list(numbered_files(out_dir / pattern)):
            path.unlink()


def rescore(
    lang_dir: Path,
    data_dir: Path,
    in_dir: Path,
    out_dir: Path,
    options: RescoreOptions,
    stage: RescoreStageOptions,
    decode: DecodeOptions,
    jobs: JobOptions,
    *extras: Options,
) -> None:
    """Write the lattices of `in_dir`, rescored, to `out_dir`, and score them.

    `extras` are the options of particular methods and blocks.
    """
    system, data = System(model_directory(out_dir)), io.DataDir(data_dir)
    check_separate(out_dir, lang_dir, data_dir, in_dir, stage.transform_dir)
    if not stage.skip_scoring:
        io.read_symbols(lang_dir / "words.txt")  # Whatever can fail fails before the work.
    if jobs.stage <= 0:
        method = system.method(options, stage.transform_dir is not None, extras)
        new_block(stage.block, method, extras)
        if decode.decode_again:
            if not isinstance(method, LowerBound):
                raise InputError(f"--method={options.method} has no transform to decode again with")
            check_decoder(lang_dir, system.model.gaussians.num_pdfs)
        usual = len(job_archives(in_dir, "lat.JOB.gz"))
        _check_first_pass(in_dir, system)
        out_dir.mkdir(exist_ok=True)
        corpus = CorpusSpec.prepare(data_dir, system.path, stage.transform_dir, out_dir)
        lattices = index_job_archives(in_dir, "lat.JOB.gz", io.LATTICE, out_dir)
        _warn_of_strangers(lattices, data)
        spec = _Spec(corpus, lattices, lang_dir, out_dir, options, extras, stage.block, decode)
        jobs = replace(jobs, nj=choose_num_jobs(jobs, len(data.spk2utt), usual))
        counts = _run(spec, system, _has_transforms(method), jobs, len(data.utterances))
        try:
            check_failures(counts, stage.max_failed, "utterances")
        except InputError:
            _remove(out_dir, "lat.JOB.gz", "trans.JOB")
            raise
        _report(counts)
    if not stage.skip_scoring:
        score_and_compare(data_dir, lang_dir, in_dir, out_dir, jobs.cmd)


def _run(
    spec: _Spec, system: System, has_transforms: bool, jobs: JobOptions, total: int
) -> Counter[str]:
    out_dir, decoded_dir = spec.out_dir, spec.out_dir / _DECODED
    inputs = [*spec.corpus.inputs, *system.inputs]

    def step(name: str, job: Callable[[_Spec, Job], None], *outputs: str | Path) -> Counter[str]:
        return run_jobs(
            name, job, spec, jobs.nj, out_dir, jobs, total=total, inputs=inputs, outputs=outputs
        )

    remove_scores(out_dir)
    if spec.decode.decode_again:
        decoded_dir.mkdir(exist_ok=True)
        inputs.append(spec.graph_dir / "HCLG.fst")
        step("decode", _decode_job, decoded_dir / "lat.JOB")
        decoded = index_job_archives(decoded_dir, "lat.JOB", io.LATTICE, decoded_dir)
        spec = replace(spec, decoded=decoded)
    if not has_transforms:
        _remove(out_dir, "trans.JOB")
    with io.atomic_write(out_dir / "num_jobs") as file:  # First, so that a missing job shows.
        file.write(b"%d\n" % jobs.nj)
    counts = step("rescore", _rescore_job, "lat.JOB.gz", *["trans.JOB"] * has_transforms)
    spec.lattices.remove()
    spec.corpus.remove()
    shutil.rmtree(decoded_dir, ignore_errors=True)
    return counts
