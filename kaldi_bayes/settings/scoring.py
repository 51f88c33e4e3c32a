"""The weights at which lattices are scored, and what `decode-mbr` and `report` write."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import when
from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.alignment import AlignOptions

P = TypeVar("P", float, str)  # A penalty may be spelt, as in file names.


@dataclass(frozen=True)
class ScoringOptions(Options):
    """LM weights and insertion penalties, under the names that Kaldi's `score.sh` gives them."""

    min_lmwt: int = option(7, "The lowest language-model weight that is tried.", minimum=1)
    max_lmwt: int = option(20, "The highest language-model weight that is tried.", minimum=1)
    word_ins_penalty: str = option(
        "0.0,0.5,1.0", "The word insertion penalties that are tried, with commas between them."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise InputError(f"--min-lmwt={self.min_lmwt} is above --max-lmwt={self.max_lmwt}")
        try:
            usable = all(math.isfinite(float(penalty)) for _, penalty in self.grid)
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"--word-ins-penalty must be numbers between commas, not {self.word_ins_penalty!r}"
            )

    @property
    def grid(self) -> list[tuple[int, str]]:
        """Every (LM weight, penalty), in Kaldi's order. Penalties are spelt as in file names."""
        penalties = dict.fromkeys(text.strip() for text in self.word_ins_penalty.split(","))
        weights = range(self.min_lmwt, self.max_lmwt + 1)
        return [(weight, penalty) for penalty in penalties for weight in weights]


LMWT = 12.0  # Kaldi's scripts decode at an acoustic scale of 1/12.


@dataclass(frozen=True)
class WeightOptions(Options):
    """One LM weight and insertion penalty."""

    lmwt: float | None = option(
        None,
        "The language-model weight. If unset, it is the one that gives the fewest errors or, with "
        f"no references, {LMWT:g}.",
        minimum=0.01,
        maximum=1000,
    )
    word_ins_penalty: float | None = option(
        None,
        "The word insertion penalty. If unset, it is the one that gives the fewest errors or, with "
        "no references, 0.",
        minimum=-1000,
        maximum=1000,
    )

    def over(self, lmwt: float, penalty: P) -> tuple[float, float | P]:
        """Return some weights, with each that was given here in place of its own."""
        given = self.word_ins_penalty
        return lmwt if self.lmwt is None else self.lmwt, penalty if given is None else given


@dataclass(frozen=True)
class ReadingOptions(Options):
    """The same, where there are never references."""

    lmwt: float = option(
        LMWT,
        "The language-model weight. A higher one gives fewer words, and more ordinary ones.",
        minimum=0.01,
        maximum=1000,
    )
    word_ins_penalty: float = option(
        0.0, "The cost of each word. A higher one gives fewer.", minimum=-1000, maximum=1000
    )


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
    frame_shift: float | None = same_as(
        AlignOptions, "frame_shift", read_with=_WITH_CTM, heading=_CTM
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
