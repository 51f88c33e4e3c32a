"""Read and write Kaldi's tables, which a directory, a file or a specifier names."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.api.checks import instance, path_of
from kaldi_bayes.api.hypotheses import Lattice, NBest, as_public, as_stored
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import AliDir, ArchiveDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.jobs import replacing

_SPECIFIER = re.compile(r"(\w+,)*(ark|scp)(,\w+)*:")


def _named(name: str | Path) -> str | Path:
    """Return a specifier as it is, and anything else as a path."""
    if isinstance(name, str) and _SPECIFIER.match(name):
        return name
    return path_of(name, "A table's name")


def _read(source: str | Path, kind: type[ArchiveDir]) -> Iterator[tuple[str, Any]]:
    name = _named(source)
    if isinstance(name, Path) and name.is_dir():
        paths = [path.absolute() for path in kind(name).archives]  # Each is opened only later.
        return chain.from_iterable(io.read_archive(path, kind.codec) for path in paths)
    if isinstance(name, Path) and not name.exists():
        raise InputError(f"{name}: no such file or directory")
    return io.read_table(name.absolute() if isinstance(name, Path) else name, kind.codec)


def read_lattices(source: str | Path) -> Iterator[tuple[str, Lattice]]:
    """Yield each key and lattice of a decode directory, an archive or an rspecifier."""
    return ((key, as_public(value)) for key, value in _read(source, DecodeDir))


def read_alignments(source: str | Path) -> Iterator[tuple[str, Ints]]:
    """Yield each key and (frames,) transition-ids of a directory, an archive or an rspecifier."""
    return _read(source, AliDir)


def read_transforms(source: str | Path) -> Iterator[tuple[str, Floats]]:
    """Yield each key and (dim, dim + 1) fMLLR matrix of a directory, archive or rspecifier."""
    return _read(source, TransformDir)


def read_words(lang_dir: str | Path) -> dict[int, str]:
    """Return the word of each id, from a lang or graph directory."""
    return LangDir(path_of(lang_dir, "lang_dir")).words


def read_nbest(
    alignments: str | Path, words: str | Path, graph_costs: str | Path, acoustic_costs: str | Path
) -> Iterator[tuple[str, NBest]]:
    """Yield each utterance and its list, from the four outputs of `nbest-to-linear`.

    Each is an archive or an rspecifier, with keys of the form `<utt>-<rank>`.
    """
    sequences = [(_named(name), io.INT_VECTOR) for name in (alignments, words)]
    costs = [(_named(name), io.FLOAT) for name in (graph_costs, acoustic_costs)]
    for utt, (_, paths, labels, graph, acoustic) in io.read_nbest_lists(*sequences, *costs):
        if len(set(map(len, paths))) > 1:
            raise InputError(f"{alignments}: the hypotheses of {utt} differ in their frames")
        yield utt, NBest(list(labels), np.array(paths), np.array(graph), np.array(acoustic))


def write_lattices(
    wspecifier: str | Path, items: Iterable[tuple[str, Lattice]] | Mapping[str, Lattice]
) -> None:
    """Write `(key, lattice)` pairs as they come. A file appears only once it is whole.

    A path that ends in `.ark` or `.gz` is an archive. Any other becomes a decode directory of one
    job, in key order, without the scores of earlier lattices.
    """
    if not isinstance(items, Iterable):
        raise InputError(f"items must be a mapping or (key, lattice) pairs, not {items!r:.80}")
    with _writer(_named(wspecifier)) as write:
        for item in items.items() if isinstance(items, Mapping) else items:
            if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)):
                raise InputError(f"An item must be a key and a lattice, not {item!r:.80}")
            key, lattice = item
            instance(lattice, Lattice, f"The value of {key}", "read_lattices")
            write(key, as_stored(lattice))


@contextmanager
def _writer(name: str | Path) -> Iterator[Callable[[str, io.Lattice], None]]:
    if isinstance(name, str) or name.suffix in (".ark", ".gz"):
        with io.TableWriter(name, io.LATTICE) as table:
            yield table.write
        return
    out = DecodeDir(name)
    if name.exists() and not name.is_dir():
        raise InputError(f"{name} is not a directory. To write an archive, say ark:{name}")
    if others := out.existing("lat.2.gz", "trans.1"):
        raise InputError(f"{others[0]} belongs to another decode. Name a new directory.")
    with replacing(name, "num_jobs") as draft:
        with io.sorted_archive(draft / "lat.1.gz", io.LATTICE) as write:
            yield write
        io.write_file(draft / "num_jobs", b"1\n")
        out.remove_scores()
