"""One job of `align`: compile the graphs, and align each speaker in turn."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.alignment.boundaries import kinds_of
from kaldi_bayes.alignment.graphs import BestPath
from kaldi_bayes.alignment.lattices import transcript_lattice
from kaldi_bayes.alignment.scoring import Fit
from kaldi_bayes.alignment.search import TidGraph
from kaldi_bayes.alignment.timing import evidence
from kaldi_bayes.alignment.transcripts import Exact
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.archives import ALIGNMENTS, AliDir
from kaldi_bayes.experiment.corpus import Corpus
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import LATTICES
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.training_graphs import GRAPHS, compile_graphs
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.io.fsts import FST, Fst
from kaldi_bayes.io.spool import Spool, spool
from kaldi_bayes.io.table_writer import sorted_archive
from kaldi_bayes.jobs import Job, draft_of, split_speakers, temporary_folder
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.ragged import sample_of
from kaldi_bayes.recognition.aligning import SpeakerAligner, SpeakerAlignment
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.speaker.blocks import Supervised
from kaldi_bayes.stages.aligning.align import fit_table
from kaldi_bayes.stages.aligning.align.times import POSTERIORS
from kaldi_bayes.stages.training.refining import Refining
from kaldi_bayes.transforms.statistics import Statistics, add_statistics

log = logging.getLogger(__name__)

_SAMPLE = 6  # utterances of a speaker that refine a prior, which is usually about half a minute


@dataclass(frozen=True)
class LatticeSpec:
    """How lattices are made. The graphs then hold the transitions' costs, and no search does."""

    beams: Beams
    scales: tuple[float, float]  # of the transitions and of the self-loops
    gives_alignments: bool


@dataclass(frozen=True)
class AlignSpec:
    """What every job is told."""

    data: DataDir
    lang: LangDir
    system: System
    out: AliDir
    graphs: Directory | None  # has them already
    search: AlignerOptions
    frame_shift: float
    posterior: bool  # Also write the boundaries' posteriors.
    lattices: LatticeSpec | None = None


def align_job(spec: AlignSpec, job: Job) -> None:
    """Write the alignments, transforms and fit of a job's speakers."""
    data, out, index = spec.data, AliDir(draft_of(spec.out.path)), job.index
    speakers = split_speakers(data.spk2utt, job.count)[index - 1]
    aligner = SpeakerAligner(spec.system, spec.lang.optional_silence, spec.search)
    with ExitStack() as stack:
        enter = stack.enter_context
        scratch = enter(temporary_folder(out.path))
        utts = [utt for speaker in speakers for utt in data.spk2utt[speaker]]
        work = _Work(
            spec,
            job,
            aligner,
            enter(_graphs(spec, utts, for_job((spec.graphs or out) / GRAPHS, index), scratch)),
            enter(sorted_archive(for_job(out / ALIGNMENTS, index), io.INT_VECTOR)),
            fit_table.Part(data.utt2spk, spec.frame_shift),
            enter(sorted_archive(for_job(out / POSTERIORS, index), io.MATRIX))
            if spec.posterior
            else None,
            enter(sorted_archive(for_job(out / LATTICES, index), io.LATTICE))
            if spec.lattices
            else None,
        )
        by_fmllr = aligner.stream.family.constrained
        write_transform = enter(TransformDir(out.path).writer(index)) if by_fmllr else None
        for speaker in speakers:
            with spool(io.MATRIX, scratch) as features:
                transform = work.align(speaker, features)
            if write_transform is not None:
                write_transform(speaker, transform[0])
        work.table.write(out, index)


def gather_job(work: tuple[Refining, AlignSpec], job: Job) -> None:
    """Align a sample of some speakers' utterances, and write the statistics that refine a prior."""
    plan, spec = work
    data, model, wanted = spec.data, spec.system.model, set(plan.keys)
    aligner = SpeakerAligner(spec.system, spec.lang.optional_silence, spec.search)
    method = Supervised(aligner.stream, AdaptOptions(), aligner.stream.prior.space.free)
    speakers = filter(wanted.__contains__, split_speakers(data.spk2utt, job.count)[job.index - 1])
    samples = {speaker: sample_of(data.spk2utt[speaker], _SAMPLE) for speaker in speakers}
    features = Corpus(data, spec.system.pipeline, model).features
    with temporary_folder(plan.folder) as scratch, plan.writer(job) as write:
        path = for_job(spec.graphs / GRAPHS, job.index) if spec.graphs else scratch / "fsts.gz"
        with _graphs(spec, list(chain(*samples.values())), path, scratch) as graph:
            for speaker, utts in samples.items():
                total: Statistics = ()
                found = aligner.align(utts, features, _transcripts(graph, spec), name=speaker)
                for utt in found.paths:
                    with suppress(*UNUSABLE):  # The step that needs all utterances counts it.
                        own = method.statistics(found.utterance(utt))
                        total = add_statistics(total, (own,))
                write(speaker, total)


