"""The options of the filters. Those that a stage has too take its defaults and its words."""

from dataclasses import dataclass

from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.priors import TransformOptions


@dataclass(frozen=True)
class SpeakerMapOptions(Options):
    """Whose each utterance is."""

    utt2spk: str | None = option(
        None, "An rspecifier that gives the speaker of each key of the statistics."
    )


@dataclass(frozen=True)
class FmllrOptions(Options):
    """Given fMLLR transforms."""

    heading = "On top of given fMLLR transforms"

    fmllr: str | None = option(
        None,
        "An rspecifier of fMLLR transforms that you already have. They are applied to the "
        "features, and the model's means are then adapted further.",
    )
    utt2spk: str | None = option(
        None, "An rspecifier of utt2spk. Give it if --fmllr has a transform for each speaker."
    )


@dataclass(frozen=True)
class PoolingOptions(Options):
    """Which utterances share a transform."""

    spk2utt: str | None = option(
        None,
        "An rspecifier of spk2utt. Each speaker's utterances then share a transform. Without it, "
        "each utterance has its own.",
    )


@dataclass(frozen=True)
class EstimateOptions(AdaptOptions):
    """How one transform is estimated."""

    method: str = option(
        "vb",
        "Which transform is written: the mean of the variational posterior (vb), or a MAP or ML "
        "estimate.",
        choices=("vb", "map", "ml"),
    )
    supervision: str = option(
        "lattice",
        "What <supervision-rspecifier> holds: lattices of which all paths count (lattice) or only "
        "the best (1best), alignments, or posteriors of transition-ids.",
        choices=("lattice", "1best", "alignment", "posterior"),
    )


@dataclass(frozen=True)
class RegtreeOptions(Options):
    """Where the classes of mean transforms go."""

    write_regtree: str | None = option(
        None,
        "A file that receives the regression tree, which Kaldi's programs need beside MLLR "
        "transforms.",
    )


@dataclass(frozen=True)
class ModelChoice(Options):
    """Which of an experiment directory's models is meant."""

    alimdl: bool = option(False, "Work on a SAT system's final.alimdl, and not on final.mdl.")


@dataclass(frozen=True)
class AdaptModelOptions(ModelChoice):
    """Which stored transform adapts a model."""

    mllr: str | None = option(
        None,
        "An rspecifier of MLLR transforms, as est-transform writes them. If unset, the predictive "
        "model is written.",
    )
    key: str | None = option(
        None, "The speaker or utterance whose transform is used, if --mllr has several."
    )
    regtree: str | None = option(
        None,
        "The regression tree of the transforms. It is needed only if their classes are not the "
        "prior's.",
    )


@dataclass(frozen=True)
class StatsOptions(ModelChoice):
    """The parts of a transform's form that its statistics depend on."""

    heading = "The transform's form"

    transform: str = option(
        "auto",
        "Whether the transform acts on the model's means (mllr) or on the features (fmllr). With "
        "auto, a SAT system's final.mdl gets fmllr, and any other model gets mllr.",
        choices=("auto", "mllr", "fmllr"),
    )
    num_classes: int = same_as(TransformOptions, "num_classes")
    silence_weight: float = same_as(TransformOptions, "silence_weight")


@dataclass(frozen=True)
class SpaceOptions(StatsOptions):
    """All of a transform's form."""

    structure: str = same_as(TransformOptions, "structure")
    num_blocks: int = same_as(TransformOptions, "num_blocks")
