"""Align one speaker's features with lists of words, and give the result in seconds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_bayes.alignment.boundaries import kinds_of
from kaldi_bayes.alignment.departures import ErrorRate
from kaldi_bayes.alignment.graphs import BestPath, GraphCompiler, Network
from kaldi_bayes.alignment.loose import Loose
from kaldi_bayes.alignment.search import GAP
from kaldi_bayes.alignment.timing import (
    Alignment,
    Clock,
    evidence,
    timed,
    viterbi_edges,
    without_scores,
)
from kaldi_bayes.alignment.transcripts import Exact
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.recognition.aligning import SpeakerAligner, SpeakerAlignment
from kaldi_bayes.recognition.rescoring import SPEAKER, kept
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.text.dictionary import Lexicon
from kaldi_bayes.text.guesses import listed
from kaldi_bayes.text.lexicon import Pronunciation, Word
from kaldi_bayes.text.spelling import Token

Transcripts = Mapping[str, Sequence[str | Token]]  # A plain word is spelt as in the lexicon.

_WORDS_KEPT = 5000  # The graphs of about this many wait for the next search. Others are made again.
_ANY_SPEECH = Pronunciation((GAP,) * 6)  # for at least this many frames
_NO_GUESS = 8.0  # The cost of taking a word for noise, when there are guesses at its phones.
_WIDEST = 40.0  # A search with gaps always has a way on, so a wider beam would only slow it.
_ASIDE = 5.0  # The cost of taking an aside for speech.


class Results(NamedTuple):
    """What came of one speaker's utterances."""

    alignments: dict[str, Alignment]
    faults: dict[str, str]  # of each that has no alignment
    errors: ErrorRate


def _dearer(word: Word, cost: float) -> Word:
    return [replace(p, before=(p.before[0] + cost, p.before[1] + cost)) for p in word]


class WordAligner:
    """Aligns any number of speakers with one model and lexicon. It keeps nothing of them."""

    def __init__(
        self, system: System, lexicon: Lexicon, options: AlignerOptions | None = None
    ) -> None:
        self.lexicon, self._options = lexicon, options or AlignerOptions()
        pauses = lexicon.pauses.phones
        self._compiler = GraphCompiler(system.model, pauses[0])
        self._aligner = SpeakerAligner(system, pauses, self._options)
        self._kinds = kinds_of(lexicon.labels, pauses)

    def search(
        self,
        utterances: Mapping[str, Floats],
        transcripts: Transcripts,
        exact: bool = True,
        name: str = SPEAKER,
        prior: float | None = None,
    ) -> SpeakerAlignment:
        """Find the paths of one speaker's model-ready features, before any fMLLR.

        Unless the transcripts are `exact`, the paths may leave out words, and have gaps. The
        `prior` is that of `SpeakerAligner.reviewed`.
        """
        pauses, options = self.lexicon.pauses, self._options

        def words(key: str) -> list[Word]:
            if key not in transcripts:
                raise UtteranceError("it has no transcript")
            return [self._pronunciations(each, exact) for each in self.tokens(transcripts[key])]

        def as_typed(key: str) -> Exact:
            return Exact(self._compiler.compile(Network.of_words(words(key), pauses)), options)

        def with_gaps(key: str) -> Loose:
            return Loose(words(key), pauses, self._compiler, min(options.beam, _WIDEST))

        def size(key: str, _: object) -> int:
            return len(transcripts[key])

        speech = utterances, utterances.__getitem__
        if exact:
            return self._aligner.align(*speech, kept(as_typed, size, _WORDS_KEPT), False, name)
        loose = kept(with_gaps, size, _WORDS_KEPT)
        return self._aligner.reviewed(self._aligner.align(*speech, loose, True, name), loose, prior)

    def tokens(self, words: Sequence[str | Token]) -> list[Token]:
        """Look up plain words."""
        known = self.lexicon.spellings
        return [w if isinstance(w, Token) else Token(w, (w,) * (w in known)) for w in words]

    def _pronunciations(self, token: Token, exact: bool) -> Word:
        lexicon = self.lexicon
        found = [each for word in token.spellings for each in lexicon.pronunciations(word)]
        if token.clitic:
            found = [lexicon.phones.pronunciation(each.phones) for each in listed(token, lexicon)]
        found += (lexicon.phones.pronunciation(each.phones, each.cost) for each in token.guesses)
        if not token.spellings:  # A model's own phone for noise has often had little training.
            noise = (exact and lexicon.unknown) or [*lexicon.unknown, _ANY_SPEECH]
            found += _dearer(noise, _NO_GUESS * bool(found))
        if token.aside:
            found = [*_dearer(found, _ASIDE), Pronunciation((), passes=token.aside)]
        return list(dict.fromkeys(found))

    def align(
        self,
        utterances: Mapping[str, Floats],
        transcripts: Transcripts,
        clock: Callable[[str], Clock],
        *,
        exact: bool,
        posterior: bool,
        raw: Mapping[str, Floats] | None = None,
        name: str = SPEAKER,
        prior: float | None = None,
    ) -> Results:
        """Return the utterances' words and phones.

        The times are those of the best path, or else the medians of their `posterior`.
        """
        found, alignments = self.search(utterances, transcripts, exact, name, prior), {}
        heard = {key: each for each in found.speech.conditions for key in each.keys}
        edges = None
        if posterior:
            spectra = None if raw is None else raw.__getitem__
            edges = self._aligner.boundaries(found, self._kinds, spectra)
        for key, path in found.paths.items():
            tokens = self.tokens(transcripts[key])
            alignment = timed(
                path,
                clock(key).seconds(edges(key) if edges else viterbi_edges(path)),
                evidence(*found.along(key), path.edges),
                [token.label for token in tokens],
                self.lexicon.labels,
            )
            alignment = self._as_typed(alignment, path, tokens)
            if alignment.unspoken and not alignment.words:
                found.faults[key] = (
                    "none of its words were found in the audio. Is it the right transcript?"
                )
            else:
                alignments[key] = replace(alignment, snr=heard[key].ratio, decay=heard[key].decay)
        return Results(alignments, found.faults, found.errors)

    def _as_typed(self, alignment: Alignment, path: BestPath, tokens: Sequence[Token]) -> Alignment:
        """Allow for asides, which need not be spoken, and for words that the lexicon lacks."""
        asides = {at + n for at, token in enumerate(tokens) for n in range(token.aside)}
        unspoken = [each for each in alignment.unspoken if each.word not in asides]
        lacking = {at: token.label for at, token in enumerate(tokens) if not token.spellings}
        sounds = [GAP, *(phone for each in self.lexicon.unknown for phone in each.phones)]
        noise = lacking.keys() & set(path.words[np.isin(path.phones, sounds)].tolist())
        guessed = lacking.keys() - noise
        pauses = {self.lexicon.labels[each] for each in self.lexicon.pauses.phones}
        phones = [  # A pause among the words of a number is like any other.
            replace(each, word=None) if each.label in pauses and each.word in guessed else each
            for each in alignment.phones
        ]
        alignment = without_scores(replace(alignment, unspoken=unspoken, phones=phones), noise)
        unknown = [label for at, label in lacking.items() if at not in asides]
        doubted = set(path.doubted)
        return replace(
            alignment, unknown=unknown, doubtful=[w for w in alignment.words if w.word in doubted]
        )
