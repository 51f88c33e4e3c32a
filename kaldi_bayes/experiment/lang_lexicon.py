"""The words of a lang directory or a dictionary file, as the aligner takes them."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.audio_model import AudioModel
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io.fsts import FST
from kaldi_bayes.io.source import located
from kaldi_bayes.text.dictionary import Dictionary, Extended, Lexicon, PhoneSet
from kaldi_bayes.text.lexicon import FstLexicon, Phones, Word

_NOT_WORDS = "<eps>", "#0", "<s>", "</s>"


def read_lexicon(path: Path, extra: Path | None, model: AudioModel, model_name: object) -> Lexicon:
    """Return a lang directory's words or a dictionary's, with those of any `extra` dictionary."""
    words: Lexicon
    if path.is_dir():
        model.system.checked(lang := LangDir(path))
        words = LangLexicon(lang)
    else:
        words = Dictionary(path, model.phones, model_name)
    return words if extra is None else Extended(words, Dictionary(extra, words.phones, model_name))


def lexicon_inputs(path: Path) -> list[Path]:
    """Return the files that a lexicon comes from."""
    names = "L.fst", "words.txt", "phones.txt", "oov.int", "phones/optional_silence.csl"
    return [path / name for name in names] if path.is_dir() else [path]


class LangLexicon:
    """The pronunciations in `L.fst`. See `text.dictionary.Lexicon`."""

    def __init__(self, lang: LangDir) -> None:
        self._lang, self.name = lang, str(lang.words_file)
        fst = io.read_object(lang / "L.fst", FST)
        with located(lang / "L.fst"):
            self._fst = FstLexicon(fst, lang.optional_silence[0])
        self.pauses, self.labels = self._fst.pauses, lang.phone_labels
        self.phones = PhoneSet(lang.phones, (lang.phones[self.pauses.phones[0]],))
        self.unknown = self._fst.pronunciations(lang.oov)

    @cached_property
    def spellings(self) -> Collection[str]:
        """Its words."""
        return dict.fromkeys(word for word in self._lang.words.values() if word not in _NOT_WORDS)

    def pronunciations(self, spelling: str) -> Word:
        """Return those of one of its words."""
        if not (found := self._fst.pronunciations(*self._lang.word_ids([spelling]))):
            raise UtteranceError(f"{self._lang / 'L.fst'} lacks its word {spelling}")
        return found

    def phones_of(self, spelling: str) -> list[Phones]:
        """See `Lexicon.phones_of`."""
        found = self._fst.pronunciations(*self._lang.word_ids([spelling]))
        return [tuple(self.labels[phone] for phone in each.phones) for each in found]
