"""How `align` searches, adapts and reports."""

import math
from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.stages import FailureOptions

_SCALES = "--transition-scale", "--acoustic-scale", "--self-loop-scale"


@dataclass(frozen=True)
class AlignerOptions(Options):
    """What Kaldi's aligner is told."""

    heading = "The search"

    beam: float = option(10.0, "The aligner's beam.", minimum=0.1)
    retry_beam: float = option(
        40.0, "The beam of a second try, if the first reaches no end; 0 is none.", minimum=0
    )
    careful: bool = option(
        False, "Fail an utterance whose transcript ends well before its speech does."
    )
    boost_silence: float = option(
        1.0, "Multiplies the likelihood of optional silence.", minimum=1e-3, maximum=1e3
    )
    scale_opts: str = option(
        "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1",
        "The aligner's scales. One that is left out is 1.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.retry_beam <= self.beam:
            raise InputError(f"--retry-beam must be 0, or above --beam={self.beam:g}")
        for word in self.scale_opts.split():
            name, _, text = word.partition("=")
            try:
                if name not in _SCALES or not 0 <= float(text) < math.inf:
                    raise ValueError(word)
            except ValueError:
                raise InputError(
                    f"--scale-opts takes {', '.join(f'{each}=X' for each in _SCALES)}, not {word!r}"
                ) from None

    @property
    def scales(self) -> dict[str, float]:
        """Those that `scale_opts` gives, by names such as `acoustic_scale`."""
        pairs = (word[2:].replace("-", "_").split("=") for word in self.scale_opts.split())
        return {name: float(text) for name, text in pairs}


@dataclass(frozen=True)
class AlignOptions(FailureOptions):
    """What `align` reads and writes besides alignments, and how it adapts."""

    times: str = option(
        "none",
        "Also write the times of words and phones: as words.ctm and phones.ctm, as a Praat "
        "TextGrid for each recording, or both. TextGrids need the package praatio.",
        choices=("none", "ctm", "textgrid", "both"),
    )
    frame_shift: float | None = option(
        None,
        "Seconds between frames. If unset, the data directory's frame_shift, or else 0.01.",
        minimum=1e-4,
        maximum=10,
    )
    use_graphs: bool = option(
        False, "Take fsts.JOB.gz from the source directory. They must be for the same data."
    )
    fmllr_update_type: str = option(
        "full",
        "Which entries of a speaker's fMLLR transform may leave the identity's.",
        choices=("full", "diag", "offset", "none"),
    )
    stats_weight: float = option(
        0.1,
        "What a frame counts for against the prior. It is low, so that one utterance's transform "
        "does not follow its phones, or the first alignment's errors.",
        minimum=1e-3,
        maximum=1e3,
        read_with=unless("fmllr_update_type", "none"),
    )
