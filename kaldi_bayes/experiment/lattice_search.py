"""Search a graph, and have Kaldi turn the paths that survive into a lattice of words.

A search leaves many paths for each sequence of words. Determinising keeps the best of each, and
Kaldi's decoder does that as its last step. So it is given each utterance's survivors as a small
graph of their own, with a beam that drops none of them.
"""

import logging
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from kaldi_bayes import io, ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.programs import require_programs, run_program
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.codec import Sink
from kaldi_bayes.io.fsts import FST, Fst, read_graph
from kaldi_bayes.io.source import located
from kaldi_bayes.jobs import temporary_folder
from kaldi_bayes.jobs.memory import most_memory

log = logging.getLogger(__name__)

_PROGRAM = "latgen-faster-mapped"
_PRUNE_INTERVAL = 100  # Frames between tidyings of the lattice. It changes no result.
_CHUNK = 256  # frames of likelihoods that are written at once
_KALDIS_COPIES = 2  # of an utterance's (frames, pdfs) likelihoods
_OWN_BYTES = 10_000  # for each frame, in our own search and rescoring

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
class LatticeSearch:
    """A search of a graph, which is read when it is first needed. It belongs in a job's spec."""

    model: Path  # has the graph's transitions
    graph_dir: GraphDir
    beams: Beams

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions.of(io.read_object(self.model, io.GMM_MODEL).transitions)

    @cached_property
    def graph(self) -> DecodingGraph:
        """The graph, in memory."""
        fst = read_graph(self.graph_dir.graph_file)
        with located(self.graph_dir.graph_file):
            return DecodingGraph.of(fst, self._transitions)

    def check_length(self, frames: int) -> None:
        """Raise UtteranceError if an utterance is too long for the memory that there is."""
        needed = frames * (_KALDIS_COPIES * 4 * (int(self._transitions.pdf.max()) + 1) + _OWN_BYTES)
        if needed > self._memory:
            raise UtteranceError(
                f"its {frames} frames need {needed / 1e9:.1f} GB to decode, and there are "
                f"{self._memory / 1e9:.1f}. Cut it into shorter utterances with a segments file"
            )

    @cached_property
    def _memory(self) -> int:
        return most_memory()

    def lattices(self, utterances: Iterable[tuple[str, FrameScores]]) -> dict[str, io.Lattice]:
        """Return the lattice of each utterance that has a path. Keys must suit an archive."""
        with temporary_folder() as folder:
            with (folder / "lat").open("wb") as output:
                self._run(utterances, output)
            return dict(io.read_archive(folder / "lat", io.LATTICE))

    def write(self, utterances: Utterances, lattices: Path, work: str) -> None:
        """Write the archive `lattices`, which appears once it is whole.

        A run that is cut short leaves its lattices under another name, which includes `work`. The
        next run of the same work keeps them.
        """
        draft = lattices.with_name(f".{lattices.name}.{work[:16]}")
        left = utterances(_salvage(draft))
        with draft.open("ab") as output:
            for message in self._run(left, output):
                log.info("%s", message)
        draft.replace(lattices)

    def _run(self, utterances: Iterable[tuple[str, FrameScores]], output: IO[bytes]) -> list[str]:
        records = self._records(utterances)
        if (first := next(records, None)) is None:  # Kaldi takes no input for a failure.
            return []
        return run_program(
            _PROGRAM,
            f"--acoustic-scale={self.beams.acwt}",
            "--beam=1000",
            f"--lattice-beam={self.beams.lattice_beam}",
            f"--prune-interval={_PRUNE_INTERVAL}",
            "--allow-partial=true",
            self.model.absolute(),
            "ark:-",
            "ark,o:-",
            "ark,f:-",
            stdin=chain([first], records),
            stdout=output,
        )

    def _records(
        self, utterances: Iterable[tuple[str, FrameScores]]
    ) -> Iterator[bytes | memoryview]:
        """Yield each utterance's graph and then its likelihoods, which Kaldi reads in turn."""
        for key, scores in utterances:
            try:
                self.check_length(scores.shape[0])
                paths = self.graph.search(scores, self.beams)
            except UtteranceError as error:
                log.warning("%s: %s", key, error)
                continue
            FST.write(sink := Sink(binary=True), _as_graph(paths))
            yield io.to_bytes(key) + b" " + sink.data
            yield from io.matrix_record(key, scores.shape, self._loglikes(paths, scores.shape[1]))

    def _loglikes(self, paths: SortedLattice, num_pdfs: int) -> Iterator[Floats]:
        """Yield the rows of a matrix that has the paths' log-likelihoods, and otherwise 0."""
        order = np.argsort(paths.tid_frames, kind="stable")
        frames, pdfs = paths.tid_frames[order], self._transitions.pdf[paths.tids[order]]
        values = -paths.acoustic_cost[np.diff(paths.offsets) > 0][order]
        for start in range(0, paths.num_frames, _CHUNK):
            own = slice(*np.searchsorted(frames, [start, start + _CHUNK]))
            rows = np.zeros((min(_CHUNK, paths.num_frames - start), num_pdfs), np.float32)
            rows[frames[own] - start, pdfs[own]] = values[own]
            yield rows


def _as_graph(paths: SortedLattice) -> Fst:
    """Return an FST with the graph costs of a lattice whose arcs have at most one frame."""
    tids, finals = np.zeros(len(paths.src), np.int32), np.full(paths.num_states, np.inf)
    tids[np.diff(paths.offsets) > 0], finals[-1] = paths.tids, 0
    offsets = ragged.offsets_of(np.bincount(paths.src, minlength=paths.num_states))
    return Fst(0, finals, offsets, tids, paths.word, paths.graph_cost, paths.dst)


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
