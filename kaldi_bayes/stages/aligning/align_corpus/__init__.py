"""The `align-corpus` stage: from a folder of recordings to a TextGrid for each."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from kaldi_bayes.alignment.departures import ErrorRate
from kaldi_bayes.alignment.timing import LEVELS, Alignment
from kaldi_bayes.errors import InputError, UtteranceError, some_of
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording
from kaldi_bayes.experiment.audio_model import model_inputs
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_lexicon import lexicon_inputs
from kaldi_bayes.experiment.mfa_store import DEFAULT, by_name, dictionaries
from kaldi_bayes.io.audio import check_audio_packages, copies
from kaldi_bayes.jobs.receipts import digest, signature
from kaldi_bayes.settings.alignment import AlignerOptions, CorpusOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.aligning.align_corpus import report
from kaldi_bayes.stages.aligning.align_corpus.data import TrainingData
from kaldi_bayes.stages.aligning.align_corpus.formats import SUFFIXES, Aligned
from kaldi_bayes.stages.aligning.align_corpus.job import (
    CorpusSetup,
    align_batches,
    errors_in,
    loaded,
    restored,
)
from kaldi_bayes.stages.aligning.align_corpus.plan import Plan
from kaldi_bayes.stages.aligning.align_corpus.results import Said, Spoken, within
from kaldi_bayes.stages.outputs import check_outside, outputs
from kaldi_bayes.stages.recordings.batches import key_of, read_corpus, speaker_of
from kaldi_bayes.stages.recordings.parts import Parts
from kaldi_bayes.stages.recordings.report import FILES
from kaldi_bayes.text.sentences import Reader
from kaldi_bayes.text.unknown_words import check_known

log = logging.getLogger(__name__)

_CLOSE = 2.0  # log odds. A verdict that was so close is not worth aligning a batch again for.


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
    model, by_speaker = by_name(model, "acoustic"), dictionaries(dictionary)
    check_outside(out_dir, model, corpus_dir)
    jobs.warn_if_given("stage", "in align-corpus, which always goes on from where it stopped")
    if "kaldi" not in options.formats:
        options.warn_if_given("max_segment_duration", "without --output-format=kaldi")
    paths, extra = tuple(dict.fromkeys(by_speaker.values())), options.extra_dictionary
    inputs = model_inputs(model, options.mfcc_config)
    for path in filter(None, (*paths, extra)):
        if path.resolve() == (out_dir / report.GUESSED).resolve():
            raise InputError(f"This run would write over {path}. Give it a copy of that file.")
        if path.is_dir():
            check_separate(out_dir, path)
        inputs += lexicon_inputs(path)
    how = options.mfcc_config, search, options.exact_transcripts
    setup = CorpusSetup(model, paths, extra, *how, digest([signature(path) for path in inputs]))
    with ExitStack() as stack:
        stack.callback(loaded.cache_clear)
        stack.enter_context(copies())
        aligners = loaded(setup)
        readers = {
            p: Reader(aligners[p].words.lexicon, options.guess_pronunciations) for p in paths
        }
        own = {speaker: (path, readers[path]) for speaker, path in by_speaker.items()}
        rate = aligners[paths[0]].audio.rate
        summary = report.Report(f"{dictionary}" + f" or {extra}" * bool(extra))
        corpus, plan, options = _read(corpus_dir, own, out_dir, options, summary.dictionary)
        corpus.warn_of_low_rates(rate, "their times will be less exact")
        first = Parts(plan.batches, setup, out_dir)
        first.fill("align-corpus", align_batches, jobs, options.clean)
        parts = _under_one_prior(first, setup, out_dir, jobs)
        with outputs(out_dir, FILES) as files:
            _write(
                corpus,
                plan,
                parts,
                summary,
                TrainingData(files, rate, options.max_segment_duration),
                options,
            )
    parts.prune(first)
    summary.tell(out_dir, plan, options.max_failed)


def _read(
    folder: Path,
    readers: Mapping[str, tuple[Path, Reader]],
    out_dir: Path,
    options: CorpusOptions,
    name: str,
) -> tuple[AudioCorpus, Plan, CorpusOptions]:
    _, usual = readers.get(DEFAULT) or next(iter(readers.values()))
    judge = usual.speller.share_known
    corpus, options = read_corpus(folder, judge, out_dir, options, options.audio_directory)
    plan = Plan.of(corpus, readers, options)
    where = f"in {folder} are not in the dictionary {name}"
    check_known(plan.foreign, plan.words, usual.lexicon.spellings, where)
    if absent := readers.keys() - {DEFAULT, *(batch.speaker for batch in plan.batches)}:
        log.warning(
            "%s names speakers that %s does not have: %s", name, folder, some_of(sorted(absent))
        )
    if guessed := [f"{each.name} ({each.encoding})" for each in corpus.recordings if each.encoding]:
        log.warning(
            "%d transcripts are not Unicode, and are read in the encoding that best suits the "
            "dictionary: %s",
            *(len(guessed), some_of(guessed)),
        )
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
    summary: report.Report,
    data: TrainingData,
    options: CorpusOptions,
) -> None:
    """Write each recording's files, and then any CTM files or data, and the tables."""
    files, ctms = data.files, {level: list[bytes]() for level in LEVELS}
    for name, cause in corpus.faults.items():
        summary.files.failed(name, cause)
    for recording in corpus.recordings:
        try:
            aligned, faults = _gather(recording, plan, parts, options)
            for suffix, content in aligned.files(options):
                files.write(recording.name + suffix, content)
            if "kaldi" in options.formats:
                data.add(corpus.keys[recording.name], recording, aligned)
        except UtteranceError as error:
            summary.files.failed(recording.shown, str(error))
            continue
        summary.aligned(recording.shown, aligned, faults)
        for level in LEVELS if "ctm" in options.formats else ():
            ctms[level].append(aligned.ctm(corpus.keys[recording.name], level))
    for name in corpus.names:
        files.tidy(name, SUFFIXES)
    if "kaldi" in options.formats:
        data.write()
    else:
        data.retire(is_stale=any(name.endswith(SUFFIXES[0]) for name in files.changed))
    for level, lines in ctms.items():
        if "ctm" in options.formats:
            files.write(f"{level}.ctm", b"".join(lines))
        elif f"{level}.ctm" in files.digests:
            files.remove(f"{level}.ctm")
    summary.write(plan, files)


