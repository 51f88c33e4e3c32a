"""Refuse a stage that is bound to fail, while its output directory still has the old results."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec
from kaldi_bayes.jobs.launch import find_launcher
from kaldi_bayes.jobs.worker import FAILURES_SHOWN
from kaldi_bayes.settings.jobs import JobOptions

log = logging.getLogger(__name__)


def check_ready(
    spec: CorpusSpec,
    jobs: JobOptions,
    max_failed: float,
    *,
    lattices: ArchiveIndex | None = None,
    alignments: ArchiveIndex | None = None,
    utts: Sequence[str] | None = None,
) -> None:
    """Raise InputError unless jobs can start, and enough utterances, or `utts`, have their inputs.

    Keys are looked up for all of them. They are read only until one fits the model.
    """
    if utts is None:
        scp = spec.data.script("feats.scp")
        spec.data.listed(scp.entries, f"utterances of {scp.name}")
    if jobs.cmd:
        find_launcher(jobs.cmd)
    utts = spec.data.utterances if utts is None else utts
    with ExitStack() as stack:
        corpus = stack.enter_context(spec.open())
        loaders: list[Callable[[str], object]] = [corpus.features]
        causes = {utt: cause for utt in utts if (cause := _lack(corpus, utt))}
        if lattices is not None:
            loaders.append((decoded := corpus.decoded(lattices, stack)).load)
            lacking = (utt for utt in utts if utt not in decoded.lattices)
            causes |= dict.fromkeys(lacking, f"{lattices.source} has no lattice for it")
        if alignments is not None:
            loaders.append((transcribed := corpus.transcribed(alignments, stack)).load)
            lacking = (utt for utt in utts if utt not in transcribed.alignments)
            causes |= dict.fromkeys(lacking, f"{alignments.source} has no alignment for it")
        for utt in (utt for utt in utts if utt not in causes):
            if len(causes) / len(utts) > max_failed:
                break
            try:
                for load in loaders:
                    load(utt)
                return
            except UtteranceError as error:
                causes[utt] = str(error)
    if causes:
        (first, *others), count = causes, len(causes)
        for utt in others[:FAILURES_SHOWN]:
            log.warning("%s: %s", utt, causes[utt])
        limit = f"which is above the limit of {100 * max_failed:g}% (--max-failed)"
        raise InputError(
            f"{spec.data}: all {count} utterances are unusable. {first}: {causes[first]}"
            if count == len(utts)
            else f"{spec.data}: at least {count} of {len(utts)} utterances are unusable, {limit}. "
            f"{first}: {causes[first]}"
        )


def _lack(corpus: Corpus, utt: str) -> str | None:
    """Say which of the corpus's tables has no entry for an utterance."""
    data, speaker = corpus.data, corpus.data.utt2spk[utt]
    if utt not in data.script("feats.scp").entries:
        return f"{data / 'feats.scp'} has no entry for {utt}"
    if corpus.pipeline.cmvn.norm_means and speaker not in data.script("cmvn.scp").entries:
        return f"{data / 'cmvn.scp'} has no entry for {speaker}"
    if corpus.transforms is not None and not any(k in corpus.transforms for k in (utt, speaker)):
        return f"{corpus.transforms_name} has no transform for {speaker} or {utt}"
    return None
