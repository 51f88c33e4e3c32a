"""A lang directory, and a graph directory, which has copies of most of its files."""

import filecmp
import logging
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from kaldi_bayes import io, ragged
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.evaluation.word_finders import ByPronunciations, WordBoundaries, WordFinder
from kaldi_bayes.experiment.directory import Directory, read_once
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.search import DecodingGraph
from kaldi_bayes.io.fsts import Fst, UnknownFstError, read_graph
from kaldi_bayes.io.source import located
from kaldi_bayes.io.text import read_lines
from kaldi_bayes.text.lexicon import without_places

log = logging.getLogger(__name__)

_FIRST_STATES, _FIRST_ARCS = 20_000, 1_000_000  # enough to tell which model a graph is for
_PAIRS_TRIED = 1000
_NEVER_DECODED = frozenset({"#0", "<s>", "</s>"})  # They end words.txt, so new words move them.
_PHONE_KINDS = (["nonword"], ["begin"], ["internal"], ["end"], ["singleton"])


class LangDir(Directory):
    """The words and phones of `data/lang`, or of a graph directory."""

    @property
    def words_file(self) -> Path:
        """`words.txt`. It is an error if there is none."""
        if not (path := self / "words.txt").exists():
            self.check_exists()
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

    def check_model(self, model_dir: "Path | LangDir", model: AcousticModel) -> None:
        """Raise InputError unless it numbers the phones as a directory's model does."""
        self.check_phones(model_dir, model.transitions.source)

    def check_phones(self, model_dir: "Path | LangDir", model: io.TransitionModel) -> None:
        """Do the same for the transitions of any model in a directory.

        Where that has no `phones.txt`, the model's topology still says which ids are phones, and
        usually which are speech.
        """
        self.check_same_phones(model_dir if isinstance(model_dir, LangDir) else LangDir(model_dir))
        if self.listed_phones is not None and self.phones.keys() != model.topology.keys():
            raise InputError(
                f"{self / 'phones.txt'} has other phone ids than the model in {model_dir}. "
                "Name the lang directory that it was trained with."
            )
        if not self.existing("phones/silence.csl"):
            return
        path, silence = self / "phones/silence.csl", self.silence_phones
        if strangers := [str(phone) for phone in silence if phone not in model.topology]:
            raise InputError(f"{path}: the model in {model_dir} has no phone {some_of(strangers)}")
        (speech, _), *others = Counter(model.topology.values()).most_common()
        if others and all(model.topology[phone] == speech for phone in silence):
            log.warning(
                "%s lists only phones that have the HMM of speech in the model in %s. Is %s the "
                "one that it was trained with?",
                *(path, model_dir, self / "phones.txt"),
            )

    def check_same_phones(self, other: "LangDir") -> None:
        """Raise InputError if both directories have a `phones.txt`, and the phones' ids differ.

        As in `utils/lang/check_phones_compatible.sh`, disambiguation symbols do not count.
        """
        if (ours := self.listed_phones) is None or (theirs := other.listed_phones) is None:
            return
        if differences := ours.items() ^ theirs.items():
            index = min(differences)[0]
            raise InputError(
                f"{self / 'phones.txt'} and {other / 'phones.txt'} are not compatible: phone "
                f"{index} is {ours.get(index, 'absent')} in one, and {theirs.get(index, 'absent')} "
                "in the other. The directories must come from the same set of phones."
            )

    @read_once
    def listed_phones(self) -> dict[int, str] | None:
        """`phones`, or None if there is no `phones.txt`."""
        return self.phones if self.existing("phones.txt") else None

    @read_once
    def listed_silence(self) -> tuple[int, ...]:
        """`optional_silence`, or nothing if there is no such list."""
        return self.optional_silence if self.existing("phones/optional_silence.csl") else ()

    @cached_property
    def optional_silence(self) -> tuple[int, ...]:
        """The phones that may come between words."""
        return tuple(io.read_int_list(self / "phones/optional_silence.csl"))

    @cached_property
    def oov(self) -> int:
        """The id of the word that stands for those that the lexicon lacks."""
        ids = io.read_int_list(self / "oov.int")
        if len(ids) != 1 or ids[0] not in self.words:
            raise InputError(f"{self / 'oov.int'}: expected the id of one word of words.txt")
        return ids[0]

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {word: index for index, word in self.words.items()}

    def word_ids(self, words: Iterable[str]) -> list[int]:
        """Do as `utils/sym2int.pl --map-oov` does."""
        return [self._ids.get(word, self.oov) for word in words]

    def unknown_words(self, words: Iterable[str]) -> list[str]:
        """Return those that `words.txt` lacks."""
        return [word for word in words if word not in self._ids]

    @cached_property
    def phones(self) -> dict[int, str]:
        """Each phone's name."""
        symbols = io.read_symbols(self / "phones.txt")
        return {index: name for index, name in symbols.items() if index and name[0] != "#"}

    @cached_property
    def phone_labels(self) -> dict[int, str]:
        """Each phone's name, without the mark of its place in the word."""
        return without_places(self.phones)

    @property
    def word_finder_file(self) -> Path:
        """The file that tells where words begin and end."""
        if found := self.existing("phones/word_boundary.int", "phones/align_lexicon.int"):
            return found[0]
        raise InputError(
            f"{self / 'phones'} has neither word_boundary.int nor align_lexicon.int, so words "
            "cannot be timed. Name a lang directory that has one of them."
        )

    @read_once
    def word_finder(self) -> WordFinder:
        """What finds the words in a sequence of phones."""
        path = self.word_finder_file
        return _read_boundaries(path) if path.name == "word_boundary.int" else _read_lexicon(path)


