"""The `decode` stage: check the inputs, run its three steps, and score."""

import logging
import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import LATTICES, DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.lattice_search import require_decoder
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.system import System
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, claim, replacing, run_jobs
from kaldi_bayes.settings.decoding import SearchOptions, SpeakerModelOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.decode.rescoring import rescore_job
from kaldi_bayes.stages.decode.searches import first_pass_job, search_job
from kaldi_bayes.stages.decode.spec import UNADAPTED, DecodeSpec
from kaldi_bayes.workflows.scoring.summary import check_scorable, score_and_compare

log = logging.getLogger(__name__)

_OUTPUTS = LATTICES, "trans.JOB"
_FIRST_PASS, _SEARCH, _RESCORING = 0, 2, 4  # the last step of each


def decode(
    graph_dir: Path,
    data_dir: Path,
    decode_dir: Path,
    search: SearchOptions,
    options: SpeakerModelOptions,
    jobs: JobOptions,
) -> None:
    """Write `decode_dir` as `steps/decode_fmllr.sh` does, and score it."""
    graph, data, out = GraphDir(graph_dir), DataDir(data_dir), DecodeDir(decode_dir)
    given = None if search.si_dir is None else DecodeDir(search.si_dir)
    check_separate(out, graph, data, given)
    if not search.skip_scoring:
        check_scorable(data, graph, scoring_opts=search.scoring_opts)
    elif jobs.stage > _RESCORING:
        log.warning("--stage=%d and --skip-scoring leave nothing to do.", jobs.stage)
    if jobs.stage <= _RESCORING:
        system = System(out.parent).checked(graph, given)
        # Searches do not depend on these, so a rerun that changes them keeps what is finished.
        plain = replace(search, skip_scoring=False, scoring_opts="", max_failed=1.0)
        spec = DecodeSpec(CorpusSpec(data, system, None), graph, out, plain, options)
        if len(spec.speaker_model().method.streams) == 1:
            options.warn_if_given("si_weight", "without a prior for final.alimdl")
        if jobs.stage <= _SEARCH:
            require_decoder("decode")
        check_ready(spec.corpus, jobs, search.max_failed)
        claim(out.path)
        _run(spec, given, jobs, search.max_failed)
    if not search.skip_scoring:
        score_and_compare(
            data, graph, given, out, jobs.cmd, advise=False, scoring_opts=search.scoring_opts
        )
    if jobs.stage <= _RESCORING:  # Last, so that a run which is killed as it scores keeps it.
        shutil.rmtree(spec.work_dir)


def _run(spec: DecodeSpec, given: DecodeDir | None, jobs: JobOptions, max_failed: float) -> None:
    data, out = spec.corpus.data, spec.out
    count = choose_num_jobs(jobs, len(data.spk2utt))
    inputs = [*spec.corpus.inputs, *spec.corpus.system.inputs, spec.graph.graph_file]

    def step(
        name: str, job: Callable[[DecodeSpec, Job], None], *outputs: str | Path
    ) -> Counter[str]:
        total = len(data.spk2utt if job is first_pass_job else data.utterances)
        return run_jobs(
            name, job, spec, count, out.path, jobs, total=total, inputs=inputs, outputs=outputs
        )

    def lattices(folder: Path, job: Callable[[DecodeSpec, Job], None], last: int) -> ArchiveIndex:
        """Run a search unless `--stage` is past it, and index its lattices."""
        if jobs.stage <= last:
            folder.mkdir(parents=True, exist_ok=True)
            tallies.update(step(folder.name, job, folder / "lat.JOB"))
        elif not folder.is_dir():
            raise InputError(
                f"--stage={jobs.stage} needs the lattices of step {last}, which only an unfinished "
                f"run leaves in {out}. Use --stage=0."
            )
        return index_job_archives(folder, "lat.JOB", io.LATTICE, folder)

    tallies = Counter[str]()
    if jobs.stage <= _SEARCH and given is not None:
        spec.work_dir.mkdir(parents=True, exist_ok=True)
        spec = replace(spec, lattices=given.index(spec.work_dir))
        check_ready(spec.corpus, jobs, 1, lattices=spec.lattices)
    elif jobs.stage <= _SEARCH:
        spec = replace(spec, lattices=lattices(spec.first_dir, first_pass_job, _FIRST_PASS))
    spec = replace(spec, lattices=lattices(spec.search_dir, search_job, _SEARCH))

    with spec.decoded() as source:  # Earlier results stay unless the search has gone well.
        found = sum(utt in source.lattices for utt in data.utterances)
    check_failures(
        Counter(done=found, failed=len(data.utterances) - found), max_failed, "utterances"
    )
    with replacing(out.path, *_OUTPUTS, "num_jobs") as draft:
        counts = step("rescore", rescore_job, *(draft / name for name in _OUTPUTS))
        io.write_file(draft / "num_jobs", b"%d\n" % count)
        out.remove_scores()
    for number, what in (tallies, "were searched"), (counts, "could not be rescored, and stay"):
        if number[UNADAPTED]:
            log.warning(
                "%d utterances %s without adapting to them. The logs in %s give each cause.",
                *(number[UNADAPTED], what, out / "log"),
            )
