"""How `adapt-online` changes the model itself."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.adaptation import AdaptOptions, RescoreOptions
from kaldi_bayes.settings.stages import FailureOptions, RescoreStageOptions

_BASELINES = "bias", "map", "bias-map", "mllr", "mllr-map"

_QUASI_BAYES, _MACROSCOPIC = when("method", "quasi-bayes"), when("method", "macroscopic")
_ON_A_TREE = unless("method", "map") & (
    unless("method", "macroscopic") | unless("predictor", "bayes")
)
_FULL = _MACROSCOPIC & when("predictor", "mllr")
_UNIFORM_PRIOR = when("epsilon", None) & when("hyperparameters", None)


@dataclass(frozen=True)
class OnlineOptions(Options):
    """The method, and how speech becomes statistics."""

    heading = "Each update"

    method: str = option(
        "macroscopic",
        "How the model adapts: by Watanabe and Nakamura's time evolution (macroscopic), or by Huo "
        "and Lee's quasi-Bayes. The others are baselines, in which each update starts from the "
        "means that the last one gave.",
        choices=("macroscopic", "quasi-bayes", *_BASELINES),
    )
    step: int = option(
        1,
        "The number of utterances in one update. With 0, there is one update on all of a "
        "speaker's utterances, before any is rescored.",
        minimum=0,
    )
    num_iters: int = option(1, "The number of iterations of EM in each update.", minimum=1)
    supervision: str = option(
        "lattice",
        "What is learnt from an utterance that has no transcript: all of its rescored lattice, or "
        "only the best path.",
        choices=("lattice", "1best"),
        read_with=when("unsupervised", True),
    )
    alignment: str = option(
        "forward-backward",
        "How the frames of a transcript or a best path are given to states: by summing over all "
        "state sequences, by taking the best one (the segmental form), or by keeping the given "
        "one.",
        choices=("forward-backward", "viterbi", "fixed"),
    )
    band: int = same_as(RescoreOptions, "band", read_with=unless("alignment", "fixed"), heading="")
    acwt: float = same_as(AdaptOptions, "acwt")
    tau: float = option(
        40.0,
        "The strength of each Gaussian's prior, in frames, for quasi-bayes and the MAP baselines. "
        "A value of 0 gives ML.",
        minimum=0,
        maximum=1e12,
        read_with=when("method", "quasi-bayes", "map", "bias-map", "mllr-map")
        & (unless("method", "quasi-bayes") | _UNIFORM_PRIOR),
    )
    forgetting: float = option(
        1.0,
        "The weight of earlier speech is multiplied by this at each update, for quasi-bayes and "
        "--predictor=bayes. A value of 1 forgets nothing.",
        minimum=0,
        maximum=1,
        read_with=when("method", "quasi-bayes", "macroscopic")
        & (_QUASI_BAYES | when("predictor", "bayes")),
    )


@dataclass(frozen=True)
class QuasiBayesOptions(Options):
    """What only `--method=quasi-bayes` reads."""

    heading = "Quasi-Bayes, --method=quasi-bayes"
    read_with = _QUASI_BAYES

    update_flags: str = option(
        "mvwt",
        "Which parameters adapt: any of m (means), v (variances), w (weights) and t (transitions).",
    )
    epsilon: float | None = option(
        None,
        "In place of --tau, give each Gaussian's prior this share of its training count in "
        "final.occs.",
        minimum=0,
        maximum=1,
    )
    hyperparameters: Path | None = option(
        None,
        "In place of --tau, take the prior's strengths from this file, which est-hyperparameters "
        "writes.",
    )
    forget_prior: bool = option(
        False,
        "Let --forgetting weaken the initial prior too, as in the paper. Otherwise a model that "
        "forgets falls back towards that prior.",
        read_with=unless("forgetting", 1.0),
    )
    refresh: float = option(
        1.0,
        "When the speaker changes within one of --groups, the strength of all that was learnt is "
        "multiplied by this. A value of 0 goes back to the initial prior.",
        minimum=0,
        maximum=1,
        read_with=unless("groups", None),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.update_flags or set(self.update_flags) - set("mvwt"):
            raise InputError(
                f"--update-flags must be some of the letters mvwt, not {self.update_flags!r}"
            )
        if self.epsilon is not None and self.hyperparameters is not None:
            raise InputError("--epsilon and --hyperparameters both set the prior: give one")


@dataclass(frozen=True)
class MacroscopicOptions(Options):
    """What `--method=macroscopic` and its baselines read."""

    heading = "Time evolution, --method=macroscopic, and its baselines"
    read_with = when("method", "macroscopic", *_BASELINES)

    predictor: str = option(
        "bayes",
        "What predicts the next means: the posterior of a transform under the prior (bayes), or a "
        "bias or an MLLR transform that ML estimates from one update's speech.",
        choices=("bayes", "bias", "mllr"),
        read_with=_MACROSCOPIC,
    )
    u0: float = option(
        1000.0,
        "In each update, a mean may drift by 1/u0 of its Gaussian's variance. A large value "
        "trusts the predictor, and a small one trusts the new speech. After n updates, a mean "
        "that has had no frames counts as u0/n frames.",
        minimum=1e-6,
        maximum=1e12,
        read_with=_MACROSCOPIC,
    )
    num_classes: int = option(
        16,
        "The number of leaves in the regression tree for biases and MLLR.",
        minimum=1,
        read_with=_ON_A_TREE,
    )
    min_count: float = option(
        2000.0,
        "The frames that a node of that tree needs for an MLLR transform. A bias needs fewer, in "
        "proportion to its size.",
        minimum=0,
        read_with=_ON_A_TREE,
    )
    covariance: str = option(
        "diagonal",
        "Whether each mean's whole covariance is kept, or only its diagonal. This matters only "
        "with --predictor=mllr.",
        choices=("diagonal", "full"),
        read_with=_FULL,
    )
    max_memory: float = option(
        1024.0,
        "Stop if full covariances would need more megabytes than this.",
        minimum=0,
        read_with=_FULL & when("covariance", "full"),
    )


@dataclass(frozen=True)
class HyperparameterOptions(FailureOptions):
    """Which features and model are meant."""

    transform_dir: Path | None = option(
        None,
        "A directory with fMLLR transforms, trans.JOB. They are applied to the features, and "
        "final.mdl adapts further. Without them, a SAT system's final.alimdl adapts.",
    )


@dataclass(frozen=True)
class OnlineStageOptions(HyperparameterOptions):
    """What `adapt-online` reads and writes besides lattices."""

    skip_scoring: bool = same_as(RescoreStageOptions, "skip_scoring")


ONLINE_OPTIONS: tuple[type[Options], ...] = (OnlineOptions, QuasiBayesOptions, MacroscopicOptions)
