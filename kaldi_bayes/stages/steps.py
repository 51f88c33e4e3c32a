"""What all the steps of one run of a stage have in common."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from kaldi_bayes.jobs import Job, run_jobs
from kaldi_bayes.settings.jobs import JobOptions

Spec = TypeVar("Spec")

# What each step's closing line calls its work. The first noun is the unit that the line counts.
_TITLES = {
    "find_voices": "Searching speaker labels for their voices",
    "enrol": "Aligning utterances to enrol on",
    "first_pass": "Sampling speakers in a first pass",
    "acc_refine": "Sampling speakers to refine the priors",
    "refine": "Refining priors",
    "search": "Searching utterances",
    "decode": "Decoding utterances",
    "rescore": "Rescoring utterances",
    "adapt_online": "Rescoring utterances and learning from them",
    "transcribe": "Transcribing utterances",
    "align": "Aligning utterances",
    "align-corpus": "Aligning utterances",
    "label": "Aligning utterances to train on",
    "acc_prior": "Reading utterances to train the priors",
    "est_prior": "Estimating priors",
    "sat": "Reading utterances for adaptive training",
    "mpe": "Reading utterances for discriminative training",
    "dmt": "Reading utterances to train the DMTs",
    "best_path": "Searching lattices for their best words",
    "nbest": "Searching lattices for their N best hypotheses",
    "mbr": "Searching lattices for the words of least risk",
}


def title_of(name: str) -> str:
    """Return a step's work in plain words. Its name may end with a number, as `dmt.3` does."""
    return _TITLES.get(name.rstrip("._0123456789"), name)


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
            title=title_of(name),
            total=items,
            inputs=self.inputs,
            outputs=outputs,
        )
