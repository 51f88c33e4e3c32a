"""Options of minimum-Bayes-risk decoding and of the report."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.modes import when
from kaldi_bayes.options import Options, option

_WITH_CTM = when("skip_ctm", False)
_CTM = "Word times and confidences"


@dataclass(frozen=True)
class MbrOptions(Options):
    """What `decode-mbr` writes."""

    n: int = option(10, "Hypotheses to list with their posteriors. MBR uses them all.", minimum=1)
    posterior_scale: float = option(
        1.0, "Scale on log-posteriors; below 1 flattens them.", minimum=0.001, maximum=1000
    )
    confidence_slope: float = option(
        0.55,
        "Calibration: the factor on a word's posterior log-odds. 1, with no offset, keeps them.",
        minimum=-100,
        maximum=100,
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    confidence_offset: float = option(
        -0.8,
        "Calibration: what is then added to them.",
        minimum=-100,
        maximum=100,
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    skip_ctm: bool = option(
        False, "Write no CTM, and so need no model or alignments.", heading=_CTM
    )
    model: Path | None = option(
        None,
        "Model of the lattices; <decode-dir>/../final.mdl if unset.",
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    frame_shift: float | None = option(
        None,
        "Seconds between frames; from <data-dir>/frame_shift, or else 0.01, if unset.",
        minimum=0.001,
        maximum=1,
        read_with=_WITH_CTM,
        heading=_CTM,
    )


@dataclass(frozen=True)
class ReportOptions(Options):
    """What `report` shows."""

    names: str = option("", "The systems' names, between commas; from the directories if empty.")
    n: int = option(100, "Longest N-best list to examine.", minimum=1)
    num_examples: int = option(10, "Most changed utterances to show for each system.", minimum=0)
    seed: int = option(0, "Seed of the bootstrap.", minimum=0)
