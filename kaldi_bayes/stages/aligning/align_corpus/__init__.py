"""The `align-corpus` stage: from a folder of recordings to a TextGrid for each."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.alignment.departures import ErrorRate
from kaldi_bayes.alignment.timing import LEVELS, Alignment
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.experiment.audio_model import model_inputs
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_lexicon import lexicon_inputs
from kaldi_bayes.io.audio import check_audio_packages, forget_output
from kaldi_bayes.jobs import replacing
from kaldi_bayes.jobs.receipts import digest, signature
from kaldi_bayes.recognition.audio import AudioAligner
from kaldi_bayes.settings.alignment import AlignerOptions, CorpusOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.aligning.align_corpus import report
from kaldi_bayes.stages.aligning.align_corpus.data import TrainingData
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned
from kaldi_bayes.stages.aligning.align_corpus.job import (
    CorpusSetup,
    align_batches,
    errors_in,
    loaded,
    restored,
)
from kaldi_bayes.stages.aligning.align_corpus.plan import Plan
from kaldi_bayes.stages.aligning.align_corpus.results import Said, Spoken
from kaldi_bayes.stages.recordings.batches import key_of, read_corpus, speaker_of
from kaldi_bayes.stages.recordings.outputs import Outputs, check_outside, outputs
from kaldi_bayes.stages.recordings.parts import Parts
from kaldi_bayes.text.sentences import Reader
from kaldi_bayes.text.unknown_words import check_known

log = logging.getLogger(__name__)

_CLOSE = 2.0  # log odds. A verdict that was so close is not worth aligning a batch again for.

Result = Callable[[str], Alignment | str | None]  # by a turn's key; None if it has no words


def align_corpus(
    corpus_dir: Path,
    dictionary: Path,
    model: Path,
    out_dir: Path,
    options: CorpusOptions,
    search: AlignerOptions,
    jobs: JobOptions,
) -> None:
    """Write a TextGrid for each recording, in the same folders, and the report's tables."""
    check_audio_packages()
    check_outside(out_dir, model, corpus_dir)
    jobs.warn_if_given("stage", "in align-corpus, which always goes on from where it stopped")
    extra = [options.extra_dictionary] if options.extra_dictionary else []
    for path in (dictionary, *extra):
        if path.resolve() == (out_dir / report.GUESSED).resolve():
            raise InputError(f"This run would write over {path}. Give it a copy of that file.")
    if dictionary.is_dir():
        check_separate(out_dir, dictionary)
    if "kaldi" not in options.formats:
        options.warn_if_given("max_segment_duration", "without --output-format=kaldi")
    inputs = *lexicon_inputs(dictionary), *extra, *model_inputs(model, options.mfcc_config)
    how = options.mfcc_config, search, options.exact_transcripts
    contents = digest([signature(path) for path in inputs])
    setup = CorpusSetup(model, dictionary, options.extra_dictionary, *how, contents)
    try:
        aligner = loaded(setup)
        corpus, plan, options = _read(corpus_dir, aligner, out_dir, options)
        first = Parts(plan.batches, setup, out_dir)
        first.fill("align-corpus", align_batches, jobs, options.clean)
        parts = _under_one_prior(first, setup, out_dir, jobs)
        summary = _write(corpus, plan, parts, aligner, out_dir, options)
    finally:
        loaded.cache_clear()
        forget_output()
    parts.prune(first)
    summary.tell(out_dir, plan, options.max_failed)


def _read(
    folder: Path, aligner: AudioAligner, out_dir: Path, options: CorpusOptions
) -> tuple[AudioCorpus, Plan, CorpusOptions]:
    lexicon = aligner.words.lexicon
    reader = Reader(lexicon, options.guess_pronunciations)
    corpus, options = read_corpus(folder, reader.speller.share_known, out_dir, options)
    plan = Plan.of(corpus, reader, options)
    where = f"in {folder} are not in the dictionary {lexicon.name}"
    check_known(plan.foreign, plan.words, lexicon.spellings, where)
    if guessed := [f"{each.name} ({each.encoding})" for each in corpus.recordings if each.encoding]:
        log.warning(
            "%d transcripts are not Unicode, and are read in the encoding that best suits the "
            "dictionary: %s",
            *(len(guessed), some_of(guessed)),
        )
    corpus.warn_of_low_rates(aligner.audio.rate, "their times will be less exact")
    return corpus, plan, options