class GraphDir(LangDir):
    """What `utils/mkgraph.sh` writes."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.graph_file.is_file():
            self.check_exists()
            raise InputError(f"Decoding needs a graph directory, and {self} has no HCLG.fst")

    @property
    def graph_file(self) -> Path:
        """`HCLG.fst`."""
        return self / "HCLG.fst"

    def graph(self, model: AcousticModel) -> DecodingGraph:
        """Return the graph, for a model that `check_model` has passed. It is read only once."""
        if "_graph" not in vars(self):
            fst = read_graph(self.graph_file)
            with located(self.graph_file):
                vars(self)["_graph"] = DecodingGraph.of(fst, model.transitions)
        return cast(DecodingGraph, vars(self)["_graph"])

    def check_model(self, model_dir: Path | LangDir, model: AcousticModel) -> None:
        """Raise InputError unless the graph has the model's phones, pdfs and transition-ids."""
        super().check_model(model_dir, model)
        if fault := self._fault(model):
            raise InputError(
                f"{fault}, so {self} is not a graph for {model.name}. Make one from its "
                "lang directory, with utils/mkgraph.sh."
            )

    def _fault(self, model: AcousticModel) -> str | None:
        path, pdfs = self / "num_pdfs", model.gaussians.num_pdfs
        if path.exists() and io.read_int_list(path) != [pdfs]:
            return f"{path} does not give {pdfs} pdfs"
        # The disambiguation symbols were numbered from just after the last transition-id.
        path, ids = self / "disambig_tid.int", len(model.transitions.pdf)
        if path.exists() and any(read_lines(path)) and min(io.read_int_list(path)) != ids:
            return f"{path} does not follow on from {ids - 1} transition-ids"
        try:
            fst = read_graph(self.graph_file, _FIRST_STATES)
        except UnknownFstError:  # Only a search needs it, and will refuse it.
            return None
        if strangers := set(np.unique(fst.outputs).tolist()) - self.words.keys() - {0}:
            raise InputError(
                f"{self.graph_file}: word {min(strangers)} is not in {self.words_file}"
            )
        if not _follows_hmms(fst, model):
            return f"The transition-ids in {self.graph_file} do not follow the model's HMMs"
        return None


def _follows_hmms(fst: Fst, model: AcousticModel) -> bool:
    """Try pairs of consecutive arcs as paths. Another tree's ids hardly ever pass."""
    arcs = np.flatnonzero(fst.inputs[:_FIRST_ARCS])
    source, target, tid = ragged.row_numbers(fst.offsets)[arcs], fst.targets[arcs], fst.inputs[arcs]
    moves = source != target
    entering = dict(zip(target[moves].tolist(), tid[moves].tolist(), strict=True))
    leaving = np.flatnonzero(moves & np.isin(source, target[moves]))
    try:
        model.transitions.check(tid)
        for arc in leaving[:: 1 + len(leaving) // _PAIRS_TRIED]:
            model.check_path(np.array([entering[source[arc]], tid[arc]]))
    except UtteranceError:
        return False
    return True


def _read_boundaries(path: Path) -> WordBoundaries:
    kinds = {}
    for phone, fields in io.read_text_table(path).items():
        if not phone.isdecimal() or fields not in _PHONE_KINDS:
            raise InputError(f"{path}, key {phone}: expected a phone-id and its place in words")
        kinds[int(phone)] = fields[0]
    return WordBoundaries(kinds, str(path))


def _read_lexicon(path: Path) -> ByPronunciations:
    pronunciations: dict[int, list[tuple[int, ...]]] = {}
    for number, line in read_lines(path):
        ids = line.split()
        if len(ids) < 3 or not all(map(bytes.isdigit, ids)):
            raise InputError(f"{path}, line {number}: expected two word-ids, then phone-ids")
        pronunciations.setdefault(int(ids[0]), []).append(tuple(map(int, ids[2:])))
    return ByPronunciations(pronunciations, str(path))
