"""Align one speaker's features with lists of words, and give the result in seconds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from kaldi_bayes.alignment.boundaries import kinds_of
from kaldi_bayes.alignment.graphs import GraphCompiler, Network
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
from kaldi_bayes.alignment.transcripts import Exact, Transcript
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.recognition.aligning import SpeakerAligner, SpeakerAlignment
from kaldi_bayes.recognition.rescoring import SPEAKER, kept
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.text.lexicon import Lexicon, Pronunciation, Word
from kaldi_bayes.text.spelling import Token

Transcripts = Mapping[str, Sequence[str | Token]]  # A plain word is spelt as in the lexicon.

_WORDS_KEPT = 5000  # The graphs of about this many wait for the next search. Others are made again.
_ANY_SPEECH = Pronunciation((GAP,) * 6)  # for at least this many frames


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
    ) -> SpeakerAlignment:
        """Find the paths of one speaker's model-ready features, before any fMLLR.

        Unless the transcripts are `exact`, the paths may leave out words, and have gaps.
        """

        def compiled(key: str) -> Transcript:
            if key not in transcripts:
                raise UtteranceError("it has no transcript")
            return self._compiled(self.tokens(transcripts[key]), exact)

        transcript = kept(compiled, lambda key, _: len(transcripts[key]), _WORDS_KEPT)
        return self._aligner.align(utterances, utterances.__getitem__, transcript, not exact, name)

    def _compiled(self, tokens: Sequence[Token], exact: bool) -> Transcript:
        words, pauses = [self._pronunciations(each, exact) for each in tokens], self.lexicon.pauses
        if exact:
            return Exact(self._compiler.compile(Network.of_words(words, pauses)), self._options)
        return Loose(words, pauses, self._compiler, self._options.beam)

    def tokens(self, words: Sequence[str | Token]) -> list[Token]:
        """Look up plain words."""
        known = self.lexicon.spellings
        return [w if isinstance(w, Token) else Token(w, (w,) * (w in known)) for w in words]

    def _pronunciations(self, token: Token, exact: bool) -> Word:
        if not token.spellings:  # A model's own phone for noise has often had little training.
            return (exact and self.lexicon.unknown) or [*self.lexicon.unknown, _ANY_SPEECH]
        found = (each for word in token.spellings for each in self.lexicon.pronunciations(word))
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
    ) -> tuple[dict[str, Alignment], dict[str, str]]:
        """Return the alignments, and the fault of each utterance that has none.

        The times are those of the best path, or else the medians of their `posterior`.
        """
        found, alignments = self.search(utterances, transcripts, exact, name), {}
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
            alignment = replace(alignment, snr=heard[key].ratio, decay=heard[key].decay)
            unknown = {at: token.label for at, token in enumerate(tokens) if not token.spellings}
            if tokens and not alignment.words:
                found.faults[key] = (
                    "none of its words were found in the audio. Is it the right transcript?"
                )
            else:
                alignments[key] = without_scores(alignment, unknown) if unknown else alignment
        return alignments, found.faults
