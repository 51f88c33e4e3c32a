"""Transcripts for scoring: the best paths of lattices, and the recipe's filters on text."""

import os
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.evaluation.wer import Words
from kaldi_bayes.io import LATTICE, read_archive, read_symbols, read_text_table, to_bytes, to_str

Transcripts = dict[str, Words]


@dataclass(frozen=True)
class BestPaths:
    """One utterance's best words at each point of a grid. Most points agree."""

    key: str
    distinct: Sequence[Words]
    chosen: Sequence[int]  # For each point, an index into `distinct`.


def find_best_paths(
    archives: Iterable[Path],
    words_file: Path,
    grid: Sequence[tuple[int, str]],
    failed: Callable[[str, UtteranceError], None],
) -> Iterable[BestPaths]:
    """Yield each lattice's best paths at each (LM weight, penalty), or report it to `failed`."""
    from kaldi_bayes.hmm.lattice import SortedLattice  # A stage that only starts jobs skips Numba.

    symbols = read_symbols(words_file)
    scales = [1 / weight for weight, _ in grid]
    penalties = [float(penalty) for _, penalty in grid]
    for archive in archives:
        for key, lattice in read_archive(archive, LATTICE):
            try:
                paths = SortedLattice.of(lattice).best_words(scales, penalties)
            except UtteranceError as error:
                failed(key, error)
                continue
            seen: dict[tuple[int, ...], int] = {}
            chosen = [seen.setdefault(tuple(path.tolist()), len(seen)) for path in paths]
            try:
                distinct = [tuple(symbols[word] for word in path) for path in seen]
            except KeyError as error:
                raise InputError(
                    f"{archive}, key {key}: word {error} is not in {words_file}. "
                    "Is that the lang or graph directory of this decode?"
                ) from None
            yield BestPaths(key, distinct, chosen)


def transcripts_at(point: int, utterances: Iterable[BestPaths], source: Path) -> Transcripts:
    """Return the hypotheses at one point of the grid, after the recipe's filter."""
    transcripts: Transcripts = {}
    for paths in utterances:
        if paths.key in transcripts:
            raise InputError(f"{source}: there are two lattices for {paths.key}")
        transcripts[paths.key] = paths.distinct[paths.chosen[point]]
    return _filtered(transcripts, "hyp")


def read_transcripts(path: Path) -> Transcripts:
    """Read a file in the form of `text`."""
    return {key: tuple(words) for key, words in read_text_table(path).items()}


def read_references(data_dir: Path) -> Transcripts:
    """Return a data directory's `text`, after the recipe's filter."""
    return _filtered(read_transcripts(data_dir / "text"), "ref")


def format_transcripts(transcripts: Mapping[str, Words], ending: str = "\n") -> bytes:
    """Return transcripts in the form of `text`."""
    return to_bytes("".join(" ".join((key, *words)) + ending for key, words in transcripts.items()))


def _filtered(transcripts: Transcripts, side: str) -> Transcripts:
    """Apply `local/wer_<side>_filter` or else `local/wer_output_filter`, as Kaldi's script does."""
    for script in (f"local/wer_{side}_filter", "local/wer_output_filter"):
        if os.access(script, os.X_OK):
            # Through a shell, because some recipes' filters have no #! line.
            text, locale = format_transcripts(transcripts), {**os.environ, "LC_ALL": "C"}
            result = subprocess.run(
                ["/bin/sh", "-c", script], input=text, stdout=subprocess.PIPE, env=locale
            )
            if result.returncode:
                raise InputError(f"{script} failed with status {result.returncode}")
            lines = filter(None, map(bytes.split, result.stdout.splitlines()))
            return {to_str(key): tuple(map(to_str, words)) for key, *words in lines}
    return transcripts
