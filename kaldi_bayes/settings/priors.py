"""What a prior covers, and how it is estimated."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class TransformOptions(Options):
    """The form of a transform."""

    heading = "The transform's form"

    transform: str = option(
        "auto",
        "Whether the prior is over transforms of the model's means (mllr) or of the features "
        "(fmllr). With auto, a SAT system gets both, and any other gets mllr.",
        choices=("auto", "mllr", "fmllr"),
    )
    num_classes: int = option(
        2,
        "The number of regression classes for mllr, each with its own transform. With 1 there is "
        "one for all Gaussians, 2 parts speech from silence, and more grow a tree.",
        minimum=1,
        read_with=unless("transform", "fmllr"),
    )
    structure: str = option(
        "full",
        "Which entries of a transform may change: all, blocks on the diagonal, the diagonal, or "
        "only the bias. The bias always may.",
        choices=("full", "block", "diagonal", "bias"),
    )
    num_blocks: int = option(
        3,
        "The number of blocks on the diagonal, for --structure=block.",
        minimum=1,
        read_with=when("structure", "block"),
    )
    silence_weight: float = option(
        0.1,
        "The weight of silence frames in fMLLR statistics, both in training and when the prior is "
        "used.",
        minimum=0,
        maximum=1,
        read_with=unless("transform", "mllr"),
    )


@dataclass(frozen=True)
class PriorOptions(Options):
    """How a prior is estimated from training speakers."""

    heading = "Estimating the prior"

    estimator: str = option(
        "em",
        "How the prior is fitted: by EM on the marginal likelihood, or as the mean and covariance "
        "of the speakers' ML transforms (sample). That is Yu and Gales's eq. 12, and needs many "
        "speakers.",
        choices=("em", "sample"),
    )
    rank: int | None = option(
        None,
        "The number of directions in which a transform's rows vary together. With 0 the rows are "
        "independent, as in the papers. If unset, it is chosen on held-out speakers.",
        minimum=0,
    )
    shrinkage: float | None = option(
        None,
        "How far each row's covariance is pulled towards a plain one, which is a multiple of the "
        "inverse of the data's second moment. More suits fewer speakers. If unset, it is chosen "
        "on held-out speakers.",
        minimum=0,
        maximum=1,
    )
    num_components: int = option(
        1,
        "The number of Gaussians in the prior, which is a mixture if there are several.",
        minimum=1,
    )
    num_iters: int = option(
        3, "The number of iterations of EM.", minimum=1, read_with=when("estimator", "em")
    )


@dataclass(frozen=True)
class RefineOptions(Options):
    """What a stage does with a model that has no trained prior."""

    heading = "Without a trained prior"
    read_with = unless("method", "none", "ml") & unless("block", "incremental")

    refine_prior: bool = option(
        True,
        "Refine the model's own prior from all the speech that is given. Each result then depends "
        "on the other speakers.",
    )
