"""How the hypotheses of an utterance are scored."""

from collections.abc import Mapping
from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option

ADAPTING = unless("method", "none", "fi")
INCREMENTAL = when("block", "incremental")
_ITERATING = unless("method", "none", "fi", "dmap") & unless("supervision", "arcs")
_RANKING = ADAPTING & (when("supervision", "nbest") | when("method", "dmap"))
_SHARING = (
    ADAPTING
    & (when("supervision", "arcs", "nbest") | when("method", "dmap"))
    & (unless("block", "incremental") | unless("strategy", "threshold"))
)
_CORRECTING = ADAPTING & when("supervision", "arcs") & unless("exact_paths", 0)
_ALIGNING = when("supervision", "nbest", "1best") | INCREMENTAL | _CORRECTING
_LISTS = "Lists of hypotheses, for --supervision=nbest or 1best"
_SUPERVISIONS = "arcs", "nbest", "1best", "lattice"
_LIST_METHODS = "dmap", "stmb", "etmb", "gibbs"
EXACT_PATHS = 20
# The second order is least true, and a few paths hold the most, when an utterance is short.
FEW_EXACT_PATHS, SHORT_FRAMES = 4, 400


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
        "arcs",
        "Give each hypothesis its own transform: on the whole lattice's arcs, or in an N-best list "
        "as the papers do. Or adapt once: to the best, or to the lattice. An option or a method "
        "that needs a list makes nbest the default.",
        choices=_SUPERVISIONS,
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
        "Updates of one transform on the whole lattice, from which each hypothesis's own sets out.",
        minimum=0,
        read_with=_SHARING,
        heading=AdaptOptions.heading,
    )
    exact_paths: int | None = option(
        None,
        "This many of the best paths are realigned and scored exactly, to correct the arcs' "
        f"scores. {EXACT_PATHS} about doubles the time. If unset, it is that with "
        f"--block=incremental, else 0 with --decode-again, else {EXACT_PATHS} with a DMT, and else "
        f"{FEW_EXACT_PATHS} for an utterance of under {SHORT_FRAMES} frames, or 0 if longer.",
        minimum=0,
        maximum=1000,
        read_with=_SHARING & when("supervision", "arcs"),
        heading=AdaptOptions.heading,
    )
    depth: int = option(
        30,
        "After --lattice-passes, this many of the best hypotheses get transforms of their own.",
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

    @classmethod
    def implied(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """Choose a list if only that can serve what the user gave, or else the exact paths."""
        if not ADAPTING.holds(method=given.get("method")):  # The rest draw a warning instead.
            read = ("n", "realign", "band") if given["method"] == "fi" else ("n", "realign")
            given = {name: given[name] for name in read if name in given}
        needs_list = (
            given.get("method") in _LIST_METHODS
            or not {"n", "depth", "band"}.isdisjoint(given)
            or any(given.get(name) for name in ("realign", "final_alignment"))
            or given.get("num_iters", 1) != 1
            or given.get("lattice_passes") == 0
        )
        if needs_list:
            return {"supervision": "nbest"}
        if given.get("block") == "incremental":
            return {"exact_paths": EXACT_PATHS}
        return {"exact_paths": 0} if given.get("decode_again") else {}  # Its search realigns.

    def num_exact_paths(self, frames: int, has_dmt: bool) -> int:
        """Return `exact_paths`, or its default for an utterance of this length."""
        if self.exact_paths is not None:
            return self.exact_paths
        return EXACT_PATHS if has_dmt else FEW_EXACT_PATHS * (frames < SHORT_FRAMES)

    @property
    def is_listed(self) -> bool:
        """Whether the result holds only the N best hypotheses."""
        return self.supervision in ("nbest", "1best")

    @property
    def adapts_to_each(self) -> bool:
        """Whether each hypothesis gets a transform of its own."""
        return self.supervision in ("arcs", "nbest")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.supervision == "arcs" and (self.method in _LIST_METHODS or not self.lattice_passes):
            cause = f"--method={self.method}" if self.lattice_passes else "--lattice-passes=0"
            raise InputError(f"{cause} needs a list. Use --supervision=nbest.")
        if self.realign is None:
            object.__setattr__(self, "realign", self.method != "none")


@dataclass(frozen=True)
class ListOptions(RescoreOptions):
    """The same for hypotheses that come as a list."""

    supervision: str = option(
        "nbest",
        "Give each hypothesis its own transform: exactly, or to second order with arcs. Or adapt "
        "once: to the best, or to all by their posteriors.",
        choices=_SUPERVISIONS,
    )
