"""A lang directory's words, as the aligner takes them."""

from collections.abc import Collection
from functools import cached_property

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io.fsts import FST
from kaldi_bayes.io.source import located
from kaldi_bayes.text.lexicon import FstLexicon, Word

_NOT_WORDS = "<eps>", "#0", "<s>", "</s>"


class LangLexicon:
    """The pronunciations in `L.fst`. See `text.lexicon.Lexicon`."""

    def __init__(self, lang: LangDir) -> None:
        self._lang, self.name = lang, str(lang.words_file)
        fst = io.read_object(lang / "L.fst", FST)
        with located(lang / "L.fst"):
            self._fst = FstLexicon(fst, lang.optional_silence[0])
        self.pauses, self.labels = self._fst.pauses, lang.phone_labels
        self.unknown = self._fst.pronunciations(lang.oov)

    @cached_property
    def spellings(self) -> Collection[str]:
        """Its words."""
        return set(self._lang.words.values()).difference(_NOT_WORDS)

    def pronunciations(self, spelling: str) -> Word:
        """Return those of one of its words."""
        if not (found := self._fst.pronunciations(*self._lang.word_ids([spelling]))):
            raise UtteranceError(f"{self._lang / 'L.fst'} lacks its word {spelling}")
        return found
