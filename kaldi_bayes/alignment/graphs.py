"""A transcript's graph: words become phones, the tree gives those their HMMs, and these join up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.alignment.search import GAP, TidGraph
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.evaluation.word_times import split_phones
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.text.lexicon import Pauses, Word, fewest_phones

NO_WORD = -1

_START, _END = 0, 1  # The first two nodes of every network, which are not phones.
_JUMPS = (*range(1, 13), 16, 24)  # The numbers of words that a gap can pass over in one frame.
_FEWEST_SKIPPED = 4  # phones
_SHORTEST_SPEECH = 20  # frames
_NUDGE = 0.2  # The cost of going e times further.
_WITHIN = 1.0  # The cost of a pause among the words of a number.
_MOST_KEPT = 100_000  # HMMs
_EXIT = -1

Context = tuple[int, ...]


@dataclass(frozen=True)
class GapCosts:
    """What it costs to depart from the transcript, where a nat of acoustics counts for 0.1."""

    opening: float = 7.0  # for leaving it, to pass over speech or words or both
    skip: float = 3.0  # for passing over any words
    word: float = 0.3  # for each word that is passed over
    most: float = 6.0  # for any number of words at once, where the place has been lost

    def of_skipping(self, words: Ints) -> Floats:
        """Return the cost of passing over words. It never stops growing, so the nearest wins."""
        return np.asarray(
            np.minimum(self.skip * (words > 0) + self.word * words, self.most)
            + _NUDGE * np.log1p(words)
        )


@dataclass
class Network:
    """Phones as nodes, with the cost of each that may follow. The phone of a gap is GAP."""

    phones: list[int] = field(default_factory=lambda: [0, 0])
    words: list[int] = field(default_factory=lambda: [NO_WORD, NO_WORD])  # places in the transcript
    following: list[list[tuple[int, float]]] = field(default_factory=lambda: [[], []])
    gaps: list[int] = field(default_factory=list)  # The node before each word, and after the last.
    brief: list[bool] = field(default_factory=list)  # see `TranscriptGraph`

    @classmethod
    def of_words(
        cls, words: Sequence[Word], pauses: Pauses, gaps: GapCosts | None = None
    ) -> "Network":
        """Return the words in order, with optional pauses around each, and gaps if these cost."""
        network = cls(brief=[fewest_phones(word) < _FEWEST_SKIPPED for word in words])
        link, arriving = network._link, {0: [(_START, pauses.start)]}
        for place in range(len(words) + 1):
            ends, starts = arriving.pop(place), [(_END, pauses.end)] * (place == len(words))
            for each in words[place] if place < len(words) else ():
                if not each.phones:
                    arriving.setdefault(min(place + each.passes, len(words)), []).extend(ends)
                    continue
                nodes = [network._add(phone, place) for phone in each.phones]
                for node, following in pairwise(nodes):
                    link(node, following, 0.0)
                for joint, phone in product(each.joints, pauses.phones):
                    link(nodes[joint - 1], pause := network._add(phone, place), _WITHIN)
                    link(pause, nodes[joint], 0.0)
                starts.append((nodes[0], each.before))
                arriving.setdefault(place + 1, []).append((nodes[-1], each.after))
            silences = [(network._add(phone), (0.0, 0.0)) for phone in pauses.phones]
            for node, (direct, paused) in ends:
                for pause, _ in silences:
                    link(node, pause, paused)
                for following, costs in starts:
                    link(node, following, direct + costs[False])
            for (pause, _), (following, costs) in product(silences, starts):
                link(pause, following, costs[True])
            if gaps is not None:
                network.gaps.append(gap := network._add(GAP))
                for node, costs in ends + silences:
                    link(node, gap, gaps.opening + min(costs))
                for following, costs in starts + silences:
                    link(gap, following, costs[True])
                for jump in (jump for jump in _JUMPS if jump <= place):
                    if jump > 1 or not network.brief[place - 1]:
                        link(network.gaps[place - jump], gap, gaps.skip + jump * gaps.word)
        return network

    def _add(self, phone: int, word: int = NO_WORD) -> int:
        self.phones.append(phone)
        self.words.append(word)
        self.following.append([])
        return len(self.phones) - 1

    def _link(self, node: int, following: int, cost: float) -> None:
        if cost < math.inf:
            self.following[node].append((following, cost))


@dataclass(frozen=True)
class BestPath:
    """An utterance's alignment. Phone i lasts from frame `edges[i]` to `edges[i + 1]`."""

    tids: Ints  # by frame, in Kaldi's order: a state's self-loops come last
    phones: Ints
    edges: Ints
    words: Ints  # by phone: its word's place in the transcript, or NO_WORD
    unspoken: int = 0  # how many of the transcript's words it lacks
    doubted: tuple[int, ...] = ()  # the places of words that it has, though they fit badly

    @property
    def places(self) -> Ints:
        """The places of the words that it is known to have."""
        return np.unique(self.words[self.words != NO_WORD])

    @classmethod
    def of_tids(cls, tids: Ints, transitions: Transitions) -> "BestPath":
        """Return one of Kaldi's alignments. Its words are not known."""
        phones, edges = split_phones(transitions, tids)
        return cls(tids.astype(np.int32), phones, edges, np.full(len(phones), NO_WORD))

    @classmethod
    def joined(cls, paths: Sequence["BestPath"]) -> "BestPath":
        """Return paths end to end."""
        tids, phones, lengths, words = (
            np.concatenate(each)
            for each in zip(
                *((p.tids, p.phones, np.diff(p.edges), p.words) for p in paths), strict=True
            )
        )
        return cls(tids, phones, ragged.offsets_of(lengths), words)

    def between(self, first: int, stop: int) -> "BestPath":
        """Return a run of its phones."""
        edges, phones = self.edges[first : stop + 1], slice(first, stop)
        tids = self.tids[edges[0] : edges[-1]]
        return BestPath(tids, self.phones[phones], edges - edges[0], self.words[phones])

    @property
    def untranscribed(self) -> Bools:
        """By phone: whether it is speech that the transcript lacks."""
        return np.asarray((self.phones == GAP) & (self.words == NO_WORD) & ~self.is_skip)

    @property
    def is_skip(self) -> Bools:
        """By phone: whether it is a gap too brief for a word, such as a creak or a skip."""
        brief = np.diff(self.edges) < _SHORTEST_SPEECH
        return np.asarray((self.phones == GAP) & (self.words == NO_WORD) & brief)


