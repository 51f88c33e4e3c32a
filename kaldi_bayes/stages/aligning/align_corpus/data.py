"""The stretches that aligned well, as a Kaldi data directory."""

import logging
import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count, groupby, pairwise

from kaldi_bayes import io
from kaldi_bayes.alignment.stretches import good_stretches
from kaldi_bayes.experiment.audio_corpus import Recording
from kaldi_bayes.io.audio import wav_of
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned
from kaldi_bayes.stages.aligning.align_corpus.results import Said
from kaldi_bayes.stages.outputs import Outputs, storable
from kaldi_bayes.stopping import uninterrupted
from kaldi_bayes.system import HAS_SH

log = logging.getLogger(__name__)

_FOLDER = "data"
_TABLES = "wav.scp", "segments", "text", "spk2utt", "utt2spk"
_DERIVED = "feats.scp", "cmvn.scp", "utt2dur", "utt2num_frames", "reco2dur", "vad.scp"
# Kaldi reads any other as a command or a part of a file. Windows has neither Kaldi nor `cat`.
_PLAIN_PATH = re.compile(r"[^\s|:\[\]]+" if HAS_SH else ".+")

_Speaker = tuple[str, str]  # as `speaker_of` gives one


@dataclass
class TrainingData:
    """Gathers the utterances, one recording at a time."""

    files: Outputs
    rate: float  # the model's
    longest: float
    _audio: dict[str, str] = field(default_factory=dict)
    _rows: list[tuple[_Speaker, str, float, float, str]] = field(default_factory=list)

    def add(self, key: str, recording: Recording, aligned: Aligned) -> None:
        """Add a recording. If it has channels, each of its speakers gets a mix of their own."""
        apart, name = recording.audio.channels > 1 and len(aligned.speakers) > 1, ""
        for number, said in enumerate(aligned.speakers, 1):
            rows = list(self._utterances(said))
            if rows and (apart or not name):
                name = _unused(_word(key) + f"-{number}" * apart, self._audio.keys())
                self._audio[name] = self._source(name, recording, said)
            self._rows += ((said.person, name, *row) for row in rows)

    def _utterances(self, said: Said) -> Iterator[tuple[float, float, str]]:
        for each in said.turns:
            if each.alignment is None:
                continue
            spelt = {at: guess.words for at, _, guess in each.heard()}
            unfit = {word.word or 0 for word in each.alignment.words} - spelt.keys()
            span = each.turn.start, each.turn.end
            for start, end, words in good_stretches(each.alignment, span, self.longest, unfit):
                yield start, end, " ".join(" ".join(spelt[word.word or 0]) for word in words)

    def _source(self, name: str, recording: Recording, said: Said) -> str:
        """Return a line's end for wav.scp. What Kaldi could not read is copied to what it can."""
        audio, path = recording.audio, str(recording.audio.path.absolute())
        if audio.is_plain_wav and audio.rate == self.rate:
            if audio.command:
                return f"{audio.command} |"
            if _PLAIN_PATH.fullmatch(path):
                return path
        own = [(each.turn.start, each.turn.end) for each in said.turns]
        others = [(t.start, t.end) for t in recording.turns if t.tier != said.turns[0].turn.tier]
        copy = f"{_FOLDER}/wav/{name.replace('%', '%25').replace('/', '%2F')}.wav"
        self.files.write(copy, wav_of(audio, audio.mix(own, others), self.rate))
        path = str(self.files.folder.absolute() / storable(copy))
        return path if _PLAIN_PATH.fullmatch(path) else f"cat {shlex.quote(path)} |"

    @property
    def _copies(self) -> set[str]:
        return {
            name
            for name in self.files.digests
            if name.startswith(f"{_FOLDER}/wav/") and name.endswith(".wav")
        }

    def retire(self, is_stale: bool) -> None:
        """In a run that writes none, move an earlier run's tables aside if they are stale."""
        if is_stale:
            self.files.tidy(f"{_FOLDER}/", _TABLES)
        self.files.written |= {*self._copies, *(f"{_FOLDER}/{name}" for name in _TABLES)}

    def write(self) -> None:
        """Write the tables. Features of an earlier run's utterances are moved out of the way."""
        speakers, rows = _speaker_ids(row[0] for row in self._rows), {}
        for person, name, start, end, text in self._rows:
            key = f"{speakers[person]}-{name}-{round(100 * start):07}-{round(100 * end):07}"
            rows[key] = speakers[person], f"{name} {start:.3f} {end:.3f}", text
        keys = sorted(rows, key=io.to_bytes)
        tables = {
            "wav.scp": sorted(self._audio.items(), key=lambda each: io.to_bytes(each[0])),
            "segments": [(key, rows[key][1]) for key in keys],
            "text": [(key, rows[key][2]) for key in keys],
            "spk2utt": [(s, " ".join(own)) for s, own in groupby(keys, lambda key: rows[key][0])],
            "utt2spk": [(key, rows[key][0]) for key in keys],
        }
        with uninterrupted():
            for name, own in tables.items():
                self.files.write(
                    f"{_FOLDER}/{name}", io.to_bytes("".join(f"{a} {b}\n" for a, b in own))
                )
            if not self.files.changed.isdisjoint(f"{_FOLDER}/{name}" for name in _TABLES[:2]):
                for name in _DERIVED:
                    self.files.remove(f"{_FOLDER}/{name}")
        for name in self._copies - self.files.written:
            self.files.remove(name)
        seconds = sum(end - start for _, _, start, end, _ in self._rows)
        (log.info if rows else log.warning)(
            "%s has the %d stretches that aligned well, which last %.1f minutes.",
            *(self.files.folder / _FOLDER, len(rows), seconds / 60),
        )


def _word(name: str) -> str:
    return "".join(each if each.isprintable() and not each.isspace() else "_" for each in name)


def _unused(name: str, taken: Collection[str]) -> str:
    return next(own for n in count(1) if (own := name + f"_{n}" * (n > 1)) not in taken)


def _speaker_ids(people: Iterable[_Speaker]) -> dict[_Speaker, str]:
    """Name them so that their utterances sort as they do. "a-x" would not, beside "a" and "a-b"."""
    names = {person: _word(person[0]) for person in sorted(set(people))}
    if any(
        b.startswith(a) and "" < b[len(a) :] < "." for a, b in pairwise(sorted({*names.values()}))
    ):
        names = {person: re.sub(r"[!-,-]", "_", name) for person, name in names.items()}
    taken: dict[str, _Speaker] = {}
    for person, name in names.items():
        taken[_unused(name, taken.keys())] = person
    return {person: name for name, person in taken.items()}
