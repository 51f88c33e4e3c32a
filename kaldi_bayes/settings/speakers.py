"""What is learnt of a speaker, from what speech, and where it is kept."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import ADAPTING, INCREMENTAL
from kaldi_bayes.settings.constants import UTTERANCE_SPREAD

_CARRIES = when("block", "incremental", "folds")
_NOT_A_BASELINE = unless("method", "ml") & unless("strategy", "threshold")


@dataclass(frozen=True)
class SpeakerModelOptions(Options):
    """What is learnt of a speaker from their other utterances."""

    heading = "The model of a speaker"
    read_with = _CARRIES & ADAPTING & _NOT_A_BASELINE

    hypothesis_weight: float = option(
        0.15,
        "How much an untranscribed utterance counts in its speaker's transform, where a "
        "transcribed one counts as 1. It is low so that the transform does not learn the "
        "recogniser's errors. Try a higher value if few words are wrong, and a lower one to rely "
        "more on --enrol-data. Yu and Gales have 1.",
        minimum=1e-3,
        maximum=1,
    )
    utterance_variance: float | None = option(
        None,
        "How far an utterance's transform strays from its speaker's, as a multiple of the prior's "
        f"variance. If unset, it is what train-prior learnt, or else {UTTERANCE_SPREAD}. Yu and "
        "Gales have 0.",
        minimum=0,
        maximum=100,
    )
    tree_weight: float = option(
        1.0,
        "What a frame counts for in the tree of shifts under the speaker's transform. With 0 there "
        "is no tree.",
        minimum=0,
        maximum=100,
        read_with=when("block", "folds"),
    )
    rate_power: float = option(
        1.5,
        "A slow speaker's extra frames say little that is new, so the differences between acoustic "
        "costs are multiplied by the speaker's rate of speech, to this power. Give 0 if the "
        "lattices' costs must be log-likelihoods, as when you combine them with another system's, "
        "or to follow Yu and Gales.",
        minimum=0,
        maximum=10,
    )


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
        read_with=_CARRIES,
    )
    resume_from: Path | None = option(
        None,
        "The output directory of an earlier run with --save-states. Each speaker goes on from the "
        "state that is saved there.",
    )
    save_states: bool = option(
        False,
        "Write what has been learnt of each speaker to states/<name>.state.",
        read_with=_CARRIES,
    )
    export: bool = option(
        False,
        "Write each speaker's adapted model to states/<name>.mdl or, in a SAT system, their fMLLR "
        "transform to states/<name>.mat.",
        read_with=_CARRIES,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.enrol_data is None) != (self.enrol_ali_dir is None):
            raise InputError("--enrol-data and --enrol-ali-dir go together: give both")


@dataclass(frozen=True)
class IncrementalOptions(Options):
    """How `--block=incremental` carries a speaker's history."""

    heading = "A speaker's history, --block=incremental"
    read_with = INCREMENTAL & ADAPTING

    strategy: str = option(
        "3",
        "What is kept of a speaker's earlier speech, by the numbers in Yu and Gales's section IV. "
        "Strategy 3 keeps statistics, and suits most uses. The others are for research: 2 keeps "
        "hypotheses and aligns them again; 1 keeps several histories, so that later speech may "
        "change an earlier result; and threshold uses one estimate from earlier speech alone, "
        "once there are --min-count frames.",
        choices=("3", "2", "1", "threshold"),
    )
    num_histories: int = option(
        4, "How many histories --strategy=1 keeps.", minimum=1, read_with=when("strategy", "1")
    )
    forgetting: float = option(
        1.0,
        "The weight of earlier speech is multiplied by this at each utterance. A value of 1 "
        "forgets nothing.",
        minimum=0,
        maximum=1,
    )
    learn_from: str = option(
        "all",
        "Whether the history learns from the best hypothesis, as in the paper, or from all of "
        "them, weighted by their posteriors. Strategies 1 and 2 always use one.",
        choices=("best", "all"),
        read_with=unless("strategy", "1", "2"),
    )
