"""The options that only some methods read."""

from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class DmapOptions(Options):
    """Discriminative MAP transforms."""

    heading = "For research: discriminative MAP, --method=dmap"
    read_with = when("method", "dmap")

    dmap_criterion: str = option(
        "mpe",
        "What each transform maximises: the expected number of its hypothesis's phones that are "
        "right (mpe), or that hypothesis's posterior (mmi).",
        choices=("mpe", "mmi"),
    )
    dmap_update: str = option(
        "weak-sense",
        "How a transform is updated: by the weak-sense auxiliary function, or by the strict "
        "reverse-Jensen bound, which takes tiny steps.",
        choices=("weak-sense", "reverse-jensen"),
    )
    dmap_iters: int = option(2, "How many times each transform is updated.", minimum=1)
    dmap_smoothing: float = option(
        2.0,
        "The smoothing constant D of the weak-sense update, as a multiple of the denominator's "
        "occupancy.",
        minimum=1,
        read_with=when("dmap_update", "weak-sense"),
    )
    dmap_ml_weight: float = option(
        1.0,
        "The weight of the hypothesis's own likelihood in the objective (I-smoothing).",
        minimum=0,
    )
    dmap_prior_scale: float = option(
        4.0, "The weight of the transform's log-prior in the objective.", minimum=1e-3
    )


_STMB, _GIBBS = when("method", "stmb"), when("method", "gibbs")


@dataclass(frozen=True)
class SamplingOptions(Options):
    """The transform-marginalised bounds and the Gibbs sampler."""

    heading = "For research: bounds and sampling, --method=stmb, etmb or gibbs"
    read_with = when("method", "stmb", "etmb", "gibbs")

    deweighting: str = option(
        "model",
        "What etmb and gibbs raise to --deweighting-power: a hypothesis's evidence (model), its "
        "likelihood under one transform (transform), a state's likelihood (state), or a "
        "Gaussian's (component). Only model uses --stats-weight.",
        choices=("model", "transform", "state", "component"),
        read_with=when("method", "etmb", "gibbs"),
    )
    deweighting_power: float | None = option(
        None,
        "The power that flattens the acoustic likelihoods. If unset, it is --acwt.",
        minimum=1e-4,
        maximum=1,
    )
    search: str = option(
        "greedy",
        "How stmb improves on the Viterbi sequence of Gaussians: frame by frame (greedy), by "
        "Rao-Blackwellised Gibbs sampling, or not at all.",
        choices=("greedy", "gibbs", "none"),
        read_with=_STMB,
    )
    search_sweeps: int = option(
        5,
        "The most passes that --search makes over the frames.",
        minimum=1,
        read_with=_STMB & unless("search", "none"),
    )
    hypothesis_move: str = option(
        "carried",
        "What happens to the transform when gibbs draws another hypothesis. It is carried to the "
        "same place in that hypothesis's posterior, or it stays fixed. With fixed, a chain gets "
        "stuck unless the deweighting is heavy.",
        choices=("carried", "fixed"),
        read_with=_GIBBS,
    )
    chains: int = option(
        2, "The number of independent chains that gibbs runs.", minimum=1, read_with=_GIBBS
    )
    sweeps: int = option(
        10,
        "The number of sweeps in each chain, including the burn-in.",
        minimum=1,
        read_with=_GIBBS,
    )
    burn_in: int = option(
        4, "The number of sweeps before a chain's first sample.", minimum=0, read_with=_GIBBS
    )
    thinning: int = option(
        1, "The number of sweeps from one sample to the next.", minimum=1, read_with=_GIBBS
    )
    seed: int = option(
        0,
        "The random seed. The same seed and features always give the same result.",
        minimum=0,
        read_with=when("method", "stmb", "gibbs") & (_GIBBS | when("search", "gibbs")),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burn_in > self.sweeps:
            raise InputError(
                f"--burn-in={self.burn_in} leaves no sample in a chain of --sweeps={self.sweeps}"
            )


METHOD_OPTIONS: tuple[type[Options], ...] = (DmapOptions, SamplingOptions)
