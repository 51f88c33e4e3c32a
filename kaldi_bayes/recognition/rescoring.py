"""Rescore one speaker's utterances, wherever they come from."""

import logging
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from kaldi_bayes import io
from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.acoustics.listener import Conditions, Listener
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.recognition.search import Searched, search
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.speaker.state import State

log = logging.getLogger(__name__)

SPEAKER = "the speaker"  # in the log, for one who has no name

T = TypeVar("T")

_ROOM = 24 << 20  # Bytes that `kept` may hold. That is 25 minutes of features.


@dataclass(frozen=True)
class Speech:
    """One speaker's utterances. Either function raises UtteranceError for one that is unusable."""

    name: str
    keys: Sequence[str]
    own: Container[str]  # The keys to give results for. Other jobs may have the rest.
    features: Callable[[str], Floats]
    load: Callable[[str], Utterance] | None = None  # the features with their lattice, if any
    speakers: Mapping[str, str] = field(default_factory=dict)  # by key, if `name` is a group's
    transcribed: Callable[[str], Utterance | None] = lambda _: None  # with its true alignment
    cut: Container[str] = ()  # the keys that are only pieces of utterances
    conditions: Sequence[Conditions] = ()
    recorded: Callable[[str], Floats | None] = lambda _: None  # See `Utterance.recorded`.

    @cached_property
    def environments(self) -> dict[str, Environment]:
        """The environment of each utterance that needs one."""
        return {key: c.environment for c in self.conditions if c.environment for key in c.keys}

    def listened_to(self, listener: Listener) -> "Speech":
        """Return the speech in the environments that all of it shows."""
        recorded = kept(self.features, lambda _, x: x.nbytes)
        conditions = listener.conditions(self.name, self.keys, recorded)
        plain = replace(self, features=recorded, conditions=conditions)
        if not (found := plain.environments):
            return plain

        def features(key: str) -> Floats:
            return found[key].features(recorded(key)) if key in found else recorded(key)

        def for_kaldi(key: str) -> Floats | None:
            given = self.recorded(key)
            return recorded(key) if given is None and key in found else given

        own = kept(features, lambda _, x: x.nbytes)
        speech = replace(plain, features=own, recorded=for_kaldi)
        return speech._loading(lambda each: speech.utterance(each.key, each.lattice))

    def each_alone(self, listener: Listener) -> "Speech":
        """Return speech whose utterances are each loaded in the environment that it shows."""
        return self._loading(lambda each: each.alone(listener))

    def _loading(self, change: Callable[[Utterance], Utterance]) -> "Speech":
        load, transcribed = self.load, self.transcribed
        return replace(
            self,
            load=None if load is None else lambda key: change(load(key)),
            transcribed=lambda key: (found := transcribed(key)) and change(found),
        )

    def utterance(self, key: str, lattice: SortedLattice, rows: Ints | None = None) -> Utterance:
        """Return one of the utterances, or some of its `rows`, with some hypotheses."""
        environment, own = self.environments.get(key), slice(None) if rows is None else rows
        recorded = None if (whole := self.recorded(key)) is None else whole[own]
        return Utterance(self.features(key)[own], lattice, None, key, environment, recorded)

    def parts(self) -> Iterator[tuple[Environment | None, "Speech"]]:
        """Yield the speech in each environment, with the noisiest last."""
        for environment in dict.fromkeys([None, *self.environments.values()]):
            if keys := [key for key in self.keys if self.environments.get(key) is environment]:
                yield environment, replace(self, keys=keys)


class Outcome(NamedTuple):
    """What came of one utterance."""

    key: str
    utterance: Utterance | None  # None if it could not be loaded
    result: Rescored | Exception
    block: Block  # which gave the result

    @property
    def lattice(self) -> io.Lattice | None:
        """The new lattice, or else the one that the utterance came with."""
        source = self.utterance if isinstance(self.result, Exception) else self.result
        return None if source is None else source.lattice.to_lattice()


def kept(
    read: Callable[[str], T], size: Callable[[str, T], int], room: int = _ROOM
) -> Callable[[str], T]:
    """Return a function that reads each key only once, for as many keys as there is room for."""
    values: dict[str, T] = {}

    def get(key: str) -> T:
        nonlocal room
        if key in values:
            return values[key]
        if (needed := size(key, value := read(key))) <= room:
            values[key], room = value, room - needed
        return value

    return get


def rescored(block: Block, speech: Speech, unsupervised: bool = True) -> Iterator[Outcome]:
    """Yield each utterance's outcome. Unless `unsupervised`, only transcripts are learnt from."""
    parts = [part for _, part in speech.parts()] if isinstance(block, Profile) else [speech]
    for part in parts:
        yield from _rescored(block, part, unsupervised)


def _rescored(block: Block, speech: Speech, unsupervised: bool) -> Iterator[Outcome]:
    load = speech.load
    assert load is not None
    block, keys = block.prepared(speech.keys, load) if unsupervised else (block, speech.keys)
    for key in filter(speech.own.__contains__, keys):
        utterance = None
        try:
            utterance = load(key)
            result: Rescored | Exception = _rescore(block, speech, utterance, unsupervised)
        except UNUSABLE as error:
            result = error
        yield Outcome(key, utterance, result, block)


def _rescore(block: Block, speech: Speech, utterance: Utterance, unsupervised: bool) -> Rescored:
    if not isinstance(block, State):
        return block.rescore(utterance)
    key, said = utterance.key, speech.transcribed(utterance.key)
    if (said or unsupervised) and not block.looks_ahead:
        block.turn_to(speech.speakers.get(key, speech.name))
    if said is None:
        return block.rescore(utterance) if unsupervised else block.score(utterance)
    result = block.score(utterance)
    block.learn(said)
    return replace(result, tallies=result.tallies + Counter(supervised=1))


def searched_again(
    outcomes: Iterator[Outcome], speech: Speech, graph: DecodingGraph, beams: Beams, found: Searched
) -> Speech:
    """Search each utterance under the model that rescored it. One that fails keeps its lattice."""
    first = speech.load
    assert first is not None
    for key, utterance, result, block in outcomes:
        if utterance is not None and isinstance(result, Rescored) and key not in found:
            try:
                found[key] = search(graph, block.scorer(utterance, result), beams, key)
            except UNUSABLE as error:
                log.warning("%s is not searched again: %s", key, error)

    def load(key: str) -> Utterance:
        if key not in found:
            return first(key)
        return replace(first(key), lattice=SortedLattice.of(found[key].lattice))

    return replace(speech, load=load)
