"""The `decode` stage: check the inputs, run its steps, and score."""

import logging
import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.ali_dir import ALIGNMENTS
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.lattice_search import require_decoder
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, claim, run_jobs
from kaldi_bayes.recognition.decoding import SpeakerDecoder, system_for
from kaldi_bayes.settings.decoding import (
    DecodeOptions,
    DecodeStageOptions,
    ProfileOptions,
    SearchOptions,
)
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions, SpeakerOptions
from kaldi_bayes.stages.decoding.enrolment import check_supervision
from kaldi_bayes.stages.decoding.gathering import Gathering, refined_system
from kaldi_bayes.stages.decoding.preset import UNADAPTED, Decoding, enrol_job, first_pass_job
from kaldi_bayes.stages.decoding.presets import PassSpec, search_job
from kaldi_bayes.stages.decoding.run import write_results
from kaldi_bayes.stages.decoding.utterances import Sources
from kaldi_bayes.stages.scoring.summary import check_scorable, conclude_decode
from kaldi_bayes.stages.training import refining

log = logging.getLogger(__name__)

_FIRST_PASS, _SEARCH, _RESCORING = 0, 2, 4  # the last step of each
_JOB_FRAMES = 6000  # Unless --nj asks for it, less speech is not worth a job of its own.
_WORK = ".decoding"  # Holds what the steps hand on, until the stage is finished.


def decode(
    graph_dir: Path,
    data_dir: Path,
    decode_dir: Path,
    beams: SearchOptions,
    stage: DecodeStageOptions,
    profiles: ProfileOptions,
    options: DecodeOptions,
    speakers: SpeakerModelOptions,
    refine: RefineOptions,
    jobs: JobOptions,
) -> None:
    """Write `decode_dir` as `steps/decode_fmllr.sh` does, and score it."""
    graph, data, out = GraphDir(graph_dir), DataDir(data_dir), DecodeDir(decode_dir)
    given = None if stage.si_dir is None else DecodeDir(stage.si_dir)
    check_separate(
        out, graph, data, given, profiles.resume_from, profiles.enrol_data, profiles.lang
    )
    if not stage.skip_scoring:
        check_scorable(data, graph, scoring_opts=stage.scoring_opts)
    elif jobs.stage > _RESCORING:
        log.warning("--stage=%d and --skip-scoring leave nothing to do.", jobs.stage)
    if jobs.stage <= _RESCORING:
        system = system_for(out.parent, graph, options, given)
        decoder = SpeakerDecoder(system, graph, beams, options, speakers)
        _Run(decoder, data, out, profiles, jobs, stage.max_failed).run(given, refine)
    conclude_decode(
        data,
        graph,
        given,
        out,
        jobs.cmd,
        skip_scoring=stage.skip_scoring,
        scoring_opts=stage.scoring_opts,
    )
    if jobs.stage <= _RESCORING:  # Last, so that a run which is killed as it scores keeps it.
        shutil.rmtree(out / _WORK)
        shutil.rmtree(out / refining.FOLDER, ignore_errors=True)


