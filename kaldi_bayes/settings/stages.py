"""The options that stages add to those of the library."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.modes import when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import ADAPTING

_DECODING = when("decode_again", True)


@dataclass(frozen=True)
class FailureOptions(Options):
    """How much may go wrong."""

    max_failed: float = option(
        0.1, "Fail if more than this share of the utterances cannot be used.", minimum=0, maximum=1
    )


@dataclass(frozen=True)
class TrainPriorOptions(FailureOptions):
    """How `train-prior` cuts the training data into blocks that have one transform each."""

    block_size: int = option(
        0, "How many of a speaker's utterances share one transform. With 0, they all do.", minimum=0
    )


@dataclass(frozen=True)
class RescoreStageOptions(FailureOptions):
    """What `rescore` reads and writes besides lattices."""

    block: str = option(
        "utterance",
        "Which speech an utterance's transform is estimated from: only that utterance, also the "
        "speaker's earlier ones (incremental), or all of the speaker's. With folds it is all of "
        "them too, in the fuller model that decode uses.",
        choices=("utterance", "incremental", "speaker", "folds"),
        read_with=ADAPTING,
    )
    find_voices: bool = option(
        True,
        "Whether to look for several people under each speaker's label, and adapt to each on their "
        "own. If false, the labels are trusted.",
        read_with=when("block", "folds"),
    )
    transform_dir: Path | None = option(
        None,
        "A directory with fMLLR transforms by speaker or utterance, trans.JOB. They are applied "
        "to the features, and the model's means are then adapted further.",
    )
    skip_scoring: bool = option(False, "Write the lattices, and do not find their word error rate.")


@dataclass(frozen=True)
class DecodeAgainOptions(Options):
    """A second search of the graph."""

    heading = "A second search, --decode-again"

    decode_again: bool = option(
        False,
        "Search the graph again with the adapted model, and rescore the new lattices. This needs "
        "a graph directory.",
    )
    decode_beam: float = option(
        13.0,
        "The beam of the second search. A wider one is slower, and makes fewer search errors.",
        minimum=0.1,
        read_with=_DECODING,
    )
    max_active: int = option(
        7000,
        "The most states that the second search keeps active in a frame.",
        minimum=200,
        read_with=_DECODING,
    )
    lattice_beam: float = option(
        6.0,
        "A new lattice keeps the paths whose cost is within this of the best path's.",
        minimum=0.1,
        read_with=_DECODING,
    )
