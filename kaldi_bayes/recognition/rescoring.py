"""Rescore one speaker's utterances, wherever they come from."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.speaker.blocks import Block


@dataclass(frozen=True)
class Speech:
    """One speaker's utterances. Either function raises UtteranceError for one that is unusable."""

    name: str
    keys: Sequence[str]
    own: Container[str]  # The keys to give results for. Other jobs may have the rest.
    features: Callable[[str], Floats]
    load: Callable[[str], Utterance]  # the features with their lattice


def rescored(
    block: Block,
    speech: Speech,
    rescore: Callable[[Utterance], Rescored] | None = None,
    prepare: bool = True,
) -> Iterator[tuple[str, tuple[Utterance, Rescored] | Exception]]:
    """Yield each key with its utterance and result, or with what kept it from having one.

    With `prepare`, the block looks through all the speech first. `rescore` replaces its own.
    """
    for key in block.prepare(speech.keys, speech.load) if prepare else speech.keys:
        if key in speech.own:
            try:
                utterance = speech.load(key)
                outcome: tuple[Utterance, Rescored] | Exception
                outcome = utterance, (rescore or block.rescore)(utterance)
            except UNUSABLE as error:
                outcome = error
            yield key, outcome
