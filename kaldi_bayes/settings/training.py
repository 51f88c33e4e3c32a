"""Adaptive and discriminative training."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class NewPriorOptions(Options):
    """The priors of a new model. For other kinds, run `train-prior` on the result."""

    heading = "The new model's priors"

    num_classes: int = option(
        2, "Regression classes of a speaker's mllr transform; 2 is speech and silence.", minimum=1
    )
    rank: int | None = option(None, "The priors' rank, as in train-prior.", minimum=0)


@dataclass(frozen=True)
class BlockOptions(Options):
    """How the transforms of training speech are estimated."""

    heading = "Training speakers' transforms"

    block_size: int = option(
        0, "Utterances of a speaker that share a transform; 0 is all of them.", minimum=0
    )
    stats_weight: float = option(
        0.5, "What a frame counts for against the transform's prior, as in rescore.", minimum=1e-3
    )


@dataclass(frozen=True)
class SatOptions(Options):
    """Speaker adaptive training with mean transforms."""

    num_iters: int = option(
        2,
        "Iterations. Each updates the means in one pass, and the variances in another.",
        minimum=1,
    )
    estimate: str = option(
        "posterior",
        "What stands for a speaker's transform: its posterior, or a MAP or ML estimate.",
        choices=("posterior", "map", "ml"),
    )
    tau: float = option(
        100.0,
        "Frames of the speaker-independent Gaussian that each canonical one is smoothed with. "
        "The papers have 0, which needs hundreds of frames a Gaussian.",
        minimum=0,
    )


@dataclass(frozen=True)
class CriterionOptions(Options):
    """What discriminative training maximises."""

    heading = "The criterion"

    criterion: str = option(
        "mpe",
        "The expected number of frames with the right phone, or with the right pdf, or the "
        "reference's posterior.",
        choices=("mpe", "smbr", "mmi"),
    )
    acwt: float = option(0.07, "Acoustic scale for lattice posteriors.", minimum=1e-6)
    boost: float = option(
        0.0, "Added to a path's log-probability for each frame that it has wrong.", minimum=0
    )
    one_silence_class: bool = option(
        True,
        "Count any silence as right where the reference has one. Otherwise it never is.",
        read_with=unless("criterion", "mmi") | unless("boost", 0.0),
    )
    drop_frames: bool = option(
        True,
        "For mmi, leave out frames at which the lattice lacks the reference's pdf.",
        read_with=when("criterion", "mmi"),
    )
    smoothing: float = option(
        2.0,
        "The E of extended Baum-Welch: D is at least this many times the denominator's occupancy.",
        minimum=1,
    )


@dataclass(frozen=True)
class MpeOptions(Options):
    """Extended Baum-Welch."""

    heading = "Smoothing"

    num_iters: int = option(4, "Iterations.", minimum=1)
    tau: float = option(400.0, "Frames of I-smoothing for each Gaussian.", minimum=0)
    smooth_to: str = option(
        "model",
        "I-smooth to the last iteration's model, or to the ML estimate.",
        choices=("model", "ml"),
        read_with=unless("tau", 0.0),
    )
    weight_tau: float = option(10.0, "Frames of I-smoothing for each pdf's weights.", minimum=0)


@dataclass(frozen=True)
class DmtOptions(Options):
    """Discriminative mapping transforms."""

    heading = "The mapping transforms"

    num_iters: int = option(6, "Iterations.", minimum=1)
    num_classes: int = option(1000, "Leaves of the DMT's regression tree.", minimum=1)
    min_count: float = option(
        500.0, "Frames that a transform needs. Classes with fewer share one.", minimum=0
    )
    tau: float = option(
        8000.0,
        "Frames that hold each transform to its last value; a quarter suits mmi.",
        minimum=1e-3,
    )
    ml_weight: float = option(0.0, "I-smoothing: the weight of the ML statistics.", minimum=0)
    supervision: str = option(
        "reference",
        "What the transforms under the DMT are estimated on: the alignment, or the lattice.",
        choices=("reference", "lattice"),
    )
    dmap_prior: bool = option(False, "Also estimate the prior that rescore --method=dmap uses.")