def _under_one_prior(
    parts: Parts[CorpusSetup], setup: CorpusSetup, out_dir: Path, jobs: JobOptions
) -> Parts[CorpusSetup]:
    """Learn how often the corpus's transcripts are wrong, and redo each batch that this changes."""
    rates = [errors_in(path) for path in parts.batches]
    prior = sum(rates, ErrorRate()).prior
    changed = [not rate.agrees_with(prior, _CLOSE) for rate in rates]
    if not any(changed):
        return parts
    log.info("With what all the transcripts show, %d batches are judged again.", sum(changed))
    pairs = zip(parts.batches.values(), changed, strict=True)
    again = Parts([replace(b, prior=prior) if is_new else b for b, is_new in pairs], setup, out_dir)
    again.fill("align-corpus", align_batches, jobs, clean=False)
    return again


def _write(
    corpus: AudioCorpus,
    plan: Plan,
    parts: Parts[CorpusSetup],
    aligner: AudioAligner,
    out_dir: Path,
    options: CorpusOptions,
) -> report.Report:
    """Write each recording's files, and then the tables and any CTM files or data."""
    lexicon = aligner.words.lexicon
    summary = report.Report(lexicon)

    def result(key: str) -> Alignment | str | None:
        own = parts.result(key)
        return restored(own) if isinstance(own, dict) else own or plan.faults.get(key)

    for name, cause in corpus.faults.items():
        summary.files.failed(name, cause)
    ctm_names = [f"{level}.ctm" for level in LEVELS]
    with replacing(out_dir, *report.TABLES, *ctm_names) as draft, ExitStack() as stack:
        files, wanted = stack.enter_context(outputs(out_dir)), "ctm" in options.formats
        ctms = [stack.enter_context(io.atomic_write(draft / name)) for name in ctm_names * wanted]
        data = TrainingData(files, lexicon, aligner.audio.rate, options.max_segment_duration)
        for recording in corpus.recordings:
            name = recording.shown
            try:
                aligned, faults = _gather(recording, plan, result, options)
                _write_recording(recording.name, aligned, files, options)
                if "kaldi" in options.formats:
                    data.add(corpus.keys[recording.name], recording, aligned)
            except UtteranceError as error:
                old = f"{recording.name}.TextGrid" in files.digests
                summary.files.failed(
                    name, f"{error}" + " (its TextGrid is from an earlier run)" * old
                )
                continue
            summary.aligned(name, aligned, faults)
            for level, file in zip(LEVELS, ctms, strict=False):
                file.write(aligned.ctm(corpus.keys[recording.name], level))
        if "kaldi" in options.formats:
            data.write()
        summary.write(draft, plan, files)
    return summary


def _gather(
    recording: Recording, plan: Plan, result: Result, options: CorpusOptions
) -> tuple[Aligned, list[str]]:
    """Return a recording's alignments and its turns' faults. With none, raise UtteranceError."""
    speakers = {tier: Said(speaker_of(recording, tier, options), []) for tier in recording.tiers}
    faults, found = [], False
    for index, turn in enumerate(recording.turns):
        own = result(key := key_of(recording, index))
        if isinstance(own, str):
            faults.append(f"{turn.tier} at {turn.start:.2f} s: " * (turn.tier is not None) + own)
        alignment = own if isinstance(own, Alignment) else None
        found |= bool(alignment and alignment.words)
        speakers[turn.tier].turns.append(Spoken(turn, plan.sentences[key], alignment))
    if not found:
        raise UtteranceError(faults[0] if faults else "its transcript has no words")
    duration = round(recording.audio.duration, 6)
    return Aligned(duration, list(speakers.values()), options.extra_tiers), faults


def _write_recording(name: str, aligned: Aligned, files: Outputs, options: CorpusOptions) -> None:
    files.write(f"{name}.TextGrid", aligned.textgrid(options.score_tiers))
    for suffix, content in ("csv", aligned.csv), ("json", aligned.json), ("srt", aligned.srt):
        if suffix in options.formats:
            files.write(f"{name}.{suffix}", content())