def _gather(
    recording: Recording, plan: Plan, parts: Parts[CorpusSetup], options: CorpusOptions
) -> tuple[Aligned, list[str]]:
    """Return a recording's alignments and its turns' faults. With none, raise UtteranceError."""
    speakers = {tier: Said(speaker_of(recording, tier, options), []) for tier in recording.tiers}
    faults, found = [], list[Alignment]()
    for index, turn in enumerate(recording.turns):
        own = parts.result(key := key_of(recording, index)) or plan.faults.get(key)
        said, alignment = speakers[turn.tier], None
        if isinstance(own, dict):
            found.append(alignment := within(restored(own), turn.start, turn.end))
        elif own:
            is_part = turn.tier is not None or len(recording.turns) > 1
            where = f"{said.speaker} at {turn.start:.2f} s: " * is_part
            faults.append(where + (recording.audio.fault or own))
        said.turns.append(Spoken(turn, plan.sentences[key], alignment, plan.lexicons[key]))
    if not any(each.words for each in found):
        raise UtteranceError(faults[0] if faults else "its transcript has no words")
    if (
        recording.audio.fault
        and not faults
        and any(each.unspoken or each.doubtful for each in found)
    ):
        faults.append(recording.audio.fault)
    duration = round(recording.audio.duration, 6)
    return Aligned(duration, list(speakers.values()), options.extra_tiers), faults
