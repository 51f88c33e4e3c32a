"""What is known of an utterance's words, as something that can be searched."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_bayes.alignment.graphs import BestPath, TranscriptGraph
from kaldi_bayes.alignment.search import Search, TidGraph
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.settings.alignment import AlignerOptions


class Transcript(Protocol):
    """One utterance's words."""

    def align(self, search: Search, features: Floats) -> BestPath:
        """Return the best path for (frames, dim) features, or raise UtteranceError."""


@dataclass(frozen=True)
class Exact:
    """Every word was spoken, and nothing else, as Kaldi's aligner assumes."""

    words: TranscriptGraph | TidGraph  # One of Kaldi's graphs does not say where its words are.
    options: AlignerOptions

    def align(self, search: Search, features: Floats) -> BestPath:
        """See `Transcript.align`."""
        words, transitions = self.words, search.scorer.transitions
        if isinstance(words, TranscriptGraph):
            return words.path(
                _arcs_within_beams(words.graph, search, features, self.options), transitions
            )
        transitions.check(words.tids)
        arcs = _arcs_within_beams(words, search, features, self.options)
        return BestPath.of_tids(words.tids[arcs], transitions)


def _arcs_within_beams(
    graph: TidGraph, search: Search, features: Floats, options: AlignerOptions
) -> Ints:
    searched, own = graph.with_decoy() if options.careful else (graph, np.arange(len(graph.tids)))
    for beam in filter(None, (options.beam, options.retry_beam)):
        arcs, cost = search.best_path(searched, features, beam)
        if cost < np.inf:
            return own[arcs]
    if len(features) < (least := graph.fewest_frames()):
        raise UtteranceError(
            f"no path through its transcript fits: that takes at least {least} frames, and it has "
            f"{len(features)}"
        )
    widest = "--retry-beam" if options.retry_beam else "--beam"
    raise UtteranceError(
        f"no path through its transcript was found within {widest}={options.retry_beam or beam:g}"
    )
