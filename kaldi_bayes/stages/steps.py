"""What all the steps of one run of a stage have in common."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from kaldi_bayes.jobs import Job, run_jobs
from kaldi_bayes.settings.jobs import JobOptions

Spec = TypeVar("Spec")


@dataclass(frozen=True)
class Steps:
    """Runs steps as `count` jobs, which log to `<out_dir>/log`."""

    out_dir: Path
    options: JobOptions
    count: int
    inputs: tuple[Path, ...] = ()  # the files whose change makes earlier results stale

    def reading(self, *inputs: Path) -> "Steps":
        """Return the same with more inputs."""
        return replace(self, inputs=(*self.inputs, *inputs))

    def run(
        self,
        name: str,
        job: Callable[[Spec, Job], None],
        spec: Spec,
        outputs: Iterable[Path],
        items: int,
        parts: int | None = None,
    ) -> Counter[str]:
        """Do as `run_jobs` does, for work that counts so many `items` and has so many `parts`."""
        count = min(self.count, parts or items)
        return run_jobs(
            *(name, job, spec, count, self.out_dir, self.options),
            total=items,
            inputs=self.inputs,
            outputs=outputs,
        )
