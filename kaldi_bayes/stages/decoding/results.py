"""Run the jobs that write a decode directory, replace its results, and report on them."""

import logging
import shutil
from collections import Counter
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import some_of
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.jobs import check_failures, noted, replacing
from kaldi_bayes.stages.decoding import states, voices
from kaldi_bayes.stages.decoding.job import (
    DISCOUNTED,
    NOISY,
    NOT_RESCORED,
    WORK,
    PassSpec,
    pass_job,
)
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training import refining

log = logging.getLogger(__name__)

_RESULTS = "lat.JOB.gz", "trans.JOB", states.LISTS, voices.RTTM, "num_jobs"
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
    if counts[NOISY]:
        message = "%d utterances have a noise, a channel or a room that the model was adapted to. "
        log.info(message + "The logs in %s give each speaker's.", counts[NOISY], logs)
    if counts["hypotheses"]:
        log.info("Scored %d hypotheses one by one.", counts["hypotheses"])
    for name in sorted(name for name in counts if name.startswith("lists with")):
        log.warning("There were %d %s.", counts[name], name)
    backed_off = {name: n for name, n in sorted(counts.items()) if name.startswith("backed off")}
    if backed_off:
        total = sum(backed_off.values()) + counts["estimated in full"]
        shares = ", ".join(f"{n} {name}" for name, n in backed_off.items())
        log.warning("ML had too little data. Of %d transforms, one a class, %s.", total, shares)


def write_results(spec: PassSpec, steps: Steps, max_failed: float, earlier: list[Path]) -> None:
    """Run the jobs, and replace the directory's results if few enough utterances failed.

    The `earlier` states of speakers who are absent are saved again.
    """
    out, sources, speakers = spec.out, spec.sources, spec.sources.options
    count = min(steps.count, len(utts := sources.corpus.data.utterances))
    steps = steps.reading(*sources.corpus.system.inputs, *earlier)
    with replacing(out.path, *_RESULTS) as draft:
        written = [draft / name for name in spec.results]
        counts = steps.run(spec.preset.name, pass_job, spec, written, sources.size, count)
        check_failures(counts, max_failed, "utterances" + " or pieces" * (sources.size > len(utts)))
        if sources.layouts:
            voices.write_rttm(sources, draft)
        states.report_supervision(counts, speakers, max_failed)
        states.bring_along(earlier if speakers.save_states else (), draft)
        io.write_file(draft / "num_jobs", b"%d\n" % count)
        states.keep_earlier(out.path, draft, count)
        out.remove_scores()
    _report(counts, out / "log")


def clean_up(out: DecodeDir) -> None:
    """Remove what the steps handed on."""
    for name in (WORK, refining.FOLDER):
        shutil.rmtree(out / name, ignore_errors=True)
