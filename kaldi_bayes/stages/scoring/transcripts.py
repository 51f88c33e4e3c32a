"""Transcripts for scoring: the best paths of lattices, and the recipe's filters on text."""

import os
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldi_bayes.errors import InputError, ending
from kaldi_bayes.evaluation.wer import Words
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import read_text_table, to_bytes, to_str
from kaldi_bayes.process import notify
from kaldi_bayes.stages.scoring.per_lattice import Spell
from kaldi_bayes.system import HAS_SH

if TYPE_CHECKING:
    from kaldi_bayes.hmm.lattice import SortedLattice

Transcripts = dict[str, Words]
Grid = Sequence[tuple[float, str]]  # LM weights, with penalties as they are spelt in file names.


@dataclass(frozen=True)
class BestPaths:
    """The task of finding a lattice's best words at each point of a grid."""

    lang: LangDir
    grid: Grid

    def row(self, lattice: "SortedLattice", spell: Spell) -> object:
        """Return the distinct word sequences, since most points agree, and which each point has."""
        seen: dict[tuple[int, ...], int] = {}
        scales, penalties = [1 / w for w, _ in self.grid], [float(p) for _, p in self.grid]
        paths = lattice.best_words(scales, penalties)
        chosen = [seen.setdefault(tuple(path.tolist()), len(seen)) for path in paths]
        return [spell(path) for path in seen], chosen


def best_words(rows: Mapping[str, Any], points: int) -> list[Transcripts]:
    """Return the transcripts at each point, from the rows of `BestPaths`."""
    own = [(key, [*map(tuple, distinct)], chosen) for key, (distinct, chosen) in rows.items()]
    return [{key: words[chosen[i]] for key, words, chosen in own} for i in range(points)]


def read_transcripts(path: Path) -> Transcripts:
    """Read a file in the form of `text`."""
    return {key: tuple(words) for key, words in read_text_table(path).items()}


def read_references(data: DataDir) -> Transcripts:
    """Return a data directory's `text`, after the recipe's filter."""
    return filtered(read_transcripts(data / "text"), "ref")


def has_references(data: DataDir) -> bool:
    """Say whether there are words to score against. Kaldi allows a `text` that has only keys.

    One that has words only for other utterances is a mistake, which `check_overlap` reports.
    """
    if not data.has_text:
        return False
    references = read_references(data)
    own = references.keys() & data.utt2spk.keys() if data.existing("utt2spk") else ()
    return any(references[key] for key in own or references)


def no_references(data: DataDir) -> str:
    """Say why `has_references` is false."""
    return f"{data / 'text'} has no words" if data.has_text else f"There is no {data / 'text'}"


def format_transcripts(transcripts: Mapping[str, Words], ending: str = "\n") -> bytes:
    """Return transcripts in the form of `text`."""
    return to_bytes("".join(" ".join((key, *words)) + ending for key, words in transcripts.items()))


def filtered(transcripts: Transcripts, side: str) -> Transcripts:
    """Apply `local/wer_<side>_filter` or else `local/wer_output_filter`, as Kaldi's script does."""
    if (script := _filter_for(side)) is None:
        return transcripts
    # Through a shell, because some recipes' filters have no #! line.
    text, locale = format_transcripts(transcripts), {**os.environ, "LC_ALL": "C"}
    done = subprocess.run(["/bin/sh", "-c", script], input=text, stdout=subprocess.PIPE, env=locale)
    if done.returncode:
        raise InputError(f"{script} {ending(done.returncode)}")
    lines = filter(None, map(bytes.split, done.stdout.splitlines()))
    return {to_str(key): tuple(sys.intern(to_str(w)) for w in words) for key, *words in lines}


def filtered_words(words: Iterable[str]) -> set[str]:
    """Return what the recipe's filter makes of these words in a hypothesis."""
    if _filter_for("hyp") is None:
        return set(words)
    lines = filtered({f"w{number}": (word,) for number, word in enumerate(words)}, "hyp")
    return {word for line in lines.values() for word in line}


def _filter_for(side: str) -> str | None:
    scripts = f"local/wer_{side}_filter", "local/wer_output_filter"
    found = next((script for script in scripts if os.access(script, os.X_OK)), None)
    if found and not HAS_SH:
        notify(f"Scoring without {found}: this system has no shell to run it.", "WARNING")
    return found if HAS_SH else None
