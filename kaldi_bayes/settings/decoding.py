"""How `decode` searches, which models it adapts, and what it knows of its speakers."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import ALWAYS, when
from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.adaptation import AdaptOptions, RescoreOptions
from kaldi_bayes.settings.constants import SAMPLE_SECONDS
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import FailureOptions, RescoreStageOptions

_FIRST_PASS = "The first pass"
_MODELS = "Models and transforms, as in steps/decode_fmllr.sh"


@dataclass(frozen=True)
class SearchOptions(Options):
    """The searches, under the names that `steps/decode_fmllr.sh` gives their options."""

    beam: float = option(13.0, "The beam of the main search.", minimum=0.1)
    max_active: int = option(
        7000, "The most states that the main search keeps active in a frame.", minimum=200
    )
    lattice_beam: float = option(6.0, "The beam of the lattices that are written.", minimum=0.1)
    acwt: float = option(
        0.083333, "The acoustic scale for the searches and for lattice posteriors.", minimum=1e-6
    )
    first_beam: float = option(
        8.0,
        "The beam of the first pass, which searches a sample of each speaker's speech.",
        minimum=0.1,
        heading=_FIRST_PASS,
    )
    first_max_active: int = option(
        1000,
        "The most states that the first pass keeps active in a frame.",
        minimum=200,
        heading=_FIRST_PASS,
    )
    first_seconds: float = option(
        SAMPLE_SECONDS,
        "The main search is adapted to this much of each speaker's speech, in whole utterances. "
        "Silence and noise do not count, and one utterance counts for at most a quarter.",
        minimum=0.01,
        heading=_FIRST_PASS,
    )


@dataclass(frozen=True)
class SurveyOptions(Options):
    """What is done with speech that is uncut, or that has several people under one label."""

    heading = "Long recordings and several voices"

    find_voices: bool = same_as(RescoreStageOptions, "find_voices", read_with=ALWAYS)
    find_speech: bool = option(
        True, "Whether long stretches of silence, steady noise and music are left without words."
    )
    cut_seconds: float = option(
        35.0,
        "An utterance that is longer is decoded in pieces, which are cut at its pauses. One of "
        "over 10 seconds is also cut where its voice changes. With 0, none is cut or left without "
        "words, which suits a grammar that must see a whole utterance.",
        minimum=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.cut_seconds < 2:
            raise InputError(f"--cut-seconds must be 0, or at least 2, not {self.cut_seconds:g}")


@dataclass(frozen=True)
class DecodeOptions(Options):
    """Which models are adapted, and how their hypotheses are scored."""

    heading = "Scoring hypotheses"

    method: str = option(
        "vb", "Whether to use variational Bayes, or a MAP estimate.", choices=("vb", "map")
    )
    supervision: str = option(
        "arcs",
        "Whether each path of a lattice gets its own transform, or the whole lattice shares one.",
        choices=("arcs", "lattice"),
    )
    si_weight: float | None = same_as(AdaptOptions, "si_weight")
    environment: bool = same_as(RescoreOptions, "environment")
    alignment_model: Path | None = option(
        None,
        "The model of the first pass, in place of final.alimdl. It is the second stream too.",
        heading=_MODELS,
    )
    adapt_model: Path | None = option(
        None,
        "The model that transforms are estimated with, in place of final.mdl. Any priors beside it "
        "are used.",
        heading=_MODELS,
    )
    final_model: Path | None = option(
        None,
        "The model that gives the final scores under those transforms, in place of final.mdl. It "
        "may be discriminatively trained.",
        heading=_MODELS,
    )
    silence_weight: float | None = option(
        None,
        "The weight of silence in fMLLR statistics. If unset, it is the prior's.",
        minimum=0,
        maximum=1,
        heading=_MODELS,
    )
    fmllr_update_type: str = option(
        "full",
        "Which entries of a transform may change: all, the diagonal and the offset, the offset "
        "alone, or none.",
        choices=("full", "diag", "offset", "none"),
        heading=_MODELS,
    )


@dataclass(frozen=True)
class DecodeStageOptions(FailureOptions):
    """What the command reads and writes besides lattices."""

    si_dir: Path | None = option(
        None, "A decode directory whose lattices stand in for the first pass.", heading=_FIRST_PASS
    )
    skip_scoring: bool = option(False, "Whether to leave out the error rates.")
    scoring_opts: str = option(
        "",
        'Options for local/score.sh, such as "--min-lmwt 9".',
        read_with=when("skip_scoring", False),
    )


@dataclass(frozen=True)
class ProfileOptions(Options):
    """What is known of a speaker before their speech is decoded, and what is kept after."""

    heading = "Speakers' profiles"

    enrol_data: Path | None = same_as(SpeakerOptions, "enrol_data")
    lang: Path | None = option(None, "The lang directory with which --enrol-data is aligned.")
    resume_from: Path | None = same_as(SpeakerOptions, "resume_from")
    save_states: bool = option(
        False, "Whether to write all that was learnt of each speaker to states/<name>.state."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.enrol_data is None) != (self.lang is None):
            raise InputError("--enrol-data and --lang go together: give both")
