"""A transcript's lattice, which has a path for each way to pronounce it and to pause in it."""

from dataclasses import replace

import numpy as np

from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.determinise import determinised
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.io.fsts import Fst

_WIDER = 1, 2, 8  # times the beam, for each try at reaching the end


def transcript_lattice(
    graph: Fst, scorer: FrameScorer, features: Floats, beams: Beams
) -> SortedLattice:
    """Return the best path of each sequence of phones within the lattice beam.

    It is what Kaldi's decoders give with `--word-determinize=false`. The graph must hold the
    transitions' costs.
    """
    tables = scorer.transitions
    searched = DecodingGraph.of(graph, tables)
    scores = FrameScores.of(scorer.gaussians.whitened, scorer.features(features))
    for times in _WIDER:
        found = searched.search(scores, replace(beams, beam=times * beams.beam))
        if not found.is_partial:
            break
    else:
        raise UtteranceError(
            f"no lattice reaches the end of its transcript within the beam {times * beams.beam:g}"
        )
    # The arc that starts a phone is labelled with that as well as with any word.
    paths, size = found.paths, int(tables.state_phone.max()) + 1
    states, phones = tables.state[paths.tids], np.zeros(len(paths.word), np.int64)
    starts = (tables.hmm_state[states] == 0) & ~tables.is_self_loop[paths.tids]
    phones[np.diff(paths.offsets) > 0] = tables.state_phone[states] * starts
    pairs, labels = np.unique(np.append(0, paths.word * size + phones), return_inverse=True)
    lattice, _ = determinised(replace(paths, word=labels[1:]), beams.acwt, beams.lattice_beam)
    return replace(lattice, word=pairs[lattice.word] // size)
