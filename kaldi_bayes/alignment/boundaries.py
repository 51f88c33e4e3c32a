"""The posterior of each boundary between phones, given the states that the best path visits.

Viterbi's times are the mode of a posterior that is far too sure, since frames are not independent.
Here the acoustics are flattened, the self-loops count in full, and the median is taken.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.alignment.graphs import BestPath
from kaldi_bayes.alignment.landmarks import Loudness, OwnPhones, log_change
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.alignment.search import GAP
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.kernels.chains import entry_posteriors

QUANTILES = 0.5, 0.05, 0.95
PAUSE = 1  # The kind of a pause. That of a gap is GAP.

AlignedFrames = tuple[BestPath, Floats, Floats]  # with the model's features, and the raw ones

# The weights of the models' mean log-likelihood, the speaker's own phones and spectral change.
_MODEL_WEIGHT, _OWN_WEIGHT, _CHANGE_WEIGHT = 0.03, 0.06, 3.0
_REACH = 20  # frames by which a boundary may move
_STATES, _MARGIN = 1000, 50  # that are worked on at once, and more on each side for context
_GAP_STAY = 0.95  # A gap's self-loop.
_SAMPLE = 30_000  # frames of speech, which are enough to fit the loudness to


def kinds_of(labels: Mapping[int, str], pauses: Sequence[int]) -> Ints:
    """Return a number for each phone id, which is the same for those that have one label."""
    kinds, numbers = np.full(max(labels) + 1, GAP), dict[str, int]()
    for phone, label in labels.items():
        kinds[phone] = numbers.setdefault(label, PAUSE + 1 + len(numbers))
    kinds[list(pauses)], kinds[GAP] = PAUSE, GAP
    return kinds


@dataclass(frozen=True)
class _Chain:
    """The states that a path visits. State s lasts from `starts[s]` to `starts[s + 1]`."""

    starts: Ints
    tids: Ints
    phones: Ints  # by state: the phone's place in the path

    @classmethod
    def of(cls, path: BestPath, transitions: Transitions) -> "_Chain":
        begins = ~transitions.is_self_loop[path.tids] & (path.tids != GAP)
        begins[path.edges[:-1]] = True
        starts = np.flatnonzero(begins)
        phones = np.searchsorted(path.edges, starts, side="right") - 1
        kept = ~path.is_skip[phones] | path.is_skip.all()  # Its frames go to the state before.
        starts = np.append(starts[kept], len(begins))
        tids, starts[0] = path.tids[starts[:-1]], 0
        return cls(starts, tids, phones[kept])

    def parts(self) -> Iterator[tuple["_Chain", slice, slice]]:
        """Yield overlapping parts, with their frames and the states that each is to decide."""
        for first in range(0, len(self.tids), _STATES):
            a, b = max(first - _MARGIN, 0), first + _STATES + _MARGIN
            starts = self.starts[a : b + 1]
            part = _Chain(starts - starts[0], self.tids[a:b], self.phones[a:b])
            yield part, slice(starts[0], starts[-1]), slice(first - a, first - a + _STATES)


@dataclass(frozen=True)
class Boundaries:
    """Finds one speaker's. `kinds` numbers the phones, with one number for all forms of each."""

    scorers: Sequence[FrameScorer]
    kinds: Ints
    contrast: float = 1.0  # Noise flattens the models' scores, so they then need it less.
    loudness: Loudness | None = None
    own: OwnPhones | None = None

    def fitted(
        self, speech: Callable[[], Iterator[AlignedFrames]], front_end: FrontEnd
    ) -> "Boundaries":
        """Return one that also uses the spectrum, as it is in this speaker's speech."""
        sample, count = [], 0
        for path, _, raw in speech():
            spoken = np.repeat(self.kinds[path.phones] != PAUSE, np.diff(path.edges))
            sample.append(raw[np.flatnonzero(spoken)[: _SAMPLE - count]])
            if (count := count + len(sample[-1])) == _SAMPLE:
                break
        if not count:
            return self
        loudness = Loudness.of(front_end, np.concatenate(sample))
        first = replace(self, loudness=loudness)

        def labelled() -> Iterator[tuple[Floats, Ints]]:
            for path, features, raw in speech():
                edges = first.of(path, features, raw)[:, 0].round().astype(np.int64)
                labels = np.repeat(self.kinds[path.phones], np.diff(edges))
                for start in range(0, len(raw), _SAMPLE):
                    yield loudness(raw[start : start + _SAMPLE]), labels[start : start + _SAMPLE]

        dim = loudness.smoothing.shape[1]
        return replace(first, own=OwnPhones.of(labelled(), self.kinds.max() + 1, dim))

    def of(self, path: BestPath, features: Floats, raw: Floats) -> Floats:
        """Return the (phones + 1, 3) `QUANTILES` of a path's edges, in frames."""
        chain, rows = _Chain.of(path, self.scorers[0].transitions), []
        for part, frames, kept in chain.parts():
            posteriors = self._posteriors(part, path, features[frames], raw[frames])[:-1]
            rows.append((part.starts[:-1, None] + frames.start + _quantiles(posteriors))[kept])
        rows.append(np.full((1, len(QUANTILES)), len(features)))
        edges = np.concatenate(rows)[np.searchsorted(chain.phones, np.arange(len(path.edges)))]
        edges[: chain.phones[0] + 1] = 0
        return np.asarray(np.maximum.accumulate(edges))

    def _posteriors(self, chain: _Chain, path: BestPath, features: Floats, raw: Floats) -> Floats:
        firsts = np.maximum(chain.starts[:-1] - _REACH, 0)
        sizes = np.minimum(chain.starts[1:] + _REACH, len(features)) - firsts
        frames, gap = ragged.ranges(firsts, sizes), chain.tids == GAP
        scores: Floats = np.zeros(len(frames))
        weight = _MODEL_WEIGHT / len(self.scorers) / self.contrast**0.5
        for scorer in self.scorers:
            cells, first = Cells.covering(scorer.pdfs[chain.tids], firsts, firsts + sizes)
            loglikes = cells.score(scorer.table, scorer.features(features)).loglikes
            scores += weight * loglikes[ragged.ranges(first, sizes)]
        bonuses: Floats = np.zeros(len(features))
        if self.loudness is not None:
            bonuses = _CHANGE_WEIGHT * log_change(loudness := self.loudness(raw))
            if self.own is not None:
                kinds = np.repeat(self.kinds[path.phones[chain.phones]], sizes)
                scores += _OWN_WEIGHT * self.own.loglikes(loudness)[frames, kinds]
        tables = self.scorers[0].transitions
        leaving = tables.leaving_probability[tables.state[chain.tids]]
        log_stays = np.log(np.where(gap, _GAP_STAY, np.maximum(1 - leaving, 1e-8)))
        begins = np.diff(chain.phones, prepend=-1, append=-1) != 0
        offsets = ragged.offsets_of(sizes)[:-1] - firsts
        return entry_posteriors(
            chain.starts, _REACH, scores, offsets, log_stays, bonuses, begins.astype(np.float64)
        )


def _quantiles(posteriors: Floats) -> Floats:
    """Return each row's, in frames from its middle. A frame's mass is spread evenly over it."""
    below, rows = posteriors.cumsum(1), np.arange(len(posteriors))[:, None]
    at = np.minimum((below[..., None] < QUANTILES).sum(1), 2 * _REACH)
    excess = (below[rows, at] - QUANTILES) / np.maximum(posteriors[rows, at], 1e-12)
    return np.asarray(at - _REACH + 0.5 - np.clip(excess, 0, 1))
