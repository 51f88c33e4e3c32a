"""The times of words and phones, as CTM files and as a TextGrid for each recording."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.evaluation.word_finders import WordBoundaries
from kaldi_bayes.evaluation.word_times import split_phones
from kaldi_bayes.experiment.ali_dir import AliDir
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.recordings import Recordings, TimedWord
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.textgrids import Interval, check_textgrids, format_textgrid
from kaldi_bayes.jobs import check_failures, replacing, scratch_of

log = logging.getLogger(__name__)

_LEVELS = "words", "phones"
_FOLDER, _SUFFIX = "textgrids", ".TextGrid"
RESULTS = *(f"{level}.ctm" for level in _LEVELS), f"{_FOLDER}/*{_SUFFIX}"
_POSITIONS = {"begin": "_B", "internal": "_I", "end": "_E", "singleton": "_S"}
_UNSAFE = re.compile(r"^\.|[%/\\\x00-\x1f\x7f\udc80-\udcff]")
_LONGEST_NAME = 255 - len(_SUFFIX)  # bytes

Timed = Mapping[str, Sequence[TimedWord]]  # One utterance's words and its phones, by level.


def file_name(recording: str) -> str:
    """Return a TextGrid's name. What could not stand in one is spelt as in a URL."""
    name = _UNSAFE.sub(lambda match: f"%{io.to_bytes(match[0])[0]:02X}", recording)
    if len(spelt := name.encode()) > _LONGEST_NAME:
        start = spelt[: _LONGEST_NAME - 18].decode(errors="ignore")
        name = f"{start}%~{hashlib.sha256(spelt).hexdigest()[:16]}"
    return name + _SUFFIX


@dataclass(frozen=True)
class Timer:
    """Writes the `formats` that `--times` names. Making one checks all that it will need."""

    data: DataDir
    lang: LangDir
    transitions: Transitions
    recordings: Recordings
    formats: str

    def __post_init__(self) -> None:
        if self.formats != "ctm":
            check_textgrids()
        for utt in self.data.utterances:
            self.recordings.duration(self.recordings.place(utt).recording)
        _ = self._phone_names

    @cached_property
    def _phone_names(self) -> dict[int, str]:
        """Each phone's name, without the mark of its place in the word."""
        finder, names = self.lang.word_finder, io.read_symbols(self.lang / "phones.txt")
        kinds = finder.kinds if isinstance(finder, WordBoundaries) else {}
        marks = {phone: _POSITIONS.get(kind, "") for phone, kind in kinds.items()}
        return {phone: name.removesuffix(marks.get(phone, "")) for phone, name in names.items()}

    def write(self, out: AliDir, max_failed: float) -> None:
        """Time the alignments, one audio file at a time. The files appear when all are done."""
        counts, ctms, place = Counter[str](), {}, self.recordings.place
        with ExitStack() as stack:
            draft = stack.enter_context(replacing(out.path, *RESULTS))
            alignments = stack.enter_context(out.index(scratch_of(out.path)).open(io.INT_VECTOR))
            if self.formats != "textgrid":
                paths = {level: draft / f"{level}.ctm" for level in _LEVELS}
                ctms = {
                    level: stack.enter_context(io.atomic_write(paths[level])) for level in paths
                }
            utts = [utt for utt in self.data.utterances if utt in alignments]
            utts.sort(key=lambda utt: (io.to_bytes(place(utt).file), place(utt).recording))
            for _, of_file in groupby(utts, lambda utt: place(utt).file):
                timed = {}
                for utt in of_file:
                    try:
                        timed[utt] = self._timed(utt, alignments[utt])
                    except UtteranceError as error:
                        log.warning("Cannot time %s: %s", utt, error)
                    counts["done" if utt in timed else "failed"] += 1
                for level, file in ctms.items():
                    file.write(self.recordings.ctm({utt: timed[utt][level] for utt in timed}))
                if self.formats != "ctm":
                    for recording, own in groupby(timed, lambda utt: place(utt).recording):
                        text = self._textgrid(recording, {utt: timed[utt] for utt in own})
                        io.write_file(draft / _FOLDER / file_name(recording), text)
            check_failures(counts, max_failed, "alignments")
        written = [f"{level}.ctm" for level in ctms] + [f"{_FOLDER}/"] * (self.formats != "ctm")
        log.info("Timed %d utterances: %s in %s.", counts["done"], ", ".join(written), out)

    def _timed(self, utt: str, alignment: Ints) -> Timed:
        """A word that the lexicon lacks keeps its own spelling."""
        self.transitions.check(alignment)
        phones, frames = (each.tolist() for each in split_phones(self.transitions, alignment))
        text = (self.data.text or {}).get(utt, [])
        said = [pair for pair in zip(text, self.lang.word_ids(text), strict=True) if pair[1]]
        try:
            # A finder allows for a decoder's path, which may stop short. An alignment does not.
            spans = self.lang.word_finder.spans(phones, [index for _, index in said])
            rest = set(phones[spans[-1][1] if spans else 0 :])
            fits = all(first < stop for first, stop in spans) and rest <= set(
                self.lang.silence_phones
            )
        except UtteranceError:
            fits = False
        if not fits:
            raise UtteranceError(
                f"its phones are not those of its words in {self.data / 'text'}, by "
                f"{self.lang.word_finder_file}"
            )
        pairs = zip(said, spans, strict=True)
        names = map(self._phone_names.__getitem__, phones)
        return {
            "words": [(word, (frames[a], frames[b]), None) for (word, _), (a, b) in pairs],
            "phones": [
                (name, span, None) for name, span in zip(names, pairwise(frames), strict=True)
            ],
        }

    def _textgrid(self, recording: str, timed: Mapping[str, Timed]) -> bytes:
        """Each speaker has their own tiers, and more if their own segments overlap."""
        places = {utt: self.recordings.place(utt) for utt in timed}
        speakers = {utt: self.data.utt2spk[utt] for utt in timed}
        several = len(set(speakers.values())) > 1
        tiers: dict[str, list[Interval]] = {}
        busy_until: dict[tuple[str, int], float] = {}
        for utt in sorted(timed, key=lambda utt: (speakers[utt], places[utt].start)):
            intervals = {level: self._intervals(utt, timed[utt][level]) for level in _LEVELS}
            speaker, layer = speakers[utt], 1
            while busy_until.get((speaker, layer), 0.0) > intervals["phones"][0][0]:
                layer += 1
            busy_until[speaker, layer] = intervals["phones"][-1][1]
            for level in _LEVELS:
                name = f"{speaker} - " * several + level + f" {layer}" * (layer > 1)
                tiers.setdefault(name, []).extend(intervals[level])
        ends = [*busy_until.values(), *(each.end or 0.0 for each in places.values())]
        return format_textgrid(tiers, max(self.recordings.duration(recording) or 0.0, *ends))

    def _intervals(self, utt: str, labels: Sequence[TimedWord]) -> list[Interval]:
        place, shift = self.recordings.place(utt), self.recordings.frame_shift

        def seconds(frame: int) -> float:
            time = place.start + frame * shift
            # Without --snip-edges, the last frame can reach just past the end of the segment.
            return round(
                place.end if place.end and 0 < time - place.end < shift * 0.99 else time, 6
            )

        return [(seconds(first), seconds(stop), label) for label, (first, stop), _ in labels]
