"""How `align-corpus` and `transcribe` read recordings, and what `transcribe` writes."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class AudioOptions(Options):
    """How features are made from audio."""

    mfcc_config: Path | None = option(
        None,
        "The mfcc.conf that a Kaldi directory's model was trained with. If unset, conf/mfcc.conf "
        "is looked for in that directory, in the three above it, and in the current one.",
    )


@dataclass(frozen=True)
class FolderOptions(AudioOptions):
    """What is common to the commands that take a folder of recordings."""

    # The names that `output_format` takes, and any others that it passes over.
    FORMATS: ClassVar[tuple[str, ...]]
    IDLE_FORMATS: ClassVar[tuple[str, ...]]

    output_format: str = option("", "What else to write.")
    speakers: str = option(
        "folder",
        "Which recordings are by the same speaker: those in one sub-folder, none, or all. With "
        "`folder`, each file that is in no sub-folder has a speaker of its own. In TextGrid "
        "transcripts, this says which tiers of the same name are the same speaker.",
        choices=("folder", "file", "one"),
    )
    speaker_characters: int = option(
        0,
        "If not 0, this many characters at the start of a file's name are its speaker.",
        minimum=0,
    )
    clean: bool = option(False, "Do everything again, and keep nothing from an earlier run.")
    max_failed: float = option(
        0.5,
        "End with an error if more than this share of the files fail. The others' results are "
        "written all the same.",
        minimum=0,
        maximum=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.formats <= {*self.FORMATS, *self.IDLE_FORMATS}:
            names = f"{', '.join(self.FORMATS[:-1])} and {self.FORMATS[-1]}"
            raise InputError(f"--output-format takes any of {names}, not {self.output_format!r}")

    @property
    def formats(self) -> set[str]:
        """The names in `output_format`."""
        return set(self.output_format.lower().replace(",", " ").split())


@dataclass(frozen=True)
class TranscribeOptions(FolderOptions):
    """What `transcribe` reads and writes."""

    FORMATS, IDLE_FORMATS = ("ctm", "json", "srt", "rttm", "textgrid"), ("txt",)

    output_format: str = option(
        "",
        "What to write beside each .txt file: any of ctm, json, srt, rttm and textgrid, with "
        "commas between them.",
    )
    speakers: str = option(
        "folder",
        "Which recordings may share voices: those in one sub-folder, none, or all. With `folder`, "
        "each file that is in no sub-folder stands alone. A data directory's utt2spk says this "
        "itself.",
        choices=("folder", "file", "one"),
    )
    model: Path | None = option(
        None,
        "The model's Kaldi directory, or its zip or name from the Montreal Forced Aligner. If "
        "unset, it is the parent of <graph-dir>.",
    )
    keep_lattices: bool = option(
        False, "Whether to write the lattices too, to <out-dir>/lattices, as for a larger LM."
    )
