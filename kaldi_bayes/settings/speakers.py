"""Who shares a state, what it learns from, and where it is kept."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import ADAPTING, INCREMENTAL


@dataclass(frozen=True)
class SpeakerOptions(Options):
    """What `rescore --block=incremental` and `adapt-online` share."""

    heading = "Speakers' states"
    read_with = ADAPTING

    groups: Path | None = option(
        None,
        "File of `<speaker> <group>` lines. A group is adapted to as one speaker, in this order.",
        read_with=unless("block", "utterance"),
    )
    enrol_data: Path | None = option(
        None, "Data directory of transcribed utterances, which each speaker's state learns first."
    )
    enrol_ali_dir: Path | None = option(None, "Has the alignments of --enrol-data, ali.JOB.gz.")
    ali_dir: Path | None = option(
        None,
        "Has alignments of transcripts, ali.JOB.gz. An utterance is rescored, and then learnt "
        "from its alignment if it has one.",
    )
    unsupervised: bool = option(
        True,
        "Learn from the hypotheses of each utterance that has no alignment.",
        read_with=INCREMENTAL,
    )
    resume_from: Path | None = option(
        None, "An earlier output directory, whose saved states this run goes on from."
    )
    save_states: bool = option(
        False, "Write each speaker's last state to states/<name>.state.", read_with=INCREMENTAL
    )
    export: bool = option(
        False,
        "Write each speaker's last model to states/<name>.mdl, or its fMLLR to <name>.mat.",
        read_with=INCREMENTAL,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.enrol_data is None) != (self.enrol_ali_dir is None):
            raise InputError("--enrol-data and --enrol-ali-dir go together: give both")
