"""Adaptive and discriminative training."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.stages import TrainPriorOptions


@dataclass(frozen=True)
class NewPriorOptions(Options):
    """The priors of a new model. For other kinds, run `train-prior` on the result."""

    heading = "The new model's priors"

    num_classes: int = option(
        2,
        "The number of regression classes in a speaker's MLLR transform. With 2, they are speech "
        "and silence.",
        minimum=1,
    )
    rank: int | None = option(
        None, "The rank of the new priors, as in train-prior. If unset, it is chosen.", minimum=0
    )


@dataclass(frozen=True)
class BlockOptions(Options):
    """How the transforms of training speech are estimated."""

    heading = "Training speakers' transforms"

    block_size: int = same_as(TrainPriorOptions, "block_size")
    stats_weight: float = option(
        0.5, "The weight of each frame against the transform's prior, as in rescore.", minimum=1e-3
    )


@dataclass(frozen=True)
class SatOptions(Options):
    """Speaker adaptive training with mean transforms."""

    num_iters: int = option(
        2,
        "The number of iterations. Each updates the means in one pass over the data, and the "
        "variances in another.",
        minimum=1,
    )
    estimate: str = option(
        "posterior",
        "What is used for each speaker's transform: its whole posterior, or a MAP or ML estimate.",
        choices=("posterior", "map", "ml"),
    )
    tau: float = option(
        100.0,
        "Each new Gaussian is smoothed towards the speaker-independent one, with the weight of "
        "this many frames. The papers have 0, which needs hundreds of frames for each Gaussian.",
        minimum=0,
    )


@dataclass(frozen=True)
class CriterionOptions(Options):
    """What discriminative training maximises."""

    heading = "The criterion"

    criterion: str = option(
        "mpe",
        "What training maximises: the expected number of frames with the right phone (mpe) or the "
        "right pdf (smbr), or the posterior of the reference (mmi).",
        choices=("mpe", "smbr", "mmi"),
    )
    acwt: float = option(
        0.07,
        "The weight of acoustic costs against graph costs, when lattice posteriors are found.",
        minimum=1e-6,
    )
    boost: float = option(
        0.0,
        "This is added to a path's log-probability for each frame that it has wrong, as in "
        "boosted MMI.",
        minimum=0,
    )
    one_silence_class: bool = option(
        True,
        "Whether any silence phone counts as right where the reference has silence. If false, "
        "silence never counts as right.",
        read_with=unless("criterion", "mmi") | unless("boost", 0.0),
    )
    drop_frames: bool = option(
        True,
        "With --criterion=mmi, leave out the frames at which the lattice lacks the reference's "
        "pdf.",
        read_with=when("criterion", "mmi"),
    )
    smoothing: float = option(
        2.0,
        "The constant E of the extended Baum-Welch update: D is at least this many times the "
        "denominator's occupancy. A larger value takes smaller steps.",
        minimum=1,
    )


@dataclass(frozen=True)
class MpeOptions(Options):
    """Extended Baum-Welch."""

    heading = "Smoothing"

    num_iters: int = option(4, "The number of iterations of training.", minimum=1)
    tau: float = option(
        400.0,
        "The strength of I-smoothing for each Gaussian, in frames. It keeps Gaussians with little "
        "data from moving far.",
        minimum=0,
    )
    smooth_to: str = option(
        "model",
        "What I-smoothing pulls towards: the last iteration's model, or the ML estimate.",
        choices=("model", "ml"),
        read_with=unless("tau", 0.0),
    )
    weight_tau: float = option(
        10.0, "The strength of I-smoothing for each pdf's mixture weights, in frames.", minimum=0
    )


@dataclass(frozen=True)
class DmtOptions(Options):
    """Discriminative mapping transforms."""

    heading = "The mapping transforms"

    num_iters: int = option(6, "The number of iterations of training.", minimum=1)
    num_classes: int = option(1000, "The number of leaves in the DMT's regression tree.", minimum=1)
    min_count: float = option(
        500.0,
        "The frames that a class needs for a transform of its own. Classes with fewer share one.",
        minimum=0,
    )
    tau: float = option(
        8000.0,
        "Each transform is held near its last value with the weight of this many frames. A "
        "quarter of the default suits --criterion=mmi.",
        minimum=1e-3,
    )
    ml_weight: float = option(
        0.0, "The weight of the ML statistics in each update (I-smoothing).", minimum=0
    )
    supervision: str = option(
        "reference",
        "What the training speakers' own transforms are estimated from: the reference alignments, "
        "or the lattices.",
        choices=("reference", "lattice"),
    )
    dmap_prior: bool = option(
        False, "For research: also estimate the prior that rescore --method=dmap uses."
    )
