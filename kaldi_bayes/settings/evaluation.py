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

    n: int = option(
        10,
        "How many hypotheses nbest.txt lists for each utterance. The transcripts always come from "
        "the whole lattice.",
        minimum=1,
    )
    posterior_scale: float = option(
        1.0,
        "A factor on the paths' log-posteriors. A value below 1 makes the posteriors flatter.",
        minimum=0.001,
        maximum=1000,
    )
    confidence_slope: float = option(
        0.55,
        "To calibrate a word's confidence, its posterior log-odds are multiplied by this. A slope "
        "of 1 and an offset of 0 give the plain posterior.",
        minimum=-100,
        maximum=100,
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    confidence_offset: float = option(
        -0.8,
        "This is added to the log-odds after --confidence-slope.",
        minimum=-100,
        maximum=100,
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    skip_ctm: bool = option(
        False,
        "Write no word times. The model and the lattices' alignments are then not needed.",
        heading=_CTM,
    )
    model: Path | None = option(
        None,
        "The model that made the lattices. If unset, it is <decode-dir>/../final.mdl.",
        read_with=_WITH_CTM,
        heading=_CTM,
    )
    frame_shift: float | None = option(
        None,
        "Seconds between frames. If unset, it is found from the feature options, the data "
        "directory's frame_shift and the durations.",
        minimum=0.001,
        maximum=1,
        read_with=_WITH_CTM,
        heading=_CTM,
    )


@dataclass(frozen=True)
class ReportOptions(Options):
    """What `report` shows."""

    names: str = option(
        "", "The systems' names, with commas between them. If empty, the directories give them."
    )
    n: int = option(100, "The length of the longest N-best list that is examined.", minimum=1)
    num_examples: int = option(
        10, "How many of the utterances that changed most are shown for each system.", minimum=0
    )
    seed: int = option(
        0, "The random seed of the bootstrap that gives the confidence intervals.", minimum=0
    )
