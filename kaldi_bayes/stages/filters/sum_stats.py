"""The filter `sum-stats`."""

import logging
from collections.abc import Sequence

from kaldi_bayes import io
from kaldi_bayes.settings.filters import (
    SpeakerMapOptions,
)
from kaldi_bayes.stages.filters.reading import counting, read_speakers, warn_of_silent_speakers
from kaldi_bayes.stages.filters.statistics import Sums
from kaldi_bayes.transforms.stored_statistics import stats_to_vector

log = logging.getLogger(__name__)


def sum_stats(output: str, inputs: Sequence[str], options: SpeakerMapOptions) -> None:
    """Write one sum for each key, or for each speaker, in key order."""
    with counting(0, "statistics") as (job, files):
        writer = files.enter_context(io.TableWriter(output, io.VECTOR))
        speakers = read_speakers(options.utt2spk)
        sums = Sums(inputs, speakers, files)
        warn_of_silent_speakers(speakers, sums.keys(), options.utt2spk)
        for key in sorted(sums, key=io.to_bytes):
            writer.write(key, stats_to_vector(sums[key], sums.fingerprint))
        log.info("Wrote %d sums.", len(sums))
        job.done(sums.records)
