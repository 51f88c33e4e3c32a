"""The searches and samplers of Shannon's dissertation."""

from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option

_STMB, _GIBBS = when("method", "stmb"), when("method", "gibbs")


@dataclass(frozen=True)
class SamplingOptions(Options):
    """The transform-marginalised bounds and the Gibbs sampler."""

    heading = "Bounds and sampling, --method=stmb, etmb or gibbs"
    read_with = when("method", "stmb", "etmb", "gibbs")

    deweighting: str = option(
        "model",
        "For etmb and gibbs, what is raised to a power: a hypothesis's evidence, its likelihood "
        "under one transform, a state's likelihood, or a Gaussian's. Only model uses "
        "--stats-weight.",
        choices=("model", "transform", "state", "component"),
        read_with=when("method", "etmb", "gibbs"),
    )
    deweighting_power: float | None = option(
        None, "That power; --acwt if unset.", minimum=1e-4, maximum=1
    )
    search: str = option(
        "greedy",
        "How stmb improves on the Viterbi sequence of Gaussians: frame by frame, by "
        "Rao-Blackwellised Gibbs sampling, or not at all.",
        choices=("greedy", "gibbs", "none"),
        read_with=_STMB,
    )
    search_sweeps: int = option(
        5,
        "Passes of that search over the frames, at most.",
        minimum=1,
        read_with=_STMB & unless("search", "none"),
    )
    hypothesis_move: str = option(
        "carried",
        "When gibbs draws a hypothesis, the transform is carried to the same place in that "
        "hypothesis's posterior, or stays fixed. With fixed, chains stick unless deweighting is "
        "heavy.",
        choices=("carried", "fixed"),
        read_with=_GIBBS,
    )
    chains: int = option(2, "Independent chains of gibbs.", minimum=1, read_with=_GIBBS)
    sweeps: int = option(10, "Sweeps of each chain, burn-in included.", minimum=1, read_with=_GIBBS)
    burn_in: int = option(4, "Sweeps before a chain's first sample.", minimum=0, read_with=_GIBBS)
    thinning: int = option(1, "Sweeps from one sample to the next.", minimum=1, read_with=_GIBBS)
    seed: int = option(
        0,
        "With an utterance's features, fixes its random numbers.",
        minimum=0,
        read_with=when("method", "stmb", "gibbs") & (_GIBBS | when("search", "gibbs")),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burn_in > self.sweeps:
            raise InputError(
                f"--burn-in={self.burn_in} leaves no sample in a chain of --sweeps={self.sweeps}"
            )
