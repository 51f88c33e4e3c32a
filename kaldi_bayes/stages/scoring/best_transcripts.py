"""The one file of words that a decode directory is left with."""

import logging

from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import write_file
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.scoring.grid import GridHypotheses
from kaldi_bayes.stages.scoring.per_lattice import run_on_lattices
from kaldi_bayes.stages.scoring.transcripts import (
    BestPaths,
    BestPathTask,
    Grid,
    format_transcripts,
)

log = logging.getLogger(__name__)

_UNTUNED_LMWT = 12  # Kaldi's scripts decode at an acoustic scale of 1/12.


def untuned_point(grid: Grid) -> tuple[float, str]:
    """Return the LM weight and penalty to use when no references can choose them."""
    return min(grid, key=lambda point: (abs(point[0] - _UNTUNED_LMWT), abs(float(point[1]))))


def keep_transcripts(found: GridHypotheses, point: tuple[float, str]) -> None:
    """Write the words at one point of a grid that has been searched."""
    _write(found.decode, found.paths, list(found.grid).index(point), point)


def find_transcripts(
    lang: LangDir, decode: DecodeDir, point: tuple[float, str], jobs: JobOptions
) -> None:
    """Search the lattices at one point, and write the words."""
    task, inputs = BestPathTask(lang, [point]), [lang.words_file]
    rows = run_on_lattices("best_path", task, decode.archives, inputs, decode.path, jobs)
    _write(decode, task.paths(rows), 0, point)


def _write(decode: DecodeDir, paths: list[BestPaths], index: int, point: tuple[float, str]) -> None:
    words = {each.key: each.distinct[each.chosen[index]] for each in paths}
    write_file(decode.transcripts_file, format_transcripts(words))
    log.info(
        "The transcripts are in %s (LM weight %g, insertion penalty %s).",
        *(decode.transcripts_file, *point),
    )
