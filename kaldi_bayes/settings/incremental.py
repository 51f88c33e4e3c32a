"""How `--block=incremental` carries a speaker's history."""

from dataclasses import dataclass

from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, option
from kaldi_bayes.settings.adaptation import ADAPTING, INCREMENTAL

_NOT_A_BASELINE = unless("method", "ml") & unless("strategy", "threshold")


@dataclass(frozen=True)
class IncrementalOptions(Options):
    """How `--block=incremental` carries a speaker's history."""

    heading = "A speaker's history, --block=incremental"
    read_with = INCREMENTAL & ADAPTING

    strategy: str = option(
        "3",
        "What --block=incremental keeps (Yu and Gales, section IV). 3: statistics. 2: hypotheses, "
        "which it aligns again. 1: several histories, so that later speech may change an earlier "
        "result. threshold: one estimate from earlier speech alone, once there are --min-count "
        "frames.",
        choices=("3", "2", "1", "threshold"),
    )
    num_histories: int = option(
        4, "Histories that --strategy=1 keeps.", minimum=1, read_with=when("strategy", "1")
    )
    forgetting: float = option(
        1.0,
        "The history's weight is multiplied by this at each utterance; 1 forgets nothing.",
        minimum=0,
        maximum=1,
    )
    utterance_variance: float = option(
        0.5,
        "How far an utterance's transform strays from its speaker's, as a multiple of the "
        "prior's variance. The paper has 0, as ML and threshold always do.",
        minimum=0,
        maximum=100,
        read_with=_NOT_A_BASELINE,
    )
    hypothesis_weight: float = option(
        0.15,
        "What speech counts for in the history if it has only hypotheses, against 1 with a "
        "transcript. The paper has 1, as ML and threshold always do.",
        minimum=1e-3,
        maximum=1,
        read_with=_NOT_A_BASELINE,
    )
    learn_from: str = option(
        "all",
        "The history takes the best hypothesis, as in the paper, or all by their posteriors. "
        "Strategies 1 and 2 always take one.",
        choices=("best", "all"),
        read_with=unless("strategy", "1", "2"),
    )
    rate_power: float = option(
        1.5,
        "Acoustic costs are weighted by the speaker's rate of speech so far, to this power. The "
        "paper has 0, as ML and threshold always do.",
        minimum=0,
        maximum=10,
        read_with=_NOT_A_BASELINE,
    )