@dataclass(frozen=True)
class TranscriptGraph:
    """A graph, and what its states stand for. Self-loops come before their state is left."""

    graph: TidGraph
    phones: Ints  # by state
    words: Ints  # by state: the word's place in the transcript, or NO_WORD
    gaps: Ints  # The state before each word and after the last, if there are gaps.
    brief: Bools  # By word: it is never left out on its own, since speech may all but swallow it.

    def sources(self, arcs: Ints) -> Ints:
        """Return the state that each arc leaves."""
        return np.searchsorted(self.graph.offsets, arcs, side="right") - 1

    def path(self, arcs: Ints, transitions: Transitions) -> BestPath:
        """Return the alignment that takes these arcs."""
        tids, states = self.graph.tids[arcs], self.sources(arcs)
        gap = tids == GAP
        goes_on = np.append(gap[1:] & (np.diff(self.words[states]) == 0), False)
        ends = np.where(gap, ~goes_on, transitions.target[tids] == _EXIT)
        edges = np.append(0, np.flatnonzero(ends) + 1)
        lasts = np.flatnonzero(~transitions.is_self_loop[tids])
        firsts = np.append(0, lasts[:-1] + 1)
        tids[firsts], tids[lasts] = tids[lasts], tids[firsts]
        first = states[edges[:-1]]
        return BestPath(tids.astype(np.int32), self.phones[first], edges, self.words[first])


