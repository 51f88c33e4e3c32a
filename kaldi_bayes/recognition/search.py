"""Search one utterance for its lattice of words, and say what is doubtful about the result."""

import logging
from collections.abc import MutableMapping
from dataclasses import dataclass, replace
from enum import Flag, auto

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.determinise import determinised
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.io.memory import most_memory

log = logging.getLogger(__name__)

_FRAME_BYTES = 10_000  # The search, its lattice and rescoring take this for a frame of speech.
_WIDER = 2, 8  # How many times wider each further search for a final state is.


class Doubt(Flag):
    """What a user should know about a lattice."""

    UNADAPTED = auto()
    PARTIAL = auto()
    NARROWED = auto()


@dataclass(frozen=True)
class Found:
    """A search's result."""

    lattice: io.Lattice
    doubts: Doubt


Searched = MutableMapping[str, Found]  # by utterance. A stage keeps them on disk.


def check_length(frames: int) -> None:
    """Raise UtteranceError if an utterance is too long for the memory that there is."""
    if (needed := frames * _FRAME_BYTES) > (memory := most_memory()):
        raise UtteranceError(
            f"its {frames} frames need {needed / 1e9:.1f} GB to decode, and there are "
            f"{memory / 1e9:.1f}. decode cuts long utterances, unless --cut-seconds is 0"
        )


def search(
    graph: DecodingGraph,
    scores: FrameScores,
    beams: Beams,
    key: str,
    is_adapted: bool = True,
    must_end: bool = False,
) -> Found:
    """Return the best path of each word sequence within the lattice beam.

    A piece `must_end` in a final state, since a word that is cut off would spoil those after it.
    """
    check_length(scores.shape[0])
    survivors, doubts = graph.search(scores, beams), Doubt(0) if is_adapted else Doubt.UNADAPTED
    for times in _WIDER if must_end else ():
        if survivors.is_partial:
            wider = replace(beams, beam=times * beams.beam, max_active=times * beams.max_active)
            survivors = graph.search(scores, wider)
    if must_end and survivors.is_partial:
        raise UtteranceError(
            "no sentence of the graph fits this piece, so it is left without words"
        )
    lattice, beam = determinised(survivors.paths, beams.acwt, beams.lattice_beam)
    if survivors.is_partial:
        log.warning("%s reached no final state of the graph, so its lattice is partial.", key)
        doubts |= Doubt.PARTIAL
    if (beam := min(beam, survivors.lattice_beam)) < beams.lattice_beam:
        log.warning("%s has too many paths, so its lattice beam is narrowed to %.1f.", key, beam)
        doubts |= Doubt.NARROWED
    return Found(lattice.to_lattice(), doubts)
