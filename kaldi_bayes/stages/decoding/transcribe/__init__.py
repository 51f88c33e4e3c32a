"""The `transcribe` stage: from recordings to their words."""

import logging
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.experiment.audio_model import model_inputs
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.mfa_store import by_name
from kaldi_bayes.io.audio import check_audio_packages, copies
from kaldi_bayes.jobs import replacing
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.jobs.receipts import digest, signature
from kaldi_bayes.options import Options, pick
from kaldi_bayes.recognition.transcribing import Line
from kaldi_bayes.settings.decoding import DecodeOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.recordings import TranscribeOptions
from kaldi_bayes.stages.decoding.transcribe.formats import SUFFIXES, Transcript
from kaldi_bayes.stages.decoding.transcribe.job import (
    LATTICES,
    Setup,
    restored,
    transcribe_batches,
)
from kaldi_bayes.stages.outputs import check_outside, outputs
from kaldi_bayes.stages.recordings.batches import Batch, Take, batches_of, key_of, read_corpus
from kaldi_bayes.stages.recordings.parts import Parts
from kaldi_bayes.stages.recordings.report import FILES, FileReport

log = logging.getLogger(__name__)

_COLUMNS = "seconds", "words", "voices", "without_speech", "confidence"
# A file is doubtful if so many words or more have a lower mean confidence. Speech that is played
# backwards gets about 0.5.
_ENOUGH_WORDS, _DOUBTFUL = 20, 0.52
_FOLDER, _IN_FOLDER = "lattices", ("lat.JOB.gz", "num_jobs", "utt2spk", "segments")


def transcribe(
    recordings: Path,
    graph_dir: Path,
    out_dir: Path,
    options: TranscribeOptions,
    jobs: JobOptions,
    *decoding: Options,
) -> None:
    """Write each recording's words, in the same folders, and the report."""
    check_audio_packages()
    graph = GraphDir(graph_dir)
    model = by_name(options.model, "acoustic") if options.model else DecodeDir(graph_dir).parent
    model = model.parent if model.name == "final.mdl" else model
    check_separate(out_dir, graph)
    check_outside(out_dir, model, recordings)
    if options.keep_lattices and not (out_dir / _FOLDER / "log" / _FOLDER).exists():
        for path in (path for name in _IN_FOLDER for path in matches(out_dir / _FOLDER, name)):
            raise InputError(
                f"transcribe did not write {path}, and would replace it. Move it away."
            )
    jobs.warn_if_given("stage", "in transcribe, which always goes on from where it stopped")
    others = [
        each for each in vars(pick(decoding, DecodeOptions)).values() if isinstance(each, Path)
    ]
    files = *model_inputs(model, options.mfcc_config), *others, graph.graph_file, graph.words_file
    contents = digest([signature(each) for each in (*files, graph.word_finder_file)])
    setup = Setup(model, graph, options.mfcc_config, decoding, options.keep_lattices, contents)
    with setup.opened() as (_, extractor):
        rate = extractor.mfcc.sample_frequency
    with copies():
        corpus, options = read_corpus(recordings, None, out_dir, options)
        corpus.warn_of_low_rates(rate, "more of their words will be wrong")
        parts = Parts(_batches(corpus, options), setup, out_dir)
        parts.fill("transcribe", transcribe_batches, jobs, options.clean)
    report, words = _write(corpus, parts, out_dir, options)
    parts.prune()
    report.conclude(out_dir, words, options.max_failed)


def _batches(corpus: AudioCorpus, options: TranscribeOptions) -> list[Batch]:
    turns = (
        (recording, turn, Take(key_of(recording, index), recording.audio, (turn.start, turn.end)))
        for recording in corpus.recordings
        for index, turn in enumerate(recording.turns)
        if turn.start < turn.end
    )
    return batches_of(turns, options, whole=True)


