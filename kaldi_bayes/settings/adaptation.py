"""How the hypotheses of an utterance are scored."""

from collections.abc import Mapping
from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.constants import SI_WEIGHT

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
        0.083333,
        "The weight of acoustic costs against graph costs, when hypotheses are weighed or ranked.",
        minimum=1e-6,
        maximum=1000,
    )
    num_iters: int = option(
        1,
        "How many times the transform is estimated again from the same hypotheses.",
        minimum=1,
        read_with=_ITERATING,
    )
    stats_weight: float = option(
        0.5,
        "The weight of each frame against the prior. The papers have 1, which is too confident, "
        "because neighbouring frames are not independent.",
        minimum=1e-3,
        read_with=ADAPTING,
    )
    min_count: float = option(
        500.0,
        "The frames that --method=ml needs to estimate a full transform. With fewer, it estimates "
        "a simpler one.",
        minimum=0,
        read_with=when("method", "ml") | (INCREMENTAL & when("strategy", "threshold")),
    )
    tolerance: float = option(
        0.01,
        "To save time, state posteriors below this are dropped, and so are smaller differences "
        "between two hypotheses' posteriors.",
        minimum=0,
        maximum=0.5,
        read_with=ADAPTING,
    )
    si_weight: float | None = option(
        None,
        "In a SAT system, the share of the score that comes from the adapted final.alimdl. If "
        f"unset, it is {SI_WEIGHT}. With vb and map it then falls to 0 where that model fits the "
        "speech much worse than final.mdl does. In decode's folds, it also does so where that "
        "model predicts held-out speech worse and the hypotheses mostly agree.",
        minimum=0,
        maximum=0.99,
        read_with=unless("method", "none") & unless("supervision", "alignment", "posterior"),
    )


@dataclass(frozen=True)
class RescoreOptions(AdaptOptions):
    """The method, and the hypotheses that it sees."""

    method: str = option(
        "vb",
        "How to adapt. vb (variational Bayes) suits most uses, map and ml use one estimate of the "
        "transform, and none does not adapt. The others are for research: discriminative MAP "
        "(dmap), the simple and extended transform-marginalised bounds (stmb, etmb), Gibbs "
        "sampling (gibbs) and the frame-independent model (fi).",
        choices=("vb", "map", "ml", "dmap", "stmb", "etmb", "gibbs", "fi", "none"),
    )
    supervision: str = option(
        "arcs",
        "Which hypotheses a transform is estimated from. With arcs, every path of the lattice "
        "gets its own transform. With nbest, only the --n best do, as in the papers. With 1best "
        "or lattice, all share one transform, which comes from the best path or from all paths. "
        "The default becomes nbest if another option needs a list.",
        choices=_SUPERVISIONS,
    )
    environment: bool = option(
        True,
        "Whether to estimate the noise, the channel and the room, and put them into the model "
        "where it was not trained for them.",
        read_with=ADAPTING,
    )
    n: int = option(
        150,
        "The number of hypotheses in the N-best list.",
        minimum=1,
        read_with=when("supervision", "nbest", "1best"),
        heading=_LISTS,
    )
    lattice_passes: int = option(
        1,
        "How many times one shared transform is estimated from the whole lattice. Each "
        "hypothesis's own transform starts from that one.",
        minimum=0,
        read_with=_SHARING,
        heading=AdaptOptions.heading,
    )
    exact_paths: int | None = option(
        None,
        "How many of the best paths are realigned and scored exactly, to correct the arcs' "
        f"approximate scores. A value of {EXACT_PATHS} about doubles the time. If unset, the first "
        f"of these that applies is used: {EXACT_PATHS} with --block=incremental; 0 with "
        f"--decode-again; {EXACT_PATHS} after train-dmt; {FEW_EXACT_PATHS} for an utterance of "
        f"under {SHORT_FRAMES} frames; and 0.",
        minimum=0,
        maximum=1000,
        read_with=_SHARING & when("supervision", "arcs"),
        heading=AdaptOptions.heading,
    )
    depth: int = option(
        30,
        "After --lattice-passes, only this many of the best hypotheses get transforms of their "
        "own.",
        minimum=1,
        read_with=_RANKING & (unless("lattice_passes", 0) | unless("block", "utterance")),
        heading=_LISTS,
    )
    realign: bool | None = option(
        None,
        "Whether to run forward-backward over each hypothesis, or else keep the lattice's "
        "alignment. If unset, it is true for every method but none.",
        read_with=_ALIGNING,
        heading=_LISTS,
    )
    band: int = option(
        10,
        "The most frames by which realignment may move the start or end of a phone.",
        minimum=0,
        read_with=_ALIGNING & when("realign", True),
        heading=_LISTS,
    )
    final_alignment: bool = option(
        False,
        "Align each hypothesis once more under its final transform, as Yu and Gales's eq. 26 "
        "does. This is much slower.",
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

    def listens(self, transformed: bool) -> bool:
        """Say whether to look for an environment. A given transform has followed it already."""
        return self.environment and ADAPTING.holds(method=self.method) and not transformed

    @property
    def is_listed(self) -> bool:
        """Whether the result holds only the N best hypotheses."""
        return self.supervision in ("nbest", "1best")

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
        "Which hypotheses a transform is estimated from. With nbest, each gets its own transform, "
        "and arcs approximates that. With 1best or lattice, all share one transform, which comes "
        "from the best hypothesis or from all.",
        choices=_SUPERVISIONS,
    )
