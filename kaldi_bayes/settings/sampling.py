"""The searches and samplers of Shannon's dissertation."""

from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option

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
