"""The step that finds each label's voices and cuts, and the file that says who speaks when."""

import json
import logging
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.recordings import Recordings
from kaldi_bayes.io.spreadsheets import rttm_line
from kaldi_bayes.jobs import Job
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.recognition.survey import Surveyor
from kaldi_bayes.settings.decoding import SurveyOptions
from kaldi_bayes.stages.decoding.sources import Sources
from kaldi_bayes.stages.steps import Steps

log = logging.getLogger(__name__)

RTTM = "voices.rttm"

_JOB_FRAMES = 200_000  # Starting a process takes as long as this much speech does.


def surveyed(sources: Sources, options: SurveyOptions, steps: Steps, folder: Path) -> Sources:
    """Return the sources with each label's layout, which waits in a folder."""
    data, pattern = sources.corpus.data, folder / "layouts.JOB"
    count, lengths = min(steps.count, len(sources.groups)), data.known_lengths
    if len(lengths) > len(data.utterances) / 2:
        count = min(count, 1 + sum(lengths.values()) // _JOB_FRAMES)
    folder.mkdir(exist_ok=True)
    spec = sources, options, pattern
    steps.run("find_voices", _survey, spec, [pattern], len(sources.groups), count)
    sources = replace(sources, layout_files=tuple(for_job(pattern, i + 1) for i in range(count)))
    _tell(sources, options)
    return sources


def _survey(spec: tuple[Sources, SurveyOptions, Path], job: Job) -> None:
    sources, options, pattern = spec
    surveyor, layouts = Surveyor(sources.corpus.system, options), []
    with sources.open() as reader:
        for label, utts in sources.share(job).items():
            layout = surveyor.layout(label, utts, reader.corpus.features, reader.recorded(label))
            layouts.append(layout)
            job.done()
    io.write_file(for_job(pattern, job.index), json.dumps(encode(layouts)).encode())


def _tell(sources: Sources, options: SurveyOptions) -> None:
    layouts = sources.layouts.values()
    if options.find_voices:
        counts = {label: len(each.voices) for label, each in sources.layouts.items()}
        several = [f"{label} ({count})" for label, count in counts.items() if count > 1]
        log.info(
            "Found %d voices under %d labels.%s",
            *(sum(counts.values()), len(counts)),
            f" These are several people: {some_of(several)}. {RTTM} says who speaks when, and "
            "--find-voices=false trusts the labels." * bool(several),
        )
    pieces = [piece for each in layouts for piece in each.pieces]
    if cut := [piece.utterance for piece in pieces if not piece.is_whole]:
        log.info("Cut %d utterances into %d pieces, which count one by one.", len({*cut}), len(cut))
    if silent := [piece.key for piece in pieces if piece.voice is None]:
        log.info("%d stretches hold no speech, and get no words: %s", len(silent), some_of(silent))


def write_rttm(sources: Sources, folder: Path) -> None:
    """Write each turn's times in its recording. Lattices can do without, so a fault only warns."""
    corpus, rows = sources.corpus, []
    try:
        recordings = Recordings(corpus.data, model_dir=corpus.system.path)
        for name, turn in (turn for each in sources.layouts.values() for turn in each.turns()):
            place = recordings.place(turn.utterance)
            span = recordings.in_seconds(turn.utterance, (turn.start, turn.stop))
            rows.append((place.file, place.channel, span, name))
    except InputError as error:
        log.warning("%s is not written: %s", RTTM, error)
        return
    lines = (rttm_line(f"{file} {side}", name, *span) for file, side, span, name in sorted(rows))
    io.write_file(folder / RTTM, b"".join(lines))
