"""How the hypotheses of an utterance are scored."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option

ADAPTING = unless("method", "none", "fi")
INCREMENTAL = when("block", "incremental")
_ITERATING = unless("method", "none", "fi", "dmap")
_RANKING = ADAPTING & (when("supervision", "nbest") | when("method", "dmap"))
_ALIGNING = when("supervision", "nbest", "1best") | INCREMENTAL
_LISTS = "Lists of hypotheses, for --supervision=nbest or 1best"


@dataclass(frozen=True)
class AdaptOptions(Options):
    """What every use of a prior shares: how lattices become statistics."""

    heading = "Estimating a transform"

    acwt: float = option(
        0.083333, "Acoustic scale for lattice posteriors and for ranking.", minimum=1e-6
    )
    num_iters: int = option(
        1, "Updates of the transform under its supervision.", minimum=1, read_with=_ITERATING
    )
    stats_weight: float = option(
        0.5,
        "What a frame counts for against the prior. Neighbouring frames are not independent, so "
        "the papers' 1 is too confident.",
        minimum=1e-3,
        read_with=ADAPTING,
    )
    min_count: float = option(
        500.0,
        "Frames that --method=ml needs for a full transform; a smaller one needs its share.",
        minimum=0,
        read_with=when("method", "ml") | (INCREMENTAL & when("strategy", "threshold")),
    )
    tolerance: float = option(
        0.01,
        "Occupancies, and their differences between hypotheses, below this are dropped.",
        minimum=0,
        maximum=0.5,
        read_with=ADAPTING,
    )
    si_weight: float = option(
        0.4,
        "In a SAT system, the share of the score that comes from the adapted final.alimdl.",
        minimum=0,
        maximum=0.99,
        read_with=unless("method", "none") & unless("supervision", "alignment", "posterior"),
    )


@dataclass(frozen=True)
class RescoreOptions(AdaptOptions):
    """The method, and the hypotheses that it sees."""

    method: str = option(
        "vb",
        "Variational Bayes; a MAP, ML or discriminative MAP estimate; the simple or extended "
        "transform-marginalised bound; Gibbs sampling; the frame-independent model; or none.",
        choices=("vb", "map", "ml", "dmap", "stmb", "etmb", "gibbs", "fi", "none"),
    )
    supervision: str = option(
        "nbest",
        "Adapt to each hypothesis for its own score, or once: to the best, or to the lattice.",
        choices=("nbest", "1best", "lattice"),
    )
    n: int = option(
        150,
        "Length of the N-best list.",
        minimum=1,
        read_with=when("supervision", "nbest", "1best"),
        heading=_LISTS,
    )
    lattice_passes: int = option(
        1,
        "Updates on the whole lattice that rank and align the list for N-best supervision.",
        minimum=0,
        read_with=_RANKING,
        heading=_LISTS,
    )
    depth: int = option(
        30,
        "After those updates, this many of the best hypotheses get transforms of their own.",
        minimum=1,
        read_with=_RANKING & (unless("lattice_passes", 0) | unless("block", "utterance")),
        heading=_LISTS,
    )
    realign: bool | None = option(
        None,
        "Run forward-backward over each hypothesis, or else keep the lattice's alignment. "
        "If unset, every method but none does.",
        read_with=_ALIGNING,
        heading=_LISTS,
    )
    band: int = option(
        10,
        "Frames by which realignment may move a phone's ends.",
        minimum=0,
        read_with=_ALIGNING & when("realign", True),
        heading=_LISTS,
    )
    final_alignment: bool = option(
        False,
        "Align each hypothesis again under its own last update, as Yu and Gales's eq. 26 does. "
        "Much slower.",
        read_with=_ITERATING & when("supervision", "nbest"),
        heading=_LISTS,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.realign is None:
            object.__setattr__(self, "realign", self.method != "none")
