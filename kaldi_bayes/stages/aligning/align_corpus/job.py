"""One job of `align-corpus`: align its batches, and save each as soon as it is done."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.alignment.departures import ErrorRate, Verdict
from kaldi_bayes.alignment.timing import Alignment, Segment
from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.experiment.lang_lexicon import read_lexicon
from kaldi_bayes.io.audio import copies
from kaldi_bayes.jobs import Job
from kaldi_bayes.recognition.audio import AudioAligner, AudioFeatures
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.stages.aligning.align_corpus.results import TIERS
from kaldi_bayes.stages.recordings.parts import Work, read_part, write_part

_DETAILS = "unknown", "snr", "decay"
_ERRORS = ""  # In a part, the key of the evidence on how often transcripts are wrong.


@dataclass(frozen=True)
class CorpusSetup:
    """All that a batch's results depend on, besides the batch."""

    model: Path
    dictionaries: tuple[Path, ...]
    extra_dictionary: Path | None
    mfcc_config: Path | None
    search: AlignerOptions
    exact: bool
    contents: str  # a digest of those files


def load(setup: CorpusSetup) -> dict[Path | None, AudioAligner]:
    """Read the model, and return an aligner for each dictionary."""
    with open_model(setup.model, setup.mfcc_config) as model:
        extra, aligners = setup.extra_dictionary, dict[Path | None, AudioAligner]()
        for path in setup.dictionaries:
            words = WordAligner(
                model.system, read_lexicon(path, extra, model, setup.model), setup.search
            )
            aligners[path] = AudioAligner(
                words, AudioFeatures(model.extractor, model.system.pipeline)
            )
        return aligners


loaded = lru_cache(1)(load)  # A job that runs in the command's own process need not load again.


@copies()
def align_batches(work: Work[CorpusSetup], job: Job) -> None:
    """Write a part for each of the job's batches."""
    aligners, seconds = loaded(work.setup), 0.0
    for path, batch in work.shares[job.index - 1].items():
        found, faults, errors = aligners[batch.dictionary].align(
            batch.clips(), exact=work.setup.exact, name=batch.speaker, prior=batch.prior
        )
        turns = {key: _plain(each) for key, each in found.items()} | faults
        write_part(path, turns | {_ERRORS: [errors.words, errors.verdicts]})
        job.extra_outputs.append(path)
        job.show_progress(round(seconds := seconds + batch.seconds))
        job.done(len(batch.takes))  # The report names the faults, with those found before.


def errors_in(part: Path) -> ErrorRate:
    """Return what a batch has shown of how often its transcripts are wrong."""
    words, verdicts = read_part(part)[_ERRORS]
    return ErrorRate(words, [Verdict(*each) for each in verdicts])


def _plain(alignment: Alignment) -> object:
    """Return all but the transition-ids, in their form in a part."""
    tiers = {name: [[*vars(s).values()] for s in getattr(alignment, name)] for name in TIERS}
    return tiers | {name: getattr(alignment, name) for name in _DETAILS}


def restored(turn: dict[str, Any]) -> Alignment:
    """Return an alignment from its form in a part, which may lack the newer fields."""
    fields = {name: turn[name] for name in _DETAILS if name in turn}
    fields |= {name: [_segment(*row) for row in turn[name]] for name in TIERS if name in turn}
    return Alignment(np.zeros(0, np.int32), **fields)


def _segment(*fields: Any) -> Segment:
    values: list[Any] = [tuple(each) if isinstance(each, list) else each for each in fields]
    return Segment(*values)
