"""A lang directory, and a graph directory, which has copies of most of its files."""

import filecmp
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.word_finders import Lexicon, WordBoundaries, WordFinder
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.io.text import read_lines

if TYPE_CHECKING:
    from kaldi_bayes.experiment.model_dir import ModelDir

_NEVER_DECODED = frozenset({"#0", "<s>", "</s>"})  # They end words.txt, so new words move them.
_PHONE_KINDS = (["nonword"], ["begin"], ["internal"], ["end"], ["singleton"])


class LangDir(Directory):
    """The words and phones of `data/lang`, or of a graph directory."""

    @property
    def words_file(self) -> Path:
        """`words.txt`. It is an error if there is none."""
        if not (path := self / "words.txt").exists():
            raise InputError(f"{self} is not a lang or graph directory: {path}: no such file")
        return path

    @cached_property
    def words(self) -> dict[int, str]:
        """The word of each id."""
        return io.read_symbols(self.words_file)

    def has_words_of(self, other: "LangDir") -> bool:
        """Say whether the two give the same word for each id. One may go on after the other."""
        if not self.existing("words.txt"):
            return False
        if filecmp.cmp(self.words_file, other.words_file, shallow=False):
            return True
        pairs = ((word, other.words.get(index, word)) for index, word in self.words.items())
        return all(a == b or not _NEVER_DECODED.isdisjoint((a, b)) for a, b in pairs)

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        """The phones that it calls silence."""
        return tuple(io.read_int_list(self / "phones/silence.csl"))

    @property
    def word_finder_file(self) -> Path:
        """The file that tells where words begin and end."""
        if found := self.existing("phones/word_boundary.int", "phones/align_lexicon.int"):
            return found[0]
        raise InputError(
            f"{self / 'phones'} has neither word_boundary.int nor align_lexicon.int, so words "
            "cannot be timed. Name the lang directory, or use --skip-ctm."
        )

    @cached_property
    def word_finder(self) -> WordFinder:
        """What finds the words in a sequence of phones."""
        path = self.word_finder_file
        return _read_boundaries(path) if path.name == "word_boundary.int" else _read_lexicon(path)


class GraphDir(LangDir):
    """What `utils/mkgraph.sh` writes."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        if not self.graph_file.is_file():
            raise InputError(f"Decoding needs a graph directory, and {self} has no HCLG.fst")

    @property
    def graph_file(self) -> Path:
        """`HCLG.fst`."""
        return self / "HCLG.fst"

    def check_model(self, models: "ModelDir") -> None:
        """Raise InputError unless the graph is for these models."""
        path, num_pdfs = self / "num_pdfs", models.model.gaussians.num_pdfs
        if path.exists() and io.read_options(path) != [str(num_pdfs)]:
            raise InputError(f"{path} says that the graph is not for a model of {num_pdfs} pdfs")


def _read_boundaries(path: Path) -> WordBoundaries:
    kinds = {}
    for phone, fields in io.read_text_table(path).items():
        if not phone.isdecimal() or fields not in _PHONE_KINDS:
            raise InputError(f"{path}, key {phone}: expected a phone-id and its place in words")
        kinds[int(phone)] = fields[0]
    return WordBoundaries(kinds, str(path))


def _read_lexicon(path: Path) -> Lexicon:
    pronunciations: dict[int, list[tuple[int, ...]]] = {}
    for number, line in read_lines(path):
        ids = line.split()
        if len(ids) < 3 or not all(map(bytes.isdigit, ids)):
            raise InputError(f"{path}, line {number}: expected two word-ids, then phone-ids")
        pronunciations.setdefault(int(ids[0]), []).append(tuple(map(int, ids[2:])))
    return Lexicon(pronunciations, str(path))
