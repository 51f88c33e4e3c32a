"""How `align` and `align-corpus` search, adapt and report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option, same_as
from kaldi_bayes.settings.decoding import DecodeOptions
from kaldi_bayes.settings.recordings import AudioOptions, FolderOptions
from kaldi_bayes.settings.stages import FailureOptions

_SCALES = "--transition-scale", "--acoustic-scale", "--self-loop-scale"
_ADAPTING, _LATTICES = "Adapting to a speaker", "Lattices"
_WITH_LATTICES = when("lattices", True)


@dataclass(frozen=True)
class AlignerOptions(Options):
    """How transcripts are searched, and how the model adapts to each speaker."""

    heading = "The search"

    beam: float = option(
        10.0, "The search drops paths whose cost is this far behind the best one's.", minimum=0.1
    )
    retry_beam: float = option(
        40.0,
        "The beam of a second try, for an utterance whose first try does not reach the end of its "
        "transcript. With 0 there is no second try.",
        minimum=0,
    )
    careful: bool = option(
        False, "Fail an utterance whose transcript ends well before its speech does."
    )
    boost_silence: float = option(
        1.0, "Multiplies the likelihood of optional silence.", minimum=1e-3, maximum=1e3
    )
    scale_opts: str = option(
        "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1",
        "The weights of the transitions, the acoustics and the self-loops, as Kaldi's aligner "
        "takes them. One that is left out is 1.",
    )
    fmllr_update_type: str = same_as(DecodeOptions, "fmllr_update_type", heading=_ADAPTING)
    environment: bool = same_as(DecodeOptions, "environment", heading=_ADAPTING)
    stats_weight: float = option(
        0.1,
        "What a frame counts for against the prior. It is low, so that one utterance's transform "
        "does not follow its phones, or the first alignment's errors.",
        minimum=1e-3,
        maximum=1e3,
        read_with=unless("fmllr_update_type", "none"),
        heading=_ADAPTING,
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
    """What `align` reads and writes besides alignments."""

    times: str = option(
        "none",
        "Also write the times of words and phones: as words.ctm and phones.ctm, as a Praat "
        "TextGrid for each recording, or both. TextGrids need the package praatio.",
        choices=("none", "ctm", "textgrid", "both"),
    )
    boundaries: str = option(
        "viterbi",
        "Where those times come from. `viterbi` gives Kaldi's. `posterior` gives more accurate "
        "ones, with a score for each word and phone and an interval for each boundary, in "
        "boundaries.tsv. It implies --times=ctm, and does not change the alignments.",
        choices=("viterbi", "posterior"),
    )
    frame_shift: float | None = option(
        None,
        "Seconds between frames. If unset, it is found from the feature options, the data "
        "directory's frame_shift and the durations.",
        minimum=1e-4,
        maximum=10,
    )
    use_graphs: bool = option(
        False,
        "Take fsts.JOB.gz from the source directory. They must be for the same data.",
        read_with=when("lattices", False),
    )
    lattices: bool = option(
        False,
        "Also write lat.JOB.gz, with each way to pronounce a transcript and to pause in it, as "
        "steps/align_fmllr_lats.sh does. Chain models are trained on these.",
    )
    acoustic_scale: float | None = option(
        None,
        "The weight of the acoustics. If unset, it is the one in --scale-opts, or else 0.1.",
        minimum=1e-3,
        maximum=1e3,
        read_with=_WITH_LATTICES,
        heading=_LATTICES,
    )
    final_beam: float = option(
        20.0,
        "The beam of the search that makes the lattices, which keep every path within it.",
        minimum=0.1,
        maximum=1e4,
        read_with=_WITH_LATTICES,
        heading=_LATTICES,
    )
    max_active: int = option(
        7000,
        "The most states that this search keeps active in a frame.",
        minimum=1,
        read_with=_WITH_LATTICES,
        heading=_LATTICES,
    )
    generate_ali_from_lats: bool = option(
        False,
        "Make each alignment its lattice's best path. Alignments are written either way, and "
        "differ only where --beam has lost that path.",
        read_with=_WITH_LATTICES,
        heading=_LATTICES,
    )

    @classmethod
    def implied(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """See `Options.implied`."""
        return {"times": "ctm"} if given.get("boundaries") == "posterior" else {}


@dataclass(frozen=True)
class LexiconOptions(Options):
    """What is done about the words that a dictionary lacks."""

    guess_pronunciations: bool = option(
        True,
        "Give phones to the words that the dictionary lacks, and to numbers in digits, by what the "
        "dictionary shows of its language. If false, they are aligned as spoken noise.",
    )
    extra_dictionary: Path | None = option(
        None,
        "A dictionary of more words, such as a corrected guessed.dict. A word that is in both has "
        "the pronunciations in this one.",
    )


@dataclass(frozen=True)
class TimingOptions(LexiconOptions, AudioOptions):
    """The options of Python's `Aligner` whose defaults are those of one command or the other."""

    boundaries: str | None = option(
        None,
        "`viterbi` gives Kaldi's times. `posterior` gives more accurate ones, with intervals. If "
        "unset, features get the first, as in `align`, and audio the second.",
        choices=("viterbi", "posterior"),
    )
    exact_transcripts: bool | None = option(
        None,
        "Place every word, and assume that nothing else was said. If unset, that is done for "
        "features, as in `align`, and not for audio.",
    )
    frame_shift: float | None = option(
        None,
        "Seconds between the frames of features. If unset, it is that of the model's feature "
        "options, or else 0.01.",
        minimum=1e-4,
        maximum=10,
    )


