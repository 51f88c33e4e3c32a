"""Discriminative MAP transforms."""

from dataclasses import dataclass

from kaldi_bayes.modes import when
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class DmapOptions(Options):
    """Discriminative MAP transforms."""

    heading = "Discriminative MAP, --method=dmap"
    read_with = when("method", "dmap")

    dmap_criterion: str = option(
        "mpe",
        "For dmap: the expected number of a hypothesis's phones that are right, or its posterior.",
        choices=("mpe", "mmi"),
    )
    dmap_update: str = option(
        "weak-sense",
        "For dmap: the weak-sense auxiliary function, or the strict bound, which takes tiny steps.",
        choices=("weak-sense", "reverse-jensen"),
    )
    dmap_iters: int = option(2, "For dmap: updates of each transform.", minimum=1)
    dmap_smoothing: float = option(
        2.0,
        "For dmap: the weak-sense D, over the denominator's occupancy.",
        minimum=1,
        read_with=when("dmap_update", "weak-sense"),
    )
    dmap_ml_weight: float = option(
        1.0, "For dmap: I-smoothing, as the weight of the hypothesis's likelihood.", minimum=0
    )
    dmap_prior_scale: float = option(
        4.0, "For dmap: the weight of the transform's log-prior.", minimum=1e-3
    )
