"""Kaldi's programs for forced alignment: one compiles each transcript's graph, one searches it."""

import logging
import re
import shlex
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError, absence
from kaldi_bayes.experiment.archives import IndexedArchives, index_job_archives
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.experiment.programs import require_programs, run_program
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.io.outputs import open_output
from kaldi_bayes.settings.alignment import AlignerOptions

log = logging.getLogger(__name__)

GRAPHS = "fsts.JOB.gz"

_COMPILER, _ON_FEATURES, _ON_LOGLIKES = (
    "compile-train-graphs",
    "gmm-align-compiled",
    "align-compiled-mapped",
)
_STATUSES = 0, 1  # They end with 1 if no utterance was usable, and with 255 on an error.
_NO_PATH = re.compile(r"Did not successfully decode file (.+), len = \d+$")


def check_aligner(lang: LangDir, models: ModelDir) -> None:
    """Raise InputError unless Kaldi can align with these directories."""
    for path in graph_inputs(lang, models):
        if not path.is_file():
            raise InputError(f"{absence(path)}. Aligning needs a lang directory and a tree.")
    _ = lang.oov, lang.optional_silence
    require_programs("Aligning", _COMPILER, _ON_FEATURES, _ON_LOGLIKES)


def graph_inputs(lang: LangDir, models: ModelDir) -> list[Path]:
    """Return the files that the graphs come from, besides the transcripts and the model."""
    names = "L.fst", "words.txt", "oov.int", "phones/disambig.int", "phones/optional_silence.csl"
    return [*(lang / name for name in names), models / "tree"]


def _run(name: str, *arguments: str | Path, records: Iterable[bytes], output: Path) -> list[str]:
    with tempfile.TemporaryFile(dir=output.parent) as plain:
        messages = run_program(name, *arguments, stdin=records, stdout=plain, statuses=_STATUSES)
        plain.seek(0)
        with open_output(output) as stream:
            shutil.copyfileobj(plain, stream)
    for line in messages:
        log.info("%s", line)
    return messages


def compile_graphs(
    lang: LangDir, models: ModelDir, transcripts: Iterable[tuple[str, Sequence[int]]], path: Path
) -> None:
    """Write the graph of each transcript's word-ids. They must come in key order."""
    _run(
        _COMPILER,
        f"--read-disambig-syms={lang / 'phones/disambig.int'}",
        *(each.absolute() for each in (models / "tree", models / "final.mdl", lang / "L.fst")),
        "ark:-",
        "ark:-",
        records=(
            io.to_bytes(key) + b" " + io.INT_VECTOR.encode(np.array(ids, np.int32))
            for key, ids in transcripts
        ),
        output=path,
    )


@dataclass(frozen=True)
class Alignments:
    """What one search found."""

    found: IndexedArchives[Ints]
    pathless: set[str]  # They have a graph, but no path through it was found.
    aligner: "Aligner"

    def of(self, utt: str) -> Ints:
        """Return an utterance's transition-ids, or raise UtteranceError."""
        options = self.aligner.options
        if utt in self.pathless:
            beam = f"--retry-beam={options.retry_beam:g}" if options.retry_beam else "--beam"
            raise UtteranceError(f"no path through its transcript was found within {beam}")
        if utt not in self.found:
            raise UtteranceError(
                f"{self.aligner.graphs} has no graph for it. Is one of its words in words.txt, "
                "but not in L.fst?"
            )
        return self.found[utt]


@dataclass(frozen=True)
class Aligner:
    """Searches the graphs of one archive. Its files go into `scratch_dir`."""

    graphs: Path
    optional_silence: tuple[int, ...]
    options: AlignerOptions
    scratch_dir: Path

    @contextmanager
    def search(
        self, model: AcousticModel, matrices: Iterable[tuple[str, Floats]], scored: bool = False
    ) -> Iterator[Alignments]:
        """Align features or, if they are `scored`, (frames, pdfs) log-likelihoods, in key order."""
        options, gaussians = self.options, model.gaussians
        silent = model.transitions.pdfs_of_phones(list(self.optional_silence), gaussians.num_pdfs)
        boosts = (np.log(options.boost_silence) * silent).astype(np.float32)
        model_file, graphs = (
            Path(model.name),
            f"ark,s,cs:gunzip -c {shlex.quote(str(self.graphs.absolute()))} |",
        )
        if scored and boosts.any():
            matrices = ((key, loglikes + boosts) for key, loglikes in matrices)
        elif boosts.any():
            boosted = replace(gaussians, log_weights=gaussians.log_weights + boosts[gaussians.pdfs])
            replace(model, gaussians=boosted).save(model_file := self.scratch_dir / "boosted.mdl")
        messages = _run(
            _ON_LOGLIKES if scored else _ON_FEATURES,
            *options.scale_opts.split(),
            f"--beam={options.beam}",
            f"--retry-beam={options.retry_beam}",
            f"--careful={str(options.careful).lower()}",
            model_file.absolute(),
            graphs,
            "ark,s,cs:-",
            "ark:-",
            records=(io.to_bytes(key) + b" " + io.MATRIX.encode(each) for key, each in matrices),
            output=self.scratch_dir / "ali.1",
        )
        pathless = {match[1] for match in map(_NO_PATH.search, messages) if match}
        index = index_job_archives(self.scratch_dir, "ali.JOB", io.INT_VECTOR, self.scratch_dir)
        with index.open(io.INT_VECTOR) as found:
            yield Alignments(found, pathless, self)
        index.remove()