class _Run:
    """The steps before scoring. Making one checks the inputs, and writes nothing."""

    def __init__(
        self,
        decoder: SpeakerDecoder,
        data: DataDir,
        out: DecodeDir,
        profiles: ProfileOptions,
        jobs: JobOptions,
        max_failed: float,
    ) -> None:
        self._decoder, self._data, self._out = decoder, data, out
        self._profiles, self._jobs, self._max_failed = profiles, jobs, max_failed
        corpus, preset = CorpusSpec(data, decoder.system, None), Decoding(decoder)
        alignments = out / _WORK / "enrol" if profiles.enrol_data else None
        options = profiles.recast(SpeakerOptions, enrol_ali_dir=alignments)
        self._spec = PassSpec(preset, Sources(corpus, None, options), out, has_transforms=True)
        self._earlier = check_supervision(decoder.new_speaker(), options, data.spk2utt)
        if profiles.lang and (enrolment := self._spec.sources.enrolment):
            decoder.system.checked(LangDir(profiles.lang))
            if not enrolment.data.has_text:
                raise InputError(f"{enrolment.data} has no transcripts (text) to enrol on")
        if jobs.stage <= _SEARCH:
            require_decoder("decode")
        too_long, frames = self._lengths()
        check_ready(corpus, jobs, max_failed, unusable=too_long)
        for utt, cause in too_long.items():
            log.warning("%s will be left out: %s.", utt, cause)
        self._inputs = [*self._spec.sources.inputs, *preset.inputs(decoder.system), *self._earlier]
        parts = (
            len(data.utterances) if jobs.nj else min(frames // _JOB_FRAMES, len(data.utterances))
        )
        self._count = choose_num_jobs(jobs, max(parts, len(data.spk2utt)))
        self._tallies = Counter[str]()

    def _lengths(self) -> tuple[dict[str, str], int]:
        """Return the utterances that do not fit in memory, with why, and the number of all frames.

        A queue's jobs may have more memory than there is here, so they judge for themselves.
        """
        too_long, lengths = {}, self._data.known_lengths()
        is_local = Path((self._jobs.cmd or "run.pl").split()[0]).name == "run.pl"
        for utt, frames in lengths.items() if is_local else ():
            try:
                self._decoder.search.check_length(frames)
            except UtteranceError as error:
                too_long[utt] = str(error)
        return too_long, sum(lengths.values())

    def run(self, given: DecodeDir | None, refine: RefineOptions) -> None:
        """Write the lattices, transforms and states."""
        data, jobs, work = self._data, self._jobs, self._out / _WORK
        claim(self._out.path)
        work.mkdir(exist_ok=True)
        self._enrol()
        if jobs.stage <= _SEARCH and given is not None:
            self._use(lattices=(index := given.index(work)))
            check_ready(self._spec.sources.corpus, jobs, 1, lattices=index)
        elif jobs.stage <= _SEARCH:
            task: Any = self._spec, work / "first_pass"
            self._use(lattices=self._step(first_pass_job, task, len(data.spk2utt), _FIRST_PASS))
        self._refine(refine)
        task = self._spec, self._decoder.search, work / "decode"
        self._use(lattices=(index := self._step(search_job, task, len(data.utterances), _SEARCH)))

        with index.open(io.LATTICE) as table:  # Earlier results stay unless this has gone well.
            found = sum(utt in table for utt in data.utterances)
        lost = len(data.utterances) - found
        check_failures(Counter(done=found, failed=lost), self._max_failed, "utterances")
        counts = write_results(
            self._spec, self._inputs, replace(jobs, nj=self._count), self._max_failed, self._earlier
        )
        for number, what in (
            (self._tallies, "were searched"),
            (counts, "could not be rescored, and stay"),
        ):
            if number[UNADAPTED]:
                log.warning(
                    "%d utterances %s without adapting to them. The logs in %s give each cause.",
                    *(number[UNADAPTED], what, self._out / "log"),
                )

    def _use(self, **indexes: Any) -> None:
        self._spec = replace(self._spec, sources=replace(self._spec.sources, **indexes))

    def _refine(self, options: RefineOptions) -> None:
        """Go on with priors that are refined from the first pass, unless they were trained."""
        decoder, sources, beams = self._decoder, self._spec.sources, self._decoder.beams
        gathering = Gathering(sources, beams.acwt, seconds=beams.first_seconds, searching=True)
        jobs = replace(self._jobs, nj=self._count)
        system = refined_system(gathering, decoder.options.si_weight, self._out.path, options, jobs)
        if system is not decoder.system:
            self._decoder = replace(decoder, system=system)
            self._spec = replace(self._spec, preset=Decoding(self._decoder))
            self._use(corpus=replace(sources.corpus, system=system))
            self._inputs = list(dict.fromkeys(self._inputs + system.inputs))

    def _enrol(self) -> None:
        """Align the enrolment of the speakers who are to be decoded."""
        if (corpus := self._spec.sources.enrolment) is None or self._profiles.lang is None:
            return
        names = [name for name in corpus.data.spk2utt if name in self._data.spk2utt]
        self._inputs += [*corpus.data.existing("text"), self._profiles.lang]
        self._inputs += [self._profiles.lang / "phones"]
        task = corpus, LangDir(self._profiles.lang), names, self._out / _WORK / "enrol"
        self._use(enrol_alignments=self._step(enrol_job, task, len(names), _FIRST_PASS))

    def _step(
        self, job: Callable[[Any, Job], None], task: Any, parts: int, last: int
    ) -> ArchiveIndex:
        """Run a step unless `--stage` is past it, and index what it writes in the task's folder."""
        folder, aligns = task[-1], job is enrol_job
        pattern, codec = (ALIGNMENTS, io.INT_VECTOR) if aligns else ("lat.JOB", io.LATTICE)
        if self._jobs.stage <= last:
            folder.mkdir(exist_ok=True)
            counts = run_jobs(
                *(folder.name, job, task, min(self._count, parts), self._out.path, self._jobs),
                total=None if aligns else parts,
                inputs=self._inputs,
                outputs=folder / pattern,
            )
            self._tallies.update(counts)
            if aligns:
                check_failures(counts, self._max_failed, "enrolment utterances")
        elif not folder.is_dir():
            raise InputError(
                f"--stage={self._jobs.stage} needs the results of step {last}, which only an "
                f"unfinished run leaves in {self._out}. Use --stage=0."
            )
        return index_job_archives(folder, pattern, codec, folder)  # type: ignore[misc]
