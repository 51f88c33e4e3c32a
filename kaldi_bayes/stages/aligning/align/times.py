"""The times of words and phones, as CTM files and as a TextGrid for each recording."""

import hashlib
import logging
import math
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.alignment.graphs import BestPath
from kaldi_bayes.alignment.timing import (
    LEVELS,
    Alignment,
    Clock,
    Segment,
    limits_of,
    tier_name,
    timed,
    viterbi_edges,
    without_scores,
)
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.evaluation.word_finders import Span
from kaldi_bayes.experiment.archives import AliDir, index_job_archives
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.recordings import Recordings, TimedWord
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.io.textgrids import Interval, check_textgrids, format_textgrid
from kaldi_bayes.jobs import check_failures, replacing, scratch_of
from kaldi_bayes.stages.outputs import keeping_edits

log = logging.getLogger(__name__)

# A Kaldi archive with a matrix for each utterance. Each edge of a phone has a row: the quantiles of
# its frame, and the evidence for the phone that starts there. The name holds the format's version.
POSTERIORS = ".boundaries-v1.JOB"

_FOLDER, _SUFFIX, _TABLE = "textgrids", ".TextGrid", "boundaries.tsv"
RESULTS = *(f"{level}.ctm" for level in LEVELS), _TABLE, f"{_FOLDER}/*{_SUFFIX}"
_COLUMNS = (
    *("utterance", "tier", "label", "start", "end", "score"),
    *("start_low", "start_high", "end_low", "end_high"),
)
_TOUCHING = 0.005  # Segments that overlap by fewer seconds share a tier.
_UNSAFE = re.compile(r"^\.|[%/\\\x00-\x1f\x7f\udc80-\udcff]")
_LONGEST_NAME = 255 - len(_SUFFIX)  # bytes


def file_name(recording: str) -> str:
    """Return a TextGrid's name. What could not stand in one is spelt as in a URL."""
    name = _UNSAFE.sub(lambda match: f"%{io.to_bytes(match[0])[0]:02X}", recording)
    if len(spelt := name.encode()) > _LONGEST_NAME:
        start = spelt[: _LONGEST_NAME - 18].decode(errors="ignore")
        name = f"{start}%~{hashlib.sha256(spelt).hexdigest()[:16]}"
    return name + _SUFFIX


