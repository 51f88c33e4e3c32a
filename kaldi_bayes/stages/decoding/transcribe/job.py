"""One job of `transcribe`: decode its batches, and save each as soon as it is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_bayes import io
from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.io.audio import copies
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.io.spool import spool
from kaldi_bayes.jobs import Job
from kaldi_bayes.options import Options
from kaldi_bayes.recognition.transcribing import Line, Transcriber, Word
from kaldi_bayes.stages.decoding.job import FOUND
from kaldi_bayes.stages.recordings.batches import Batch
from kaldi_bayes.stages.recordings.parts import Work, write_part

LATTICES, _SEARCHED = ".lat", ".found"  # the suffixes of what is kept beside a part


@dataclass(frozen=True)
class Setup:
    """All that a batch's results depend on, besides the batch."""

    model: Path
    graph: GraphDir
    mfcc_config: Path | None
    options: tuple[Options, ...]
    keeps_lattices: bool
    contents: str  # a digest of those files

    @contextmanager
    def opened(self) -> Iterator[tuple[Transcriber, FeatureExtractor]]:
        """Check the model against the graph, and yield what transcribes with them."""
        with open_model(self.model, self.mfcc_config) as model:
            transcriber = Transcriber.of(model.system.path, self.graph, self.options)
            yield transcriber, replace(model, system=transcriber.decoder.system).extractor


def transcribe_batches(work: Work[Setup], job: Job) -> None:
    """Write a part for each of the job's batches. A long one keeps its searches as it goes."""
    seconds = 0.0
    with work.setup.opened() as (transcriber, extractor), copies():
        for path, batch in work.shares[job.index - 1].items():

            def progress(share: float, before: float = seconds, batch: Batch = batch) -> None:
                job.show_progress(round(before + share * batch.seconds))

            # Keys go into archives, so they must have no white space.
            clips = {str(number): clip for number, clip in enumerate(batch.clips().values())}
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
            with spool(FOUND, path.parent, path.stem + _SEARCHED) as found:
                lines, lattices = transcriber.transcribe(
                    clips, extractor, batch.speaker, found, progress
                )
            if work.setup.keeps_lattices:
                with io.TableWriter.to_file(path.with_suffix(LATTICES), io.LATTICE) as table:
                    for number, lattice in lattices.items():
                        table.write(number, lattice)
            results = {
                batch.takes[int(number)].key: own
                if isinstance(own, str)
                else [_plain(each, batch) for each in own]
                for number, own in lines.items()
            }
            write_part(path, results)
            path.with_suffix(_SEARCHED).unlink()
            job.extra_outputs.append(path)
            job.done(len(batch.takes))  # The report names the faults, with those found before.
            progress(1)
            seconds += batch.seconds


def _plain(line: Line, batch: Batch) -> tuple[Any, ...]:
    """Return a line's form in a part. Voices are not matched across batches, as names show."""
    name = line.speaker
    if batch.number and name != batch.speaker:
        name = f"{batch.speaker}-part{batch.number}{name.removeprefix(batch.speaker)}"
    words = tuple(replace(word, speaker=name) for word in line.words)
    return astuple(replace(line, speaker=name, words=words))


def restored(fields: list[Any]) -> Line:
    """Return a line from its form in a part."""
    line = Line(*fields)
    return replace(line, words=tuple(Word(*each) for each in fields[3]))
