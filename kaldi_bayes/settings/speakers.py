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
        "A file of `<speaker> <group>` lines. Each group is adapted to as if it were one speaker, "
        "with its speakers in the order of the file.",
        read_with=unless("block", "utterance"),
    )
    enrol_data: Path | None = option(
        None,
        "A data directory of transcribed utterances by the same speakers, which are learnt from "
        "first.",
    )
    enrol_ali_dir: Path | None = option(
        None, "A directory with the alignments of --enrol-data, ali.JOB.gz."
    )
    ali_dir: Path | None = option(
        None,
        "A directory with alignments of transcripts, ali.JOB.gz. An utterance that has one is "
        "rescored first, and then learnt from with its true words.",
    )
    unsupervised: bool = option(
        True,
        "Whether to learn from the hypotheses of an utterance that has no alignment.",
        read_with=INCREMENTAL,
    )
    resume_from: Path | None = option(
        None,
        "The output directory of an earlier run with --save-states. Each speaker goes on from the "
        "state that is saved there.",
    )
    save_states: bool = option(
        False,
        "Write what has been learnt of each speaker to states/<name>.state.",
        read_with=INCREMENTAL,
    )
    export: bool = option(
        False,
        "Write each speaker's adapted model to states/<name>.mdl or, in a SAT system, their fMLLR "
        "transform to states/<name>.mat.",
        read_with=INCREMENTAL,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.enrol_data is None) != (self.enrol_ali_dir is None):
            raise InputError("--enrol-data and --enrol-ali-dir go together: give both")
