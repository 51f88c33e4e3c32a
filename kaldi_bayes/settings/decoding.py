"""How `decode` searches, and how it models a speaker."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.modes import when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.stages import FailureOptions

_OWN_FIRST_PASS = when("si_dir", None)
_FIRST_PASS = "The first pass"


@dataclass(frozen=True)
class SearchOptions(FailureOptions):
    """The searches, under the names that `steps/decode_fmllr.sh` gives their options."""

    beam: float = option(13.0, "The beam of the main search.", minimum=0.1)
    max_active: int = option(7000, "Its limit on active states.", minimum=200)
    lattice_beam: float = option(6.0, "The beam of its lattices.", minimum=0.1)
    acwt: float = option(
        0.083333, "Acoustic scale for the searches and for lattice posteriors.", minimum=1e-6
    )
    first_beam: float = option(
        8.0,
        "The beam of the first, speaker-independent search.",
        minimum=0.1,
        read_with=_OWN_FIRST_PASS,
        heading=_FIRST_PASS,
    )
    first_max_active: int = option(
        1000,
        "Its limit on active states.",
        minimum=200,
        read_with=_OWN_FIRST_PASS,
        heading=_FIRST_PASS,
    )
    first_seconds: float = option(
        30.0,
        "The main search is adapted to this much of each speaker, in whole utterances, at 100 "
        "frames a second.",
        minimum=0.01,
        heading=_FIRST_PASS,
    )
    si_dir: Path | None = option(None, "A decode directory that stands in for the first pass.")
    skip_scoring: bool = option(False, "Write lattices and transforms only.")
    scoring_opts: str = option(
        "",
        'Options for local/score.sh, such as "--min-lmwt 9".',
        read_with=when("skip_scoring", False),
    )


@dataclass(frozen=True)
class SpeakerModelOptions(Options):
    """What is learnt of a speaker."""

    heading = "The model of a speaker"

    method: str = option("vb", "Variational Bayes, or a MAP estimate.", choices=("vb", "map"))
    supervision: str = option(
        "arcs",
        "Give each path of a lattice its own transform, or one to the whole lattice.",
        choices=("arcs", "lattice"),
    )
    si_weight: float = option(
        0.4,
        "In a SAT system, the share of the score that comes from the adapted final.alimdl.",
        minimum=0,
        maximum=0.99,
    )
    hypothesis_weight: float = option(
        0.15,
        "What a speaker's other utterances count for, against the one that is scored.",
        minimum=1e-3,
        maximum=1,
    )
    utterance_variance: float = option(
        0.5,
        "How far an utterance's transform strays from its speaker's, as a multiple of the "
        "prior's variance.",
        minimum=0,
        maximum=100,
    )
    tree_weight: float = option(
        1.0,
        "What a frame counts for in the tree of transforms under the speaker's; 0 is no tree.",
        minimum=0,
        maximum=100,
    )
    rate_power: float = option(
        1.5,
        "Acoustic costs are weighted by the speaker's rate of speech, to this power.",
        minimum=0,
        maximum=10,
    )
