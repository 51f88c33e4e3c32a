"""The `align-corpus` stage: from a folder of recordings to a TextGrid for each."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import LEVELS, Alignment
from kaldi_bayes.errors import UtteranceError, some_of
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.experiment.audio_model import model_inputs
from kaldi_bayes.io.audio import check_audio_packages
from kaldi_bayes.jobs import replacing
from kaldi_bayes.jobs.receipts import digest, signature
from kaldi_bayes.settings.alignment import AlignerOptions, CorpusOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.aligning.align_corpus import report
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned, Said
from kaldi_bayes.stages.aligning.align_corpus.job import (
    CorpusSetup,
    align_batches,
    loaded,
    restored,
)
from kaldi_bayes.stages.aligning.align_corpus.plan import Plan
from kaldi_bayes.stages.recordings.batches import key_of, speaker_of
from kaldi_bayes.stages.recordings.outputs import Outputs, check_outside, outputs
from kaldi_bayes.stages.recordings.parts import Parts
from kaldi_bayes.text.spelling import Speller
from kaldi_bayes.text.unknown_words import check_known

log = logging.getLogger(__name__)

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
    contents = digest(
        [signature(p) for p in (dictionary, *model_inputs(model, options.mfcc_config))]
    )
    setup = CorpusSetup(
        model, dictionary, options.mfcc_config, search, options.exact_transcripts, contents
    )
    try:
        corpus, plan = _read(corpus_dir, setup, out_dir, options)
        parts = Parts(plan.batches, setup, out_dir)
        parts.fill("align-corpus", align_batches, jobs, options.clean)
    finally:
        loaded.cache_clear()
    summary = _write(corpus, plan, parts, out_dir, options)
    parts.prune()
    summary.tell(out_dir, plan, dictionary, options.max_failed)


def _read(
    folder: Path, setup: CorpusSetup, out_dir: Path, options: CorpusOptions
) -> tuple[AudioCorpus, Plan]:
    aligner = loaded(setup)
    spellings, rate = aligner.words.lexicon.spellings, aligner.audio.extractor.mfcc.sample_frequency
    speller = Speller(spellings)
    corpus = AudioCorpus.read(folder, speller.share_known, without=out_dir)
    plan = Plan.of(corpus, speller, options)
    where = f"in {folder} are not in the dictionary {setup.dictionary}"
    check_known(plan.unknown, plan.words, spellings, where)
    if guessed := [f"{each.name} ({each.encoding})" for each in corpus.recordings if each.encoding]:
        log.warning(
            "%d transcripts are not Unicode, and are read in the encoding that best suits the "
            "dictionary: %s",
            *(len(guessed), some_of(guessed)),
        )
    corpus.warn_of_low_rates(rate, "their times will be less exact")
    return corpus, plan


def _write(
    corpus: AudioCorpus,
    plan: Plan,
    parts: Parts[CorpusSetup],
    out_dir: Path,
    options: CorpusOptions,
) -> report.Report:
    """Write each recording's files, and then the tables and any CTM files."""
    summary = report.Report()

    def result(key: str) -> Alignment | str | None:
        own = parts.result(key)
        return restored(own) if isinstance(own, dict) else own or plan.faults.get(key)

    for name, cause in corpus.faults.items():
        summary.files.failed(name, cause)
    ctm_names = [f"{level}.ctm" for level in LEVELS]
    with replacing(out_dir, *report.TABLES, *ctm_names) as draft, ExitStack() as stack:
        files, wanted = stack.enter_context(outputs(out_dir)), "ctm" in options.formats
        ctms = [stack.enter_context(io.atomic_write(draft / name)) for name in ctm_names * wanted]
        for recording in corpus.recordings:
            name = recording.shown
            try:
                aligned, faults = _gather(recording, result, options)
                _write_recording(recording.name, aligned, files, options)
            except UtteranceError as error:
                old = f"{recording.name}.TextGrid" in files.digests
                summary.files.failed(
                    name, f"{error}" + " (its TextGrid is from an earlier run)" * old
                )
                continue
            summary.aligned(name, aligned, faults)
            for level, file in zip(LEVELS, ctms, strict=False):
                file.write(aligned.ctm(corpus.keys[recording.name], level))
        summary.write(draft, plan)
    return summary


def _gather(
    recording: Recording, result: Result, options: CorpusOptions
) -> tuple[Aligned, list[str]]:
    """Return a recording's alignments and its turns' faults. With none, raise UtteranceError."""
    speakers = {tier: Said(speaker_of(recording, tier, options)[0], []) for tier in recording.tiers}
    faults, found = [], False
    for index, turn in enumerate(recording.turns):
        own = result(key_of(recording, index))
        if isinstance(own, str):
            faults.append(f"{turn.tier} at {turn.start:.2f} s: " * (turn.tier is not None) + own)
        found |= isinstance(own, Alignment)
        speakers[turn.tier].turns.append((turn, own if isinstance(own, Alignment) else None))
    if not found:
        raise UtteranceError(faults[0] if faults else "its transcript has no words")
    duration = round(recording.audio.duration, 6)
    return Aligned(duration, list(speakers.values()), options.include_original_text), faults


def _write_recording(name: str, aligned: Aligned, files: Outputs, options: CorpusOptions) -> None:
    files.write(f"{name}.TextGrid", aligned.textgrid(options.score_tiers))
    if "csv" in options.formats:
        files.write(f"{name}.csv", aligned.csv())
    if "json" in options.formats:
        files.write(f"{name}.json", aligned.json())
