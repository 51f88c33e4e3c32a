"""The `align-corpus` stage: from a folder of recordings to a TextGrid for each."""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import LEVELS, Alignment
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.experiment.audio_model import model_inputs
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.io.audio import check_audio_packages
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.jobs import choose_num_jobs, claim, replacing, run_jobs
from kaldi_bayes.jobs.receipts import code_signature, digest, signature
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.settings.alignment import AlignerOptions, CorpusOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.aligning.align_corpus import parts, report
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned, Said
from kaldi_bayes.stages.aligning.align_corpus.job import (
    CorpusSetup,
    CorpusWork,
    align_batches,
    loaded,
)
from kaldi_bayes.stages.aligning.align_corpus.outputs import Outputs, outputs
from kaldi_bayes.stages.aligning.align_corpus.plan import Batch, Plan, key_of, speaker_of
from kaldi_bayes.text.spelling import Speller
from kaldi_bayes.text.unknown_words import check_known

log = logging.getLogger(__name__)

_SECONDS_A_JOB = 300  # of audio. Unless --nj is given, less is not worth starting a process for.
_PARTS_AT_HAND = 8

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
    check_separate(out_dir, corpus_dir, model)
    if corpus_dir.resolve().is_relative_to(out_dir.resolve()):
        raise InputError(
            f"The corpus {corpus_dir} is inside {out_dir}. Name another output directory."
        )
    jobs.warn_if_given("stage", "in align-corpus, which always goes on from where it stopped")
    contents = digest(
        [signature(p) for p in (dictionary, *model_inputs(model, options.mfcc_config))]
    )
    setup = CorpusSetup(
        model, dictionary, options.mfcc_config, search, options.exact_transcripts, contents
    )
    try:
        corpus, plan = _read(corpus_dir, setup, out_dir, options)
        claim(out_dir)
        if not (out_dir / parts.FOLDER).resolve().is_relative_to(out_dir.resolve()):
            raise InputError(f"{out_dir / 'log'} is a link that leads out of {out_dir}. Remove it.")
        batches = _named(plan.batches, setup, out_dir)
        _align(batches, setup, out_dir, options, jobs)
    finally:
        loaded.cache_clear()
    summary = _write(corpus, plan, batches, out_dir, options)
    with writing(out_dir):
        for path in set((out_dir / parts.FOLDER).glob("*")) - set(batches):
            path.unlink()
    summary.tell(out_dir, plan, dictionary)
    failed, total = summary.counts["failed"], summary.counts.total()
    if failed == total or failed / total > options.max_failed:
        limit = "" if failed == total else f", and --max-failed is {options.max_failed:g}"
        raise InputError(
            f"{failed} of {total} files could not be aligned{limit}. "
            f"{out_dir / report.FILES} gives each cause."
        )


def _read(
    folder: Path, setup: CorpusSetup, out_dir: Path, options: CorpusOptions
) -> tuple[AudioCorpus, Plan]:
    aligner = loaded(setup)
    spellings, rate = aligner.words.lexicon.spellings, aligner.extractor.mfcc.sample_frequency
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
    if narrow := [each.name for each in corpus.recordings if each.audio.rate < 0.9 * rate]:
        log.warning(
            "%d recordings have a lower sample rate than the model's %g Hz, so they lack some of "
            "the sound that it expects, and their times will be less exact: %s",
            *(len(narrow), rate, some_of(narrow)),
        )
    return corpus, plan


def _named(batches: list[Batch], setup: CorpusSetup, out_dir: Path) -> dict[Path, Batch]:
    """Name each batch's part for all that its results depend on."""
    common, of_audio, named = digest([code_signature(), encode(setup)]), cache(signature), {}
    for batch in batches:
        audio = [of_audio(piece.audio.path) for piece in batch.pieces]
        named[out_dir / parts.FOLDER / f"{digest([common, encode(batch), audio])[:32]}.json"] = (
            batch
        )
    return named


def _align(
    batches: Mapping[Path, Batch],
    setup: CorpusSetup,
    out_dir: Path,
    options: CorpusOptions,
    jobs: JobOptions,
) -> None:
    if options.clean:
        with writing(out_dir):
            for path in batches:
                path.unlink(missing_ok=True)
    pending = {path: batch for path, batch in batches.items() if not parts.is_whole(path)}
    turns = sum(len(b.pieces) for b in pending.values())
    seconds = sum(b.seconds for b in pending.values())
    if kept := sum(len(batch.pieces) for batch in batches.values()) - turns:
        log.info("Keeping %d utterances from an earlier run.", kept)
    if not pending:
        return
    log.info("Aligning %d utterances, with %.1f minutes of audio.", turns, seconds / 60)
    most = len(pending) if jobs.nj else min(len(pending), 1 + int(seconds / _SECONDS_A_JOB))
    shares: list[dict[Path, Batch]] = [{} for _ in range(choose_num_jobs(jobs, most))]
    loads = [(0.0, index) for index in range(len(shares))]
    for path in sorted(pending, key=lambda path: -pending[path].seconds):
        load, index = loads[0]
        shares[index][path] = pending[path]
        heapq.heapreplace(loads, (load + pending[path].seconds, index))
    work = CorpusWork(setup, tuple(shares))
    run_jobs("align-corpus", align_batches, work, len(shares), out_dir, jobs, total=turns)


def _write(
    corpus: AudioCorpus,
    plan: Plan,
    batches: Mapping[Path, Batch],
    out_dir: Path,
    options: CorpusOptions,
) -> report.Report:
    """Write each recording's files, and then the tables and any CTM files."""
    holders = {piece.key: path for path, batch in batches.items() for piece in batch.pieces}
    read_part, summary = lru_cache(_PARTS_AT_HAND)(parts.read_part), report.Report()
    stems = Counter(PurePosixPath(each.name).name for each in corpus.recordings)

    def result(key: str) -> Alignment | str | None:
        return read_part(holders[key])[key] if key in holders else plan.faults.get(key)

    for name, cause in corpus.faults.items():
        summary.failed(name, cause)
    ctm_names = [f"{level}.ctm" for level in LEVELS]
    with replacing(out_dir, *report.TABLES, *ctm_names) as draft, ExitStack() as stack:
        files, wanted = stack.enter_context(outputs(out_dir)), "ctm" in options.formats
        ctms = [stack.enter_context(io.atomic_write(draft / name)) for name in ctm_names * wanted]
        for recording in corpus.recordings:
            name = recording.name + recording.audio.path.suffix
            try:
                aligned, faults = _gather(recording, result, options)
                _write_recording(recording.name, aligned, files, options)
            except UtteranceError as error:
                old = f"{recording.name}.TextGrid" in files.digests
                summary.failed(name, f"{error}" + " (its TextGrid is from an earlier run)" * old)
                continue
            summary.aligned(name, aligned, faults)
            path = PurePosixPath(recording.name)
            key = "_".join((path.name if len(stems) == stems.total() else str(path)).split())
            for level, file in zip(LEVELS, ctms, strict=False):
                file.write(aligned.ctm(key, level))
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