@contextmanager
def _graphs(
    spec: AlignSpec, utts: list[str], path: Path, scratch: Path
) -> Iterator[Callable[[str], Fst]]:
    """Yield a function that reads an utterance's graph. Unless they were given, they are made."""
    text, scales = spec.data.text or {}, spec.lattices.scales if spec.lattices else (0.0, 0.0)
    if spec.graphs is None:
        known = sorted(filter(text.__contains__, utts), key=io.to_bytes)
        transcripts = ((utt, spec.lang.word_ids(text[utt])) for utt in known)
        compile_graphs(spec.lang, spec.system, transcripts, path, scales)
    offsets = io.index_archive(path, FST, scratch / "graphs")

    def read(utt: str) -> Fst:
        if utt not in text:
            raise UtteranceError(f"{spec.data / 'text'} has no transcript for it")
        if utt not in offsets and spec.graphs is not None:
            raise UtteranceError(f"{path} has no graph for it. Is it from other data?")
        if utt not in offsets or (fst := io.read_at(file, offsets[utt], FST)).start < 0:
            raise UtteranceError(
                f"{path.name} has no graph for it. Is one of its words in words.txt, but not in "
                "L.fst?"
            )
        tables = spec.system.model.transitions
        tables.check(fst.inputs[fst.inputs != 0])
        if (loops := fst.costs[tables.is_self_loop[fst.inputs]]).size and loops.any() != bool(
            scales[1]
        ):
            has, needs = ("hold", "without") if loops.any() else ("lack", "with")
            raise InputError(
                f"The graphs in {path} {has} the transitions' costs, and this run needs graphs "
                f"{needs} them. Compile them again, with neither --stage nor --use-graphs."
            )
        return fst

    with (scratch / "graphs").open("rb") as file:
        yield read


def _transcripts(graph: Callable[[str], Fst], spec: AlignSpec) -> Callable[[str], Exact]:
    return lambda utt: Exact(TidGraph.of_fst(graph(utt)), spec.search)


@dataclass(frozen=True)
class _Work:
    """A job's aligner, and where its results go."""

    spec: AlignSpec
    job: Job
    aligner: SpeakerAligner
    graph: Callable[[str], Fst]
    write_alignment: Callable[[str, Ints], None]
    table: fit_table.Part
    write_posterior: Callable[[str, Floats], None] | None
    write_lattice: Callable[[str, io.Lattice], None] | None

    def align(self, speaker: str, kept: Spool[Floats]) -> Floats:
        """Align one speaker, and return their transform. Their features wait on disk, in `kept`."""
        spec, system = self.spec, self.spec.system
        corpus = Corpus(spec.data, system.pipeline, system.model)

        def features(utt: str) -> Floats:
            if utt not in kept:
                kept[utt] = corpus.features(utt)
            return kept[utt]

        utts = spec.data.spk2utt[speaker]
        found = self.aligner.align(utts, features, _transcripts(self.graph, spec), name=speaker)
        found = self._with_lattices(found)
        self.job.tally("speakers not adapted to", not found.adapted)
        if self.write_posterior is not None:
            kinds = kinds_of(spec.lang.phone_labels, spec.lang.optional_silence)
            edges = self.aligner.boundaries(found, kinds, spec.data.raw_features)
        stretch = max(1, round(fit_table.STRETCH / spec.frame_shift))
        for utt, path in found.paths.items():
            loglikes = found.along(utt)
            self.write_alignment(utt, path.tids)
            self.table.measured(utt, len(path.tids), Fit.of(*loglikes, stretch), self._note(utt))
            if self.write_posterior is not None:
                by_phone = np.append(evidence(*loglikes, path.edges), 0)
                self.write_posterior(utt, np.column_stack([edges(utt), by_phone]))
            self.job.done()
        for utt, fault in found.faults.items():
            self.job.failed(utt, fault)
            self.table.failed(utt, "; ".join(filter(None, [fault, self._note(utt)])))
        return self.aligner.for_kaldi(found)

    def _with_lattices(self, found: SpeakerAlignment) -> SpeakerAlignment:
        """Write any lattices. An utterance that can have none loses its alignment too."""
        if (how := self.spec.lattices) is None or self.write_lattice is None:
            return found
        paths, faults, speech = {}, dict(found.faults), found.speech
        scorers = self.aligner.boosted(found)
        for utt, path in found.paths.items():
            scorer = scorers(speech.environments.get(utt))
            try:
                lattice = transcript_lattice(
                    self.graph(utt), scorer, speech.features(utt), how.beams
                )
            except UtteranceError as error:
                faults[utt] = str(error)
                continue
            self.write_lattice(utt, lattice.to_lattice())
            if how.gives_alignments:
                path = BestPath.of_tids(lattice.best_alignment(how.beams.acwt), scorer.transitions)
            paths[utt] = path
        return replace(found, paths=paths, faults=faults)

    def _note(self, utt: str) -> str:
        lang, words = self.spec.lang, (self.spec.data.text or {}).get(utt)
        if unknown := lang.unknown_words(words or ()):
            log.warning("%s: %s lacks %s", utt, lang.words_file, " ".join(unknown))
            return "not in the lexicon: " + " ".join(unknown)
        return "the transcript is empty" if words == [] else ""
