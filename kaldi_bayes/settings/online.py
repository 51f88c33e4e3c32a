"""How `adapt-online` changes the model itself."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.stages import FailureOptions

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
        "Watanabe and Nakamura's time evolution; Huo and Lee's quasi-Bayes; or a baseline that "
        "starts each step from the last one's means.",
        choices=("macroscopic", "quasi-bayes", *_BASELINES),
    )
    step: int = option(
        1,
        "Utterances in one update. 0 is batch adaptation: one update on all, before any is "
        "rescored.",
        minimum=0,
    )
    num_iters: int = option(1, "Iterations of EM in each update.", minimum=1)
    supervision: str = option(
        "lattice",
        "Without a transcript, learn from all of the rescored lattice, or from its best path.",
        choices=("lattice", "1best"),
        read_with=when("unsupervised", True),
    )
    alignment: str = option(
        "forward-backward",
        "For a transcript or a best path: sum over its state sequences, take the best (the "
        "segmental form), or keep the given one.",
        choices=("forward-backward", "viterbi", "fixed"),
    )
    band: int = option(
        10,
        "Frames by which realignment may move a phone's ends.",
        minimum=0,
        read_with=unless("alignment", "fixed"),
    )
    acwt: float = option(
        0.083333, "Acoustic scale for lattice posteriors and for ranking.", minimum=1e-6
    )
    tau: float = option(
        40.0,
        "The frames that each Gaussian's prior is worth, in quasi-bayes and the MAP baselines. "
        "0 is ML.",
        minimum=0,
        maximum=1e12,
        read_with=when("method", "quasi-bayes", "map", "bias-map", "mllr-map")
        & (unless("method", "quasi-bayes") | _UNIFORM_PRIOR),
    )
    forgetting: float = option(
        1.0,
        "The past's weight is multiplied by this at each step, in quasi-bayes and in the bayes "
        "predictor; 1 forgets nothing.",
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
        "mvwt", "What quasi-bayes adapts: any of means, variances, weights and transitions."
    )
    epsilon: float | None = option(
        None,
        "In place of --tau, the prior is worth this share of the training counts in final.occs.",
        minimum=0,
        maximum=1,
    )
    hyperparameters: Path | None = option(
        None, "In place of --tau, the prior's strengths come from this file of est-hyperparameters."
    )
    forget_prior: bool = option(
        False,
        "Forgetting wears down the initial prior too, as in the paper. Otherwise the model falls "
        "back towards it.",
        read_with=unless("forgetting", 1.0),
    )
    refresh: float = option(
        1.0,
        "When a group's speaker changes, quasi-bayes multiplies its strengths by this. 0 goes "
        "back to the initial prior.",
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
        "What predicts the next means: the posterior of a transform, which needs train-prior; or "
        "an ML bias or MLLR transform from one step's speech.",
        choices=("bayes", "bias", "mllr"),
        read_with=_MACROSCOPIC,
    )
    u0: float = option(
        1000.0,
        "A mean drifts by 1/u0 of its Gaussian's variance in a step. Large trusts the predictor, "
        "and small the step's speech. After n steps, a mean that had no frames is worth u0/n.",
        minimum=1e-6,
        maximum=1e12,
        read_with=_MACROSCOPIC,
    )
    num_classes: int = option(
        16, "Leaves of the regression tree for bias and MLLR.", minimum=1, read_with=_ON_A_TREE
    )
    min_count: float = option(
        2000.0,
        "Frames that a node of the tree needs for an MLLR transform; a bias needs its share.",
        minimum=0,
        read_with=_ON_A_TREE,
    )
    covariance: str = option(
        "diagonal",
        "What is kept of each mean's covariance. Only --predictor=mllr makes it other than "
        "diagonal.",
        choices=("diagonal", "full"),
        read_with=_FULL,
    )
    max_memory: float = option(
        1024.0,
        "Refuse full covariances that need more megabytes than this.",
        minimum=0,
        read_with=_FULL & when("covariance", "full"),
    )


@dataclass(frozen=True)
class HyperparameterOptions(FailureOptions):
    """Which features and model are meant."""

    transform_dir: Path | None = option(
        None,
        "Has fMLLR transforms, trans.JOB, on top of which final.mdl adapts. Without them, a SAT "
        "system's final.alimdl does.",
    )


@dataclass(frozen=True)
class OnlineStageOptions(HyperparameterOptions):
    """What `adapt-online` reads and writes besides lattices."""

    skip_scoring: bool = option(False, "Write lattices only.")


ONLINE_OPTIONS: tuple[type[Options], ...] = (OnlineOptions, QuasiBayesOptions, MacroscopicOptions)