@dataclass(frozen=True)
class CorpusOptions(LexiconOptions, FolderOptions):
    """How `align-corpus` reads a folder of recordings, and what it writes."""

    FORMATS, IDLE_FORMATS = (
        ("ctm", "csv", "json", "srt", "kaldi"),
        ("textgrid", "long_textgrid", "short_textgrid"),
    )

    output_format: str = option(
        "",
        "What to write besides the TextGrids: any of ctm, csv, json, srt and kaldi, with commas "
        "between them. The first three give each word's and phone's score, and csv and json give "
        "each boundary's 90% interval. srt gives the sentences as subtitles. kaldi writes "
        "<out-dir>/data, a data directory of the stretches that aligned well. With short_textgrid, "
        "the TextGrids are in Praat's short form.",
    )
    speakers: str = same_as(
        FolderOptions,
        "speakers",
        help="Which recordings are by the same speaker: those in one sub-folder, none, all, or "
        "with `prosodylab` those whose names have the same second part between underscores. With "
        "`folder`, each file that is in no sub-folder has a speaker of its own. In TextGrid "
        "transcripts, this says which tiers of the same name are the same speaker.",
        choices=("folder", "file", "one", "prosodylab"),
    )
    audio_directory: Path | None = option(
        None, "A folder in which to look for the audio of each transcript that has none beside it."
    )
    pause_label: str = option(
        "", "The label of a pause in the TextGrids' words and phones, for programs that expect sil."
    )
    sentences: bool = option(
        False, "Add a tier, `sentences`, with each sentence's times and its text as it was typed."
    )
    typed_words: bool = option(
        False, "Add a tier, `typed`, with each word in its typed case and punctuation."
    )
    max_segment_duration: float = option(
        15.0,
        "The most seconds that an utterance of <out-dir>/data may last.",
        minimum=1,
    )
    include_original_text: bool = option(
        False, "Add a tier, `utterances`, with the transcript as it was typed."
    )
    score_tiers: bool = option(False, "Add tiers that show the score of each word and phone.")
    exact_transcripts: bool = option(
        False,
        "Place every word, and assume that nothing else was said, as Kaldi does. A recording "
        "for which that fails is not aligned at all.",
    )

    @property
    def extra_tiers(self) -> list[str]:
        """The tiers that are wanted besides words and phones."""
        wanted = self.include_original_text, self.sentences, self.typed_words
        return list(compress(("utterances", "sentences", "typed"), wanted))