@dataclass(frozen=True)
class Timer:
    """Writes what `--times` and `--boundaries` ask for. Making one checks all that it will need."""

    data: DataDir
    lang: LangDir
    transitions: Transitions
    recordings: Recordings
    formats: str
    posterior: bool

    def __post_init__(self) -> None:
        if self.formats != "ctm":
            check_textgrids()
        for utt in self.data.utterances:
            self.recordings.seconds(utt)
        _ = self.lang.word_finder, self.lang.phone_labels

    def write(self, out: AliDir, max_failed: float) -> None:
        """Time the alignments, one audio file at a time. The files appear when all are done."""
        if self.posterior and not out.existing(POSTERIORS.replace("JOB", "1")):
            raise InputError(
                f"{out} was aligned without --boundaries=posterior. Leave out --stage."
            )
        counts, place = Counter[str](), self.recordings.place
        names = [f"{level}.ctm" for level in LEVELS] * (self.formats != "textgrid")
        names += [_TABLE] * self.posterior
        with ExitStack() as stack:
            enter, scratch = stack.enter_context, scratch_of(out.path)
            enter(keeping_edits(out.path, *RESULTS))
            draft = enter(replacing(out.path, *RESULTS))
            alignments = enter(out.index(scratch).open(io.INT_VECTOR))
            posteriors: Mapping[str, Floats] = {}
            files = {name: enter(io.atomic_write(draft / name)) for name in names}
            if self.posterior:
                index = index_job_archives(out.path, POSTERIORS, io.MATRIX, scratch)
                posteriors = enter(index.open(io.MATRIX))
                files[_TABLE].write(format_table([_COLUMNS]))
            utts = sorted(
                self.data.utterances, key=lambda u: (io.to_bytes(place(u).file), place(u).recording)
            )
            for of_file in (list(some) for _, some in groupby(utts, lambda u: place(u).file)):
                timed = {}
                for utt in filter(alignments.__contains__, of_file):
                    try:
                        timed[utt] = self._timed(utt, alignments[utt], posteriors.get(utt))
                    except UtteranceError as error:
                        log.warning("Cannot time %s: %s", utt, error)
                    counts["done" if utt in timed else "failed"] += 1
                for name, file in files.items():
                    file.write(self._rows(timed) if name == _TABLE else self._ctm(timed, name[:-4]))
                for recording, some in groupby(of_file, lambda u: place(u).recording):
                    if self.formats != "ctm" and not timed.keys().isdisjoint(own := list(some)):
                        text = self._textgrid(recording, own, timed)
                        io.write_file(draft / _FOLDER / file_name(recording), text)
            check_failures(counts, max_failed, "alignments")
        written = names + [f"{_FOLDER}/"] * (self.formats != "ctm")
        log.info("Timed %d utterances: %s in %s.", counts["done"], ", ".join(written), out)

    def _timed(self, utt: str, tids: Ints, posterior: Floats | None) -> Alignment:
        """A word that the lexicon lacks keeps its own spelling."""
        self.transitions.check(tids)
        path, text = BestPath.of_tids(tids, self.transitions), (self.data.text or {}).get(utt, [])
        said = [pair for pair in zip(text, self.lang.word_ids(text), strict=True) if pair[1]]
        for place, span in enumerate(self._spans(path.phones.tolist(), [i for _, i in said])):
            path.words[slice(*span)] = place
        words, frames = [word for word, _ in said], self.recordings.frame_times
        start, seconds = self.recordings.place(utt).start, self.recordings.seconds(utt)
        clock = Clock(frames.step, frames.lag * self.posterior, start).within(len(tids), seconds)
        if posterior is None:
            return timed(
                path, clock.seconds(viterbi_edges(path)), None, words, self.lang.phone_labels
            )
        times = clock.seconds(posterior[:, :-1].astype(np.float64))
        unknown = {at for at, word in enumerate(words) if self.lang.unknown_words([word])}
        return without_scores(
            timed(path, times, posterior[:, -1], words, self.lang.phone_labels), unknown
        )

    def _spans(self, phones: list[int], words: list[int]) -> list[Span]:
        with suppress(UtteranceError):
            # A finder allows for a decoder's path, which may stop short. An alignment does not.
            spans = self.lang.word_finder.spans(phones, words)
            rest = set(phones[spans[-1][1] if spans else 0 :])
            if all(first < stop for first, stop in spans) and rest <= set(self.lang.silence_phones):
                return spans
        raise UtteranceError(
            f"its phones are not those of its words in {self.data / 'text'}, by "
            f"{self.lang.word_finder_file}"
        )

    def _ctm(self, timed: Mapping[str, Alignment], level: str) -> bytes:
        def word(each: Segment) -> TimedWord:
            return each.label, (each.start, each.end), (each.score or 0) if self.posterior else None

        return self.recordings.ctm({utt: map(word, getattr(timed[utt], level)) for utt in timed})

    def _rows(self, timed: Mapping[str, Alignment]) -> bytes:
        return format_table(
            [utt, level, s.label, s.start, s.end, s.score, *limits_of(s)]
            for utt, alignment in timed.items()
            for level in LEVELS
            for s in getattr(alignment, level)
        )

    def _textgrid(self, recording: str, utts: list[str], timed: Mapping[str, Alignment]) -> bytes:
        """Each speaker has their own tiers, and more if their own segments overlap.

        The tiers follow from the data directory alone, and not from what could be aligned.
        """
        places, speakers = {utt: self.recordings.place(utt) for utt in utts}, self.data.utt2spk
        count = len({speakers[utt] for utt in utts})
        tiers: dict[str, list[Interval]] = {}
        busy_until: dict[tuple[str, int], float] = {}
        ends = [timed[utt].phones[-1].end for utt in utts if utt in timed]
        for utt in sorted(utts, key=lambda utt: (speakers[utt], places[utt].start)):
            speaker, layer, (*_, start, end) = speakers[utt], 1, places[utt]
            while busy_until.get((speaker, layer), 0.0) > start + _TOUCHING:
                layer += 1
            busy_until[speaker, layer] = math.inf if end is None else end
            ends.append(end or start)
            for level in LEVELS:
                name = tier_name(speaker, level, count) + f" {layer}" * (layer > 1)
                own = getattr(timed[utt], level) if utt in timed else ()
                tiers.setdefault(name, []).extend((s.start, s.end, s.label) for s in own)
        return format_textgrid(tiers, self.recordings.duration(recording) or max(ends))