class GraphCompiler:
    """Makes graphs for one tree and transition model. It keeps each HMM that it has looked up."""

    def __init__(self, model: AcousticModel, silence: int) -> None:
        if model.tree is None:
            raise InputError(f"{model.name} has no tree beside it, and aligning needs one.")
        self._model, self._tree, self._silence = model, model.tree, silence
        self._left = model.tree.central_position
        self._right = model.tree.context_width - self._left - 1
        self._hmms: dict[Context, Ints] = {}

    def compile(self, network: Network) -> TranscriptGraph:
        """Return the graph. Its last state is where paths end."""
        nodes, hmms, links = self._in_context(network)
        if not hmms:
            raise UtteranceError("the lexicon gives its transcript no phones")
        sizes = np.array([len(hmm) for hmm in hmms])
        sources, targets, tids = np.concatenate(hmms).T
        first = ragged.offsets_of(sources[np.cumsum(sizes) - 1] + 1)
        units = np.repeat(np.arange(len(hmms)), sizes)
        # An arc that leaves a phone is copied for each phone that may follow. Unit -1 is the end.
        link_offsets = ragged.offsets_of([len(some) for some in links])
        table = np.array([link for some in links for link in some]).reshape(-1, 2)
        entries, link_costs = first[table[:, 0].astype(np.int64)], table[:, 1]
        exits = targets == _EXIT
        copies = np.where(exits, np.diff(link_offsets)[units + 1], 1)
        chosen = ragged.ranges(link_offsets[units + 1] * exits, copies)
        sources, targets, tids, exits = (
            np.repeat(each, copies)
            for each in (sources + first[units], targets + first[units], tids, exits)
        )
        graph = TidGraph(
            offsets=ragged.offsets_of(np.bincount(sources, minlength=first[-1] + 1)),
            targets=np.where(exits, entries[chosen], targets),
            tids=tids,
            costs=np.where(exits, link_costs[chosen], 0.0),
            starts=entries[: link_offsets[1]],
            start_costs=link_costs[: link_offsets[1]].copy(),
            final_costs=np.append(np.full(first[-1], np.inf), 0.0),
        )
        owners = np.append(np.repeat(nodes, np.diff(first)), _END)
        states = np.zeros(len(network.phones), np.int64)
        states[nodes] = first[:-1]
        phones, words = np.array(network.phones)[owners], np.array(network.words)[owners]
        return TranscriptGraph(
            graph, phones, words, states[network.gaps], np.array(network.brief, bool)
        )

    def _in_context(
        self, network: Network
    ) -> tuple[list[int], list[Ints], list[list[tuple[int, float]]]]:
        """Split each node into a unit for each context. A gap needs none, and counts as silence.

        Return each unit's node and HMM, and the units that follow the start and then each unit.
        """
        is_gap = [node > _END and phone == GAP for node, phone in enumerate(network.phones)]
        seen_as = [
            self._silence if gap else p for gap, p in zip(is_gap, network.phones, strict=True)
        ]
        known: dict[tuple[int, int], list[Context]] = {}

        def futures(node: int, length: int) -> list[Context]:
            """Return the sequences of phones that can come next."""
            if not length or node == _END or is_gap[node]:
                return [(seen_as[node],) * length]
            if (node, length) not in known:
                known[node, length] = sorted(
                    {
                        (seen_as[following], *rest)
                        for following, _ in network.following[node]
                        for rest in futures(following, length - 1)
                    }
                )
            return known[node, length]

        start: tuple[Context, int, Context] = (0,) * self._left, _START, ()
        units, numbers, links = [start], {start: -1}, []
        for past, node, future in units:
            past = (*past, seen_as[node])[1:]
            links.append(own := list[tuple[int, float]]())
            for following, cost in network.following[node]:
                for ahead in futures(following, self._right):
                    if future and (seen_as[following], *ahead[:-1]) != future:
                        continue
                    unit = past, following, ahead
                    if is_gap[following]:
                        unit = (self._silence,) * self._left, following, ()
                    if following != _END and unit not in numbers:
                        numbers[unit] = len(units) - 1
                        units.append(unit)
                    own.append((numbers.get(unit, -1), cost))
        hmms = [
            _GAP_HMM if is_gap[node] else self._hmm((*past, seen_as[node], *future))
            for past, node, future in units[1:]
        ]
        return [node for _, node, _ in units[1:]], hmms, links

    def _hmm(self, context: Context) -> Ints:
        """Return a phone's arcs as rows of HMM state, next state and transition-id."""
        if (hmm := self._hmms.get(context)) is None:
            if len(self._hmms) >= _MOST_KEPT:
                self._hmms.clear()
            tables, phone, rows = self._model.transitions, context[self._left], []
            for index, state in enumerate(tables.source.topology.get(phone, ())):
                if state.forward_pdf_class >= 0:
                    pdf = self._tree.pdf(context, state.forward_pdf_class)
                    if (number := tables.state_numbers.get((phone, index, pdf))) is None:
                        raise InputError(
                            f"{self._model.name} was not made with the tree beside it."
                        )
                    tids = range(tables.first_id[number], tables.first_id[number + 1])
                    rows += [(index, tables.target[tid], tid) for tid in tids]
            if not rows:
                raise InputError(f"The lexicon has phone {phone}, which {self._model.name} lacks.")
            hmm = self._hmms[context] = np.array(rows, np.int64)
        return hmm


_GAP_HMM = np.array([(0, 0, GAP), (0, _EXIT, GAP)])
