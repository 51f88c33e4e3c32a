"""Discriminative MAP transforms."""

from dataclasses import dataclass

from kaldi_bayes.modes import when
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
