"""The `sum-stats` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import STATS
from kaldi_bayes.settings.filters import SpeakerMapOptions

COMMAND = Command(
    summary="Add up the statistics of `acc-stats`, by key or by speaker.",
    arguments=(Argument("stats-wspecifier", "Receives the sums.", str), STATS),
    example="kaldi-bayes sum-stats --utt2spk=ark:utt2spk ark:stats ark:stats.1 ark:stats.2",
    options=(SpeakerMapOptions,),
    run=lazily("stages.sum_stats", "sum_stats"),
    details="The keys may come in any order. Partial sums wait in a file in `$TMPDIR`.",
)
