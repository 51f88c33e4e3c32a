"""Run jobs on batches. Each batch's results are a file, a part, that a stopped run keeps."""

import heapq
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.jobs import Job, choose_num_jobs, claim, run_jobs
from kaldi_bayes.jobs.receipts import code_signature, digest, signature
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.recordings.batches import Batch
from kaldi_bayes.stages.steps import title_of

log = logging.getLogger(__name__)

Setup = TypeVar("Setup")  # All that a batch's results depend on, besides the batch.

FOLDER = "log/.parts"
FORMAT_VERSION = 1

_SECONDS_A_JOB = 300  # of audio. Unless --nj is given, less is not worth starting a process for.
_AT_HAND = 8  # parts


@dataclass(frozen=True)
class Work(Generic[Setup]):
    """What every job is told: the batches of each, by the part that is to hold their results."""

    setup: Setup
    shares: tuple[dict[Path, Batch], ...]


def write_part(path: Path, turns: Mapping[str, object]) -> None:
    """Write each turn's result, in any form that JSON can hold."""
    io.write_file(path, json.dumps({"format_version": FORMAT_VERSION, "turns": turns}).encode())


def read_part(path: Path) -> dict[str, Any]:
    """Undo `write_part`."""
    fields = json.loads(path.read_bytes())
    if fields["format_version"] != FORMAT_VERSION:
        raise ValueError(f"{path} comes from another version")
    return dict(fields["turns"])


def is_whole(path: Path) -> bool:
    """Say whether a part is there to be read."""
    try:
        read_part(path)
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return True


class Parts(Generic[Setup]):
    """The parts of one run. Each is named for all that its results depend on."""

    def __init__(self, batches: Sequence[Batch], setup: Setup, out_dir: Path) -> None:
        claim(out_dir)
        self._setup, self._out_dir, self._folder = setup, out_dir, out_dir / FOLDER
        if not self._folder.resolve().is_relative_to(out_dir.resolve()):
            raise InputError(f"{out_dir / 'log'} is a link that leads out of {out_dir}. Remove it.")
        common, of_file = digest([code_signature(), encode(setup)]), cache(signature)
        self.batches: dict[Path, Batch] = {}
        for batch in batches:
            audio = [take.audio.contents or of_file(take.audio.path) for take in batch.takes]
            name = digest([common, encode(batch), audio])[:32]
            self.batches[self._folder / f"{name}.json"] = batch
        self._read = lru_cache(_AT_HAND)(read_part)

    def fill(
        self, name: str, job: Callable[[Work[Setup], Job], None], jobs: JobOptions, clean: bool
    ) -> None:
        """Run a job on the batches that have no part yet or, if `clean`, on all.

        A job counts each turn as done, and moves the progress bar by seconds of audio.
        """
        if clean:
            self._remove(lambda stem: True)
        pending = {path: batch for path, batch in self.batches.items() if not is_whole(path)}
        turns = sum(len(each.takes) for each in pending.values())
        seconds = sum(each.seconds for each in pending.values())
        if kept := len(self._holders) - turns:
            log.info("Keeping %d utterances from an earlier run.", kept)
        if not pending:
            return
        log.info("There are %d utterances to do, with %.1f minutes of audio.", turns, seconds / 60)
        most = len(pending) if jobs.nj else min(len(pending), 1 + int(seconds / _SECONDS_A_JOB))
        shares: list[dict[Path, Batch]] = [{} for _ in range(choose_num_jobs(jobs, most))]
        loads = [(0.0, index) for index in range(len(shares))]
        for path in sorted(pending, key=lambda path: -pending[path].seconds):
            load, index = loads[0]
            shares[index][path] = pending[path]
            heapq.heapreplace(loads, (load + pending[path].seconds, index))
        # In this order, a long recording is decoded only once for all its batches.
        places = {
            path: (str(batch.takes[0].audio.path), batch.number) for path, batch in pending.items()
        }
        shares = [dict(sorted(own.items(), key=lambda each: places[each[0]])) for own in shares]
        work, total = Work(self._setup, tuple(shares)), max(round(seconds), turns)
        title = title_of(name)
        run_jobs(name, job, work, len(shares), self._out_dir, jobs, title=title, total=total)

    @cached_property
    def _holders(self) -> dict[str, Path]:
        return {take.key: path for path, batch in self.batches.items() for take in batch.takes}

    def result(self, key: str) -> Any:
        """Return what a job wrote for a turn, or None if it is in no batch."""
        return self._read(self._holders[key])[key] if key in self._holders else None

    def prune(self, *others: "Parts[Setup]") -> None:
        """Remove what earlier runs left of batches that are neither these nor the `others`."""
        own = {path.stem for each in (self, *others) for path in each.batches}
        self._remove(lambda stem: stem not in own)

    def _remove(self, is_stale: Callable[[str], bool]) -> None:
        with writing(self._out_dir):
            for path in self._folder.glob("*"):
                if is_stale(path.stem):
                    path.unlink()
