"""The searches and samplers of Shannon's dissertation."""

from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class SamplingOptions(Options):
    """The transform-marginalised bounds and the Gibbs sampler."""

    read_with = ("method", "stmb", "etmb", "gibbs")

    deweighting: str = option(
        "model",
        "For etmb and gibbs, what is raised to a power: a hypothesis's evidence, its likelihood "
        "under one transform, a state's likelihood, or a Gaussian's. Only model uses "
        "--stats-weight.",
        choices=("model", "transform", "state", "component"),
    )
    deweighting_power: float | None = option(
        None, "That power; --acwt if unset.", minimum=1e-4, maximum=1
    )
    search: str = option(
        "greedy",
        "How stmb improves on the Viterbi sequence of Gaussians: frame by frame, by "
        "Rao-Blackwellised Gibbs sampling, or not at all.",
        choices=("greedy", "gibbs", "none"),
    )
    search_sweeps: int = option(5, "Passes of that search over the frames, at most.", minimum=1)
    hypothesis_move: str = option(
        "carried",
        "When gibbs draws a hypothesis, the transform is carried to the same place in that "
        "hypothesis's posterior, or stays fixed. With fixed, chains stick unless deweighting is "
        "heavy.",
        choices=("carried", "fixed"),
    )
    chains: int = option(2, "Independent chains of gibbs.", minimum=1)
    sweeps: int = option(10, "Sweeps of each chain, burn-in included.", minimum=1)
    burn_in: int = option(4, "Sweeps before a chain's first sample.", minimum=0)
    thinning: int = option(1, "Sweeps from one sample to the next.", minimum=1)
    seed: int = option(0, "With an utterance's features, fixes its random numbers.", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burn_in > self.sweeps:
            raise InputError(
                f"--burn-in={self.burn_in} leaves no sample in a chain of --sweeps={self.sweeps}"
            )
