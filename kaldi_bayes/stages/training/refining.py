"""Refine the priors of a model that has no trained ones, from the speech that a stage is given.

Jobs gather the statistics of a sample of the speakers, in a way that the stage supplies, and one
more job refines each prior from them. Neither the sample nor its order depends on the job count.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.system import System
from kaldi_bayes.jobs import Job
from kaldi_bayes.ragged import sample_of
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.training.refinement import refined
from kaldi_bayes.transforms.statistics import Statistics
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector

log = logging.getLogger(__name__)

Spec = TypeVar("Spec")

MOST_SPEAKERS = 256  # More would add little to a refinement, and cost time and memory.
FOLDER = ".refined"  # in a stage's output directory. The stage removes it once it has finished.

_STATISTICS = "stats.JOB"
_ANY_SPACE = "0" * 16  # These statistics never leave the run, so they need no fingerprint.


@dataclass(frozen=True)
class Refining:
    """What a stage learns its priors from. It is small, and belongs in a job's specification."""

    system: System
    priors: tuple[str, ...]  # the name of each stream's
    keys: tuple[str, ...]  # of the sample: speakers, or whatever else has one transform
    folder: Path

    @classmethod
    def of(
        cls,
        system: System,
        priors: Sequence[str],
        keys: Sequence[str],
        out_dir: Path,
        options: RefineOptions,
    ) -> "Refining | None":
        """Return the plan, or None if the priors are to stay as they are."""
        if system.prior_files and options.refine_prior:
            options.warn_if_given("refine_prior", f"with the trained priors in {system}")
        if system.prior_files or not options.refine_prior or len(keys) < 2:
            return None
        return cls(system, tuple(priors), tuple(sample_of(keys, MOST_SPEAKERS)), out_dir / FOLDER)

    @property
    def result(self) -> System:
        """The system with the refined priors, once `run` has written them."""
        return self.system.refined_in(self.folder)

    def run(
        self,
        gather: Callable[[tuple["Refining", Spec], Job], None],
        spec: Spec,
        steps: Steps,
        name: str = "acc_refine",
        *outputs: str,
    ) -> None:
        """Run `gather`, which uses `writer` for its share of the keys, and refine the priors."""
        self.folder.mkdir(exist_ok=True)
        written = [self.folder / each for each in (_STATISTICS, *outputs)]
        steps.run(name, gather, (self, spec), written, len(self.keys))
        index = index_job_archives(self.folder, _STATISTICS, io.VECTOR, self.folder)
        written = [self.folder / each for each in self.priors]
        steps.run("refine", _refine, (self, index), written, len(written), parts=1)
        log.info(
            "The prior is refined from this speech, so each result depends on the other "
            "utterances. --refine-prior=false turns that off."
        )

    @contextmanager
    def writer(self, job: Job) -> Iterator[Callable[[str, Statistics], None]]:
        """Yield a function that takes a key and its streams' statistics, if it has any."""
        with io.TableWriter.to_file(self.folder / f"stats.{job.index}", io.VECTOR) as table:

            def write(key: str, statistics: Statistics) -> None:
                for name, stats in zip(self.priors, statistics, strict=False):
                    vector = stats_to_vector(stats, _ANY_SPACE)
                    if np.isfinite(vector).all():
                        table.write(f"{name}-{key}", vector)
                job.done()

            yield write


def _refine(spec: tuple[Refining, ArchiveIndex], job: Job) -> None:
    plan, index = spec
    with index.open(io.VECTOR) as table:
        for name in plan.priors:
            keys = [key for key in (f"{name}-{each}" for each in plan.keys) if key in table]
            found = (stats_from_vector(table[key], f"{index.source}, key {key}")[0] for key in keys)
            refined(plan.system.prior(name), found).save(plan.folder / name)
            log.info("Refined %s from %d sets of statistics.", name, len(keys))
            job.done()
