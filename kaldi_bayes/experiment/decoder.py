"""Kaldi's decoder, fed with log-likelihoods that we compute under each utterance's transform."""

import logging
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.programs import require_programs, run_program
from kaldi_bayes.hmm.dense import FrameScores

log = logging.getLogger(__name__)

_PROGRAM = "latgen-faster-mapped"
_PRUNE_INTERVAL = 100  # Frames between tidyings of the lattice. It changes no result.

# Takes the keys that have been searched already, and yields the others with their scores.
Utterances = Callable[[Container[str]], Iterable[tuple[str, FrameScores]]]


def require_decoder(purpose: str) -> None:
    """Raise InputError unless Kaldi's decoder can be run."""
    try:
        require_programs(purpose, _PROGRAM)
    except InputError as error:
        advice = "Plain `kaldi-bayes rescore` adapts lattices that you have, and needs no Kaldi."
        raise InputError(f"{error}\n{advice}") from None


@dataclass(frozen=True)
class Decoder:
    """A search of a graph. It is small, and belongs in a job's specification."""

    model: Path
    graph: GraphDir
    acwt: float
    beam: float
    max_active: int
    lattice_beam: float

    def search(self, utterances: Utterances, lattices: Path, work: str) -> None:
        """Write the archive `lattices`, which appears once it is whole.

        A run that is cut short leaves its lattices under another name, which includes `work`. The
        next run of the same work keeps them.
        """
        draft = lattices.with_name(f".{lattices.name}.{work[:16]}")
        records = _records(utterances(_salvage(draft)))
        if (first := next(records, None)) is not None:  # Kaldi takes no input for a failure.
            with draft.open("ab") as output:
                messages = run_program(
                    _PROGRAM,
                    f"--acoustic-scale={self.acwt}",
                    f"--beam={self.beam}",
                    f"--max-active={self.max_active}",
                    f"--lattice-beam={self.lattice_beam}",
                    f"--prune-interval={_PRUNE_INTERVAL}",
                    "--allow-partial=true",
                    self.model.absolute(),
                    self.graph.graph_file.absolute(),
                    "ark:-",
                    "ark,f:-",
                    stdin=chain([first], records),
                    stdout=output,
                    statuses=(0, 1),  # 1 says that no utterance had a path.
                )
            for message in messages:
                log.info("%s", message)
        draft.replace(lattices)


def _salvage(draft: Path) -> set[str]:
    """Keep a draft's whole lattices and return their keys.

    They go into a new file, since an orphaned decoder may still be writing to the old one.
    """
    keys = set()
    with io.TableWriter.to_file(draft, io.LATTICE) as writer, suppress(InputError):
        for key, lattice in io.read_archive(draft, io.LATTICE) if draft.exists() else ():
            writer.write(key, lattice)
            keys.add(key)
    if keys:
        log.info("Keeping %d lattices from an earlier run.", len(keys))
    return keys


def _records(utterances: Iterable[tuple[str, FrameScores]]) -> Iterator[bytes | memoryview]:
    for key, scores in utterances:
        yield from io.matrix_record(key, scores.shape, scores.chunks())
