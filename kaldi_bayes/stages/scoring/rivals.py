"""The recipe's own decodes of the same data, and the command that competes with them."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import count, islice
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, command
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import check_features
from kaldi_bayes.io.source import stored
from kaldi_bayes.settings.scoring import LMWT
from kaldi_bayes.stages.scoring.grid import GridHypotheses, Score
from kaldi_bayes.stages.scoring.transcripts import Transcripts

_LEAST_COVERAGE = 0.9  # Kaldi's decoder drops an utterance now and then.
_ROUNDING = 0.01  # of a frame's log-likelihood


def better_decodes(
    data: DataDir,
    lang: LangDir,
    first_pass: DecodeDir | None,
    ours: GridHypotheses,
    references: Transcripts,
) -> list[GridHypotheses]:
    """Return the best of the recipe's decodes that beat `ours`, on the utterances that both have.

    The second pass of `first_pass` comes before it if that beats `ours` too, because the best
    may owe its lead to another LM.
    """
    better: list[tuple[float, GridHypotheses]] = []
    scored, own = ours.keys & references.keys(), dict[frozenset[str], Score]()
    for decode in _recipe_decodes(lang, first_pass, ours.decode):
        with suppress(InputError, OSError):  # Another's directory may be broken, or being written.
            if not (_may_have(decode, scored, first_pass) and _is_of(decode, data)):
                continue
            theirs = GridHypotheses.search(lang, decode, ours.grid)
            shared = frozenset(scored & theirs.keys)
            if len(shared) >= _LEAST_COVERAGE * len(scored):
                if shared not in own:
                    own[shared] = ours.best(references, shared)
                if (lead := own[shared].wer - theirs.best(references, shared).wer) > 0:
                    better.append((lead, theirs))
    better.sort(key=lambda pair: pair[0])
    twins = [pair for pair in better[:-1] if f"{pair[1].decode}.si" == str(first_pass)]
    return [theirs for _, theirs in twins + better[-1:]]


def _model_dirs(lang: LangDir, first_pass: DecodeDir | None, out: DecodeDir) -> list[Path]:
    folders = [first_pass.parent] if first_pass else []
    folders += [out.parent, lang.path.parent] if (lang / "HCLG.fst").exists() else [out.parent]
    return list(dict.fromkeys(folders))


def _recipe_decodes(
    lang: LangDir, first_pass: DecodeDir | None, out: DecodeDir
) -> Iterator[DecodeDir]:
    seen = {os.path.realpath(each.path) for each in (first_pass, out) if each}
    for folder in _model_dirs(lang, first_pass, out):
        for decode in map(DecodeDir, sorted(folder.glob("decode*"))):
            if (real := os.path.realpath(decode.path)) not in seen and not decode.is_ours:
                seen.add(real)
                yield decode


def _may_have(decode: DecodeDir, keys: Collection[str], first_pass: DecodeDir | None) -> bool:
    """Tell another data set by its first key, to save reading the rest."""
    first = _first_key(decode)
    return first in keys or (first_pass is not None and first == _first_key(first_pass))


def _first_key(decode: DecodeDir) -> str | None:
    records = (record for path in decode.archives for record in io.read_archive(path, io.LATTICE))
    return next((key for key, _ in records), None)


def _is_of(decode: DecodeDir, data: DataDir) -> bool:
    """Say whether lattices are of this speech. A noisy copy has the same keys, words and lengths.

    Each archive's first best path must have the likelihood that these features give it, with no
    transform or with one from a decode of the same model, as after rescoring with another LM.
    """
    models, fits = ModelDir(decode.parent), False
    for archive in decode.archives:
        records = io.read_archive(archive, io.LATTICE)
        for utt, first in islice((each for each in records if each[0] in data.utt2spk), 1):
            lattice, features = SortedLattice.of(first), data.features(utt, models.pipeline)
            arcs = lattice.best_path(1 / LMWT)
            tids, wanted = lattice.alignment(arcs), -lattice.acoustic_cost[arcs].sum()
            fits = len(tids) == len(features) and any(
                abs(_loglike(model, frames, tids) - wanted) <= _ROUNDING * len(tids)
                for model, frames in _views(models, features, (utt, data.utt2spk[utt]))
            )
            if not fits:
                return False
    return fits


def _views(
    models: ModelDir, features: Floats, keys: Collection[str]
) -> Iterator[tuple[AcousticModel, Floats]]:
    """Yield each model and features that a decode beside the models may have scored."""
    for model in filter(None, (models.model, models.si_model)):
        yield model, features
    for path in sorted(models.path.glob("decode*/trans.[0-9]*")):
        with suppress(InputError):
            for key, matrix in io.read_archive(stored(path), io.MATRIX):
                if key in keys:
                    yield models.model, io.apply_transform(features, matrix)


def _loglike(model: AcousticModel, features: Floats, tids: Ints) -> float:
    check_features(features, model)
    model.transitions.check(tids)
    cells, places = Cells.covering(model.transitions.pdf[tids], np.arange(len(tids)))
    return float(cells.score(model.gaussians, features).loglikes[places].sum(dtype=np.float64))


def advice(data: DataDir, lang: LangDir, first_pass: DecodeDir, out: DecodeDir) -> str:
    """Say how to decode again with the system that rescored `first_pass`."""
    reason = "Rescoring can only choose among the first pass's hypotheses."
    commands: list[list[str | Path]] = []
    if (graph := _graph(lang, first_pass, out)) is None:
        graph = _unused(out.parent / "graph")
        commands.append(["utils/mkgraph.sh", lang.path, out.parent, graph])
    target = _unused(out.parent / first_pass.path.name.removesuffix(".si"))
    commands.append(["kaldi-bayes", "decode", graph, data.path, target])
    lines = "".join(f"\n  {command(*words)}" for words in commands)
    return f"{reason} To adapt and search again, run:{lines}"


def _graph(lang: LangDir, first_pass: DecodeDir, out: DecodeDir) -> Path | None:
    """Return `lang` if it is a graph, or else the graph whose name is nearest the first pass's."""
    if (lang / "HCLG.fst").exists():
        return lang.path
    graphs = [each.path for each in first_pass.graphs + out.graphs if each.has_words_of(lang)]
    parts = set(first_pass.path.name.removesuffix(".si").split("_"))

    def likeness(graph: Path) -> int:
        return sum(1 if part in parts else -1 for part in graph.name.split("_"))

    return max(graphs, key=likeness, default=None)


def _unused(path: Path) -> Path:
    names = (path.with_name(path.name + f"_{n}" * (n > 1)) for n in count(1))
    return next(name for name in names if not os.path.lexists(name))
