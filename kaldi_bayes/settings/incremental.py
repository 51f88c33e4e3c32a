"""How `--block=incremental` carries a speaker's history."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import ADAPTING, INCREMENTAL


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
