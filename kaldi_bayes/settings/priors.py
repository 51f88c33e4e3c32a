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
        "Transform the means, or the features. With auto, a SAT directory gets priors for both, "
        "and anything else gets mllr.",
        choices=("auto", "mllr", "fmllr"),
    )
    num_classes: int = option(
        2,
        "Regression classes for mllr: 1 is global, 2 is speech and silence, and more grows a tree.",
        minimum=1,
        read_with=unless("transform", "fmllr"),
    )
    structure: str = option(
        "full", "Which entries may change.", choices=("full", "block", "diagonal", "bias")
    )
    num_blocks: int = option(
        3,
        "Blocks on the diagonal, for --structure=block.",
        minimum=1,
        read_with=when("structure", "block"),
    )
    silence_weight: float = option(
        0.1,
        "Weight of silence in fmllr statistics, now and in use.",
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
        "EM on the marginal likelihood, or the mean and covariance of ML transforms (Yu and Gales, "
        "eq. 12), which needs many speakers.",
        choices=("em", "sample"),
    )
    rank: int | None = option(
        None,
        "Dimension of the factor that rows share; 0 is the papers' prior. Chosen on held-out "
        "speakers if unset.",
        minimum=0,
    )
    shrinkage: float | None = option(
        None,
        "Share of each row's covariance that is a multiple of inv(E[xi xi']). Chosen on held-out "
        "speakers if unset.",
        minimum=0,
        maximum=1,
    )
    num_components: int = option(1, "Gaussians in the prior's mixture.", minimum=1)
    num_iters: int = option(3, "Iterations of EM.", minimum=1, read_with=when("estimator", "em"))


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
