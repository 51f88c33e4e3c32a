"""The `rescore` stage: a decode directory in, a decode directory out."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.blocks import Block, SpeakerBlock
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Method, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import RescoreStageOptions
from kaldi_bayes.stages.archives import ArchiveIndex, index_job_archives, job_archives
from kaldi_bayes.stages.compare import score_and_compare
from kaldi_bayes.stages.corpus import Corpus, CorpusSpec
from kaldi_bayes.stages.directories import check_separate, model_directory
from kaldi_bayes.stages.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.stages.score import remove_scores
from kaldi_bayes.stages.systems import System

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Spec:
    corpus: CorpusSpec
    lattices: ArchiveIndex
    out_dir: Path
    options: RescoreOptions
    block: str


@dataclass(frozen=True)
class Utterances:
    """Features and lattices, by utterance."""

    corpus: Corpus
    lattices: Mapping[str, io.Lattice]
    lattices_name: str
    model: AcousticModel

    def load(self, utt: str) -> Utterance:
        """Read an utterance, or raise UtteranceError."""
        if utt not in self.lattices:
            raise UtteranceError(f"{self.lattices_name} has no lattice for it")
        features = self.corpus.features(utt, self.model)
        transform = self.corpus.transform(utt, self.model.gaussians.dim)
        try:
            utterance = Utterance(features, SortedLattice.of(self.lattices[utt]), transform)
            utterance.check(self.model)
        except UtteranceError as error:
            raise UtteranceError(f"{self.lattices_name}: {error}") from None
        return utterance

    def rescore(
        self, block: Block, utts: Sequence[str], job: Job
    ) -> Iterator[tuple[str, Utterance, Rescored] | tuple[str, None, None]]:
        """Rescore one speaker's utterances in order, and count those done and failed."""
        for _ in range(block.passes):
            for utt in utts:
                with suppress(UtteranceError):  # It is counted below.
                    block.observe(self.load(utt))
            block.end_pass()
        for utt in utts:
            try:
                utterance = self.load(utt)
                result = block.rescore(utterance)
            except (UtteranceError, np.linalg.LinAlgError) as error:
                job.failed(utt, str(error))
                yield utt, None, None
                continue
            for note in result.notes:
                job.tally(note)
            job.done()
            yield utt, utterance, result


def _new_block(name: str, method: Method) -> Block:
    if name == "speaker" and isinstance(method, LowerBound):
        return SpeakerBlock(method)
    return Block(method)


def _rescore_job(spec: _Spec, job: Job) -> None:
    system = System(spec.corpus.exp_dir)
    method = system.method(spec.options, spec.corpus.transforms is not None)
    with ExitStack() as stack:
        corpus = stack.enter_context(spec.corpus.open())
        lattices = stack.enter_context(spec.lattices.open(io.LATTICE))
        path = spec.out_dir / f"lat.{job.index}.gz"
        writer = stack.enter_context(io.TableWriter.to_file(path, io.LATTICE))
        source = Utterances(corpus, lattices, str(spec.lattices.source), system.model)
        for utts in corpus.speakers(job).values():
            for utt, _, result in source.rescore(_new_block(spec.block, method), utts, job):
                if result is not None:
                    writer.write(utt, result.lattice.to_lattice())
                elif utt in lattices:  # It keeps its first-pass lattice.
                    writer.write(utt, lattices[utt])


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


def _report_back_off(counts: Counter[str]) -> None:
    backed_off = {name: n for name, n in sorted(counts.items()) if name.startswith("backed off")}
    if backed_off:
        total = sum(backed_off.values()) + counts["estimated in full"]
        shares = ", ".join(f"{n} {name}" for name, n in backed_off.items())
        log.warning("ML had too little data. Of %d transforms, one a class, %s.", total, shares)


def rescore(
    lang_dir: Path,
    data_dir: Path,
    in_dir: Path,
    out_dir: Path,
    options: RescoreOptions,
    stage: RescoreStageOptions,
    jobs: JobOptions,
) -> None:
    """Write the lattices of `in_dir`, rescored, to `out_dir`, and score them."""
    system, data = System(model_directory(out_dir)), io.DataDir(data_dir)
    check_separate(out_dir, lang_dir, data_dir, in_dir, stage.transform_dir)
    if not stage.skip_scoring:
        io.read_symbols(lang_dir / "words.txt")  # Fail now, not after the work.
    if jobs.stage <= 0:
        _write_lattices(system, data, in_dir, out_dir, options, stage, jobs)
    if not stage.skip_scoring:
        score_and_compare(data_dir, lang_dir, in_dir, out_dir, jobs.cmd)


def _write_lattices(
    system: System,
    data: io.DataDir,
    in_dir: Path,
    out_dir: Path,
    options: RescoreOptions,
    stage: RescoreStageOptions,
    jobs: JobOptions,
) -> None:
    system.method(options, stage.transform_dir is not None)  # Fail before any job starts.
    usual = len(job_archives(in_dir, "lat.JOB.gz"))
    _check_first_pass(in_dir, system)
    out_dir.mkdir(exist_ok=True)
    corpus = CorpusSpec.prepare(data.path, system.path, stage.transform_dir, out_dir)
    lattices = index_job_archives(in_dir, "lat.JOB.gz", io.LATTICE, out_dir)
    with lattices.open(io.LATTICE) as table:
        strangers = [key for key in table if key not in data.utt2spk]
    if strangers:
        log.warning(
            "Leaving out %d lattices, such as %s, that %s does not list.",
            *(len(strangers), strangers[0], data.path / "utt2spk"),
        )

    num_jobs = choose_num_jobs(jobs, len(data.spk2utt), usual)
    remove_scores(out_dir)
    with io.atomic_write(out_dir / "num_jobs") as file:  # First, so that a missing job shows.
        file.write(b"%d\n" % num_jobs)
    counts = run_jobs(
        "rescore",
        _rescore_job,
        _Spec(corpus, lattices, out_dir, options, stage.block),
        num_jobs,
        out_dir,
        jobs,
        total=len(data.utterances),
        inputs=[*corpus.inputs, *system.inputs],
        outputs="lat.JOB.gz",
    )
    lattices.remove()
    corpus.remove()
    try:
        check_failures(counts, stage.max_failed, "utterances")
    except InputError:
        for path in job_archives(out_dir, "lat.JOB.gz"):
            path.unlink()
        raise
    _report_back_off(counts)
