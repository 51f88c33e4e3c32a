"""The options of the filters. Those that a stage has too take its defaults and its words."""

from dataclasses import dataclass, field, fields
from typing import Any

from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.priors import TransformOptions


def _same_as(options: type[Options], name: str) -> Any:
    entry = next(each for each in fields(options) if each.name == name)
    return field(default=entry.default, metadata=entry.metadata)


@dataclass(frozen=True)
class SpeakerMapOptions(Options):
    """Whose each utterance is."""

    utt2spk: str | None = option(
        None, "Rspecifier that maps utterances, or blocks of them, to speakers."
    )


@dataclass(frozen=True)
class FmllrOptions(Options):
    """Given fMLLR transforms."""

    heading = "On top of given fMLLR transforms"

    fmllr: str | None = option(
        None, "Rspecifier of fMLLR transforms to apply to the features; the means adapt on top."
    )
    utt2spk: str | None = option(None, "Rspecifier of utt2spk, if --fmllr is by speaker.")


@dataclass(frozen=True)
class PoolingOptions(Options):
    """Which utterances share a transform."""

    spk2utt: str | None = option(
        None, "Rspecifier of spk2utt, to pool each line's utterances; else each is on its own."
    )


@dataclass(frozen=True)
class EstimateOptions(AdaptOptions):
    """How one transform is estimated."""

    method: str = option(
        "vb",
        "The mean of the variational posterior, or a MAP or ML estimate.",
        choices=("vb", "map", "ml"),
    )
    supervision: str = option(
        "lattice",
        "What the supervision's table holds: lattices, of which all paths or only the best count, "
        "or alignments or posteriors of transition-ids.",
        choices=("lattice", "1best", "alignment", "posterior"),
    )


@dataclass(frozen=True)
class RegtreeOptions(Options):
    """Where the classes of mean transforms go."""

    write_regtree: str | None = option(
        None, "File that receives the Kaldi regression tree of MLLR transforms."
    )


@dataclass(frozen=True)
class ModelChoice(Options):
    """Which of an experiment directory's models is meant."""

    alimdl: bool = option(False, "Work on a SAT system's final.alimdl, and not on final.mdl.")


@dataclass(frozen=True)
class AdaptModelOptions(ModelChoice):
    """Which stored transform adapts a model."""

    mllr: str | None = option(
        None, "Rspecifier of regression-tree MLLR transforms. If unset, the prior is used."
    )
    key: str | None = option(None, "The speaker or utterance to take, if --mllr has several.")
    regtree: str | None = option(
        None, "The transforms' regression tree, if their classes are not those of the prior."
    )


@dataclass(frozen=True)
class StatsOptions(ModelChoice):
    """The parts of a transform's form that its statistics depend on."""

    heading = "The transform's form"

    transform: str = option(
        "auto",
        "Transform the means, or the features. With auto, a SAT system's final.mdl gets fmllr, and "
        "anything else gets mllr.",
        choices=("auto", "mllr", "fmllr"),
    )
    num_classes: int = _same_as(TransformOptions, "num_classes")
    silence_weight: float = _same_as(TransformOptions, "silence_weight")


@dataclass(frozen=True)
class SpaceOptions(StatsOptions):
    """All of a transform's form."""

    structure: str = _same_as(TransformOptions, "structure")
    num_blocks: int = _same_as(TransformOptions, "num_blocks")