def _write(
    corpus: AudioCorpus, parts: Parts[Setup], out_dir: Path, options: TranscribeOptions
) -> tuple[FileReport, int]:
    """Write each recording's files, and then any lattices and the report. Count the words."""
    report, words, voices = FileReport("transcribed", _COLUMNS), 0, set[str]()
    notes: dict[str, list[str]] = {"doubtful": [], "empty": []}
    for name, cause in corpus.faults.items():
        report.failed(name, cause)
    with outputs(out_dir, FILES) as files:
        for recording in corpus.recordings:
            try:
                lines, faults = _gather(recording, parts)
                transcript = Transcript(
                    corpus.keys[recording.name], recording.audio.duration, lines
                )
                for suffix, content in transcript.files(options.formats):
                    files.write(recording.name + suffix, content)
            except UtteranceError as error:
                report.failed(recording.shown, str(error))
                continue
            sure = [word.confidence for line in lines for word in line.words]
            _, doubtful, partly, done = report.statuses
            is_poor = len(sure) >= _ENOUGH_WORDS and mean(sure) < _DOUBTFUL
            status = doubtful if is_poor else partly if faults else done
            notes["doubtful"] += [recording.shown] * (status == doubtful)
            notes["empty"] += [recording.shown] * (not sure)
            duration, speakers = recording.audio.duration, transcript.speakers
            silent = max(duration - sum(line.end - line.start for line in lines), 0)
            score = round(mean(sure), 2) if sure else ""
            cells = f"{duration:.2f}", len(sure), len(speakers), f"{silent:.0f}", score
            report.add(recording.shown, status, cells, faults, speakers, mean(sure or [0]))
            words, voices = words + len(sure), voices | speakers.keys()
        for name in corpus.names:
            files.tidy(name, SUFFIXES)
        _write_lattices(corpus, parts, out_dir / _FOLDER, options.keep_lattices)
        report.write(files)
    report.warn(out_dir)
    if names := notes["doubtful"]:
        log.warning(
            "In %d files half of the words or more are likely to be wrong. Is the model for this "
            "language, and for such audio? %s",
            *(len(names), some_of(names)),
        )
    if names := notes["empty"]:
        log.warning("No words were found in %d files: %s", len(names), some_of(names))
    log.info("Found %d voices.", len(voices))
    return report, words


def _gather(recording: Recording, parts: Parts[Setup]) -> tuple[list[Line], list[str]]:
    """Return a recording's lines and its faults. If every turn failed, raise UtteranceError."""
    lines, faults = list[Line](), list[str]()
    for index, turn in enumerate(recording.turns):
        own = parts.result(key_of(recording, index))
        if isinstance(own, list):
            lines += map(restored, own)
        else:
            which = f"{turn.key}: " * (len(recording.turns) > 1)
            faults.append(which + (own or "it lies outside the audio"))
    if len(faults) == len(recording.turns):
        raise UtteranceError(faults[0] if faults else "segments has no utterance in it")
    faults += filter(None, [recording.audio.fault])
    faults += [f"at {line.start:.2f} s: {line.fault}" for line in lines if line.fault]
    return sorted(lines, key=lambda line: line.start), faults


def _write_lattices(corpus: AudioCorpus, parts: Parts[Setup], folder: Path, wanted: bool) -> None:
    """Write a decode directory that is its own data directory, or remove an earlier run's."""
    if not (wanted or (folder / "log" / _FOLDER).exists()):
        return
    rows = []
    with replacing(folder, *_IN_FOLDER) as draft:
        DecodeDir(folder).remove_scores()
        if not wanted:
            (folder / "log" / _FOLDER).unlink()
            return
        with io.sorted_archive(draft / "lat.1.gz", io.LATTICE) as write:
            for key, file, span, lattice in _lattices(corpus, parts):
                write(key, lattice)
                rows.append((io.to_bytes(key), io.to_bytes(f" {file} {span[0]:.3f} {span[1]:.3f}")))
        io.write_file(draft / "segments", b"".join(b"%s%s\n" % row for row in sorted(rows)))
        io.write_file(draft / "utt2spk", b"".join(b"%s %s\n" % (k, k) for k, _ in sorted(rows)))
        io.write_file(draft / "num_jobs", b"1\n")
        io.write_file(folder / "log" / _FOLDER, b"transcribe wrote these lattices.\n")


def _lattices(
    corpus: AudioCorpus, parts: Parts[Setup]
) -> Iterator[tuple[str, str, tuple[float, float], io.Lattice]]:
    turns = {
        key_of(each, index): (turn, corpus.keys[each.name])
        for each in corpus.recordings
        for index, turn in enumerate(each.turns)
    }
    for path, batch in parts.batches.items():
        for number, lattice in io.read_archive(path.with_suffix(LATTICES), io.LATTICE):
            turn, file = turns[batch.takes[int(number)].key]
            yield turn.key or file, file, (turn.start, turn.end), lattice
