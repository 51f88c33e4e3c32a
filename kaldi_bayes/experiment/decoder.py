"""Kaldi's decoder, fed with log-likelihoods that we compute under each utterance's transform."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.experiment.programs import after_path_sh, has_program
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.inference.blocks import CellScorer
from kaldi_bayes.settings.stages import DecodeOptions

_PROGRAM = "latgen-faster-mapped"
_FRAMES_AT_ONCE = 256  # Bounds the memory that all Gaussians' posteriors take.


def check_decoder(graph: GraphDir, models: ModelDir) -> None:
    """Raise InputError unless Kaldi can decode with this graph."""
    graph.check_model(models)
    if not has_program(_PROGRAM):
        raise InputError(f"--decode-again needs Kaldi's {_PROGRAM} on PATH, or in path.sh")


def all_loglikes(score: CellScorer, frames: int, num_pdfs: int) -> Floats:
    """Return the (frames, pdfs) log-likelihoods."""
    pdfs = np.arange(num_pdfs)
    loglikes = np.empty((frames, len(pdfs)), np.float32)
    for start in range(0, frames, _FRAMES_AT_ONCE):
        times = np.arange(min(_FRAMES_AT_ONCE, frames - start))
        ends = np.full_like(pdfs, start), np.full_like(pdfs, start + len(times))
        cells, first = Cells.covering(pdfs, *ends)
        loglikes[start + times] = score(cells)[first + times[:, None]]
    return loglikes


@contextmanager
def decoding(
    model: Path, graph: GraphDir, acwt: float, options: DecodeOptions, lattices: Path
) -> Iterator[Callable[[str, Floats], None]]:
    """Yield a function that takes a key and log-likelihoods. The lattices appear on a clean exit.

    The decoder ends with its input, so it cannot outlive this process by more than an utterance.
    """
    command = after_path_sh(
        _PROGRAM,
        f"--acoustic-scale={acwt}",
        f"--beam={options.decode_beam}",
        f"--max-active={options.max_active}",
        f"--lattice-beam={options.lattice_beam}",
        "--allow-partial=true",
        model.absolute(),
        graph.graph_file.absolute(),
        "ark:-",
        "ark:-",
    )
    with io.atomic_write(lattices) as output, tempfile.TemporaryFile() as messages:
        decoder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=messages)
        pipe = decoder.stdin
        assert pipe is not None
        keys: list[str] = []

        def decode(key: str, loglikes: Floats) -> None:
            keys.append(key)
            pipe.write(io.to_bytes(key) + b" " + io.MATRIX.encode(loglikes))

        whole = False
        try:
            with suppress(BrokenPipeError):
                yield decode
                pipe.flush()
                whole = True
        finally:
            with suppress(BrokenPipeError):
                pipe.close()
            status = decoder.wait()
        if (status and keys) or not whole:  # Kaldi takes an empty input for a failure.
            messages.seek(0)
            lines = io.to_str(messages.read()).splitlines()
            cause = next((line for line in lines if line.startswith("ERROR")), " ".join(lines[-1:]))
            raise InputError(f"{_PROGRAM} ended with status {status}: {cause}")
