"""Kaldi's training graphs, `fsts.JOB.gz`, which `steps/align_fmllr.sh` leaves for later scripts."""

import logging
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.experiment.programs import require_program, run_program
from kaldi_bayes.io.outputs import open_output

log = logging.getLogger(__name__)

GRAPHS = "fsts.JOB.gz"

_COMPILER = "compile-train-graphs"
_STATUSES = 0, 1  # It ends with 1 if no utterance was usable, and with 255 on an error.


def check_compiler(lang: LangDir, models: ModelDir) -> None:
    """Raise InputError unless Kaldi can compile graphs with these directories."""
    for path in graph_inputs(lang, models):
        if not path.is_file():
            raise InputError(f"{absence(path)}. Aligning needs a lang directory and a tree.")
    require_program("Aligning", _COMPILER)


def graph_inputs(lang: LangDir, models: ModelDir) -> list[Path]:
    """Return the files that the graphs come from, besides the transcripts and the model."""
    names = "L.fst", "words.txt", "oov.int", "phones/disambig.int", "phones/optional_silence.csl"
    return [*(lang / name for name in names), models / "tree"]


def compile_graphs(
    lang: LangDir,
    models: ModelDir,
    transcripts: Iterable[tuple[str, Sequence[int]]],
    path: Path,
    scales: tuple[float, float] = (0.0, 0.0),
) -> None:
    """Write the graph of each transcript's word-ids. They must come in key order.

    The graphs hold the costs of the transitions and of the self-loops, times their `scales`.
    """
    with tempfile.TemporaryFile(dir=path.parent) as plain:
        messages = run_program(
            _COMPILER,
            f"--read-disambig-syms={lang / 'phones/disambig.int'}",
            *(f"--transition-scale={scales[0]}", f"--self-loop-scale={scales[1]}"),
            *(each.absolute() for each in (models / "tree", models / "final.mdl", lang / "L.fst")),
            "ark:-",
            "ark:-",
            stdin=b"".join(
                io.to_bytes(key) + b" " + io.INT_VECTOR.encode(np.array(ids, np.int32))
                for key, ids in transcripts
            ),
            stdout=plain,
            statuses=_STATUSES,
        )
        plain.seek(0)
        with open_output(path) as stream:
            shutil.copyfileobj(plain, stream)
    for line in messages:
        log.info("%s", line)
