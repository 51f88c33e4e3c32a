"""A Kaldi data directory."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError, command, some_of
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.io import only_fields
from kaldi_bayes.io.features import FeaturePipeline
from kaldi_bayes.io.matrices import MATRIX
from kaldi_bayes.io.pipes import ForbiddenError
from kaldi_bayes.io.scripts import Script, files_named
from kaldi_bayes.io.source import located
from kaldi_bayes.io.text import read_text_table

log = logging.getLogger(__name__)

_COMPARED = 5  # Utterances that tell what dimension the features usually have.
_MAKERS = {"feats.scp": "steps/make_mfcc.sh", "cmvn.scp": "steps/compute_cmvn_stats.sh"}


def _read_segment_starts(path: Path) -> dict[str, tuple[str, float]]:
    starts = {}
    for utt, fields in read_text_table(path).items():
        try:
            start = float(fields[1]) if len(fields) in (3, 4) else math.nan
        except ValueError:
            start = math.nan
        if not math.isfinite(start):
            raise InputError(f"{path}, key {utt}: expected a recording, a start and an end time")
        starts[utt] = fields[0], start
    return starts


class DataDir(Directory):
    """The utterances, speakers, transcripts and features of `data/<set>`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_exists()
        if not self.existing("text", "utt2spk"):
            raise InputError(f"{self} is not a data directory: it has neither text nor utt2spk")
        self._scripts: dict[str, Script[Floats]] = {}

    @cached_property
    def utt2spk(self) -> dict[str, str]:
        """Each utterance's speaker."""
        path = self / "utt2spk"
        if not (table := only_fields(read_text_table(path), path, "speaker")):
            raise InputError(f"{path}: there are no utterances")
        return table

    @cached_property
    def utterances(self) -> list[str]:
        """The utterances, in the order of `utt2spk`."""
        return list(self.utt2spk)

    @property
    def has_text(self) -> bool:
        """Whether there are transcripts."""
        return (self / "text").exists()

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        names = ("utt2spk", "spk2utt", "segments", "feats.scp", "cmvn.scp")
        return self.existing(*names) + self.archives()

    @cached_property
    def text(self) -> dict[str, list[str]] | None:
        """Each utterance's words, or None without a `text` file."""
        path = self / "text"
        return read_text_table(path) if path.exists() or path.is_symlink() else None

    @cached_property
    def spk2utt(self) -> dict[str, list[str]]:
        """Each speaker's utterances: by recording and time if there are `segments`."""
        return {spk: self.in_order(utts) for spk, utts in self._listed_speakers().items()}

    def groups(self, path: Path | None) -> dict[str, list[str]]:
        """Return the utterances of each group in a table of speakers, and of each other speaker.

        They go by recording and time if there are `segments`, and else speaker by speaker.
        """
        if path is None:
            return self.spk2utt
        table, grouped = only_fields(read_text_table(path), path, "group"), dict[str, list[str]]()
        for speaker, group in table.items():
            if group in self.spk2utt and group not in table:
                raise InputError(
                    f"{path}, key {speaker}: the group {group} has the name of a speaker who "
                    "is not in it"
                )
            if speaker in self.spk2utt:
                grouped.setdefault(group, []).extend(self.spk2utt[speaker])
        if not grouped:
            raise InputError(f"{path} lists no speaker of {self}")
        grouped = {name: self.in_order(utts) for name, utts in grouped.items()}
        return grouped | {spk: utts for spk, utts in self.spk2utt.items() if spk not in table}

    def in_order(self, utts: list[str]) -> list[str]:
        """Return utterances by recording and time or, without `segments`, as they are."""
        return sorted(utts, key=self._starts.__getitem__) if self._starts else utts

    @cached_property
    def _starts(self) -> dict[str, tuple[str, float]]:
        if not (path := self / "segments").exists():
            return {}
        starts = _read_segment_starts(path)
        if missing := self.utt2spk.keys() - starts.keys():
            raise InputError(f"{path} has no entry for {min(missing)}. {self._repair}")
        return starts

    def _listed_speakers(self) -> dict[str, list[str]]:
        implied: dict[str, list[str]] = {}
        for utt, spk in self.utt2spk.items():
            implied.setdefault(spk, []).append(utt)
        if not (path := self / "spk2utt").exists():
            return implied
        listed = read_text_table(path)
        for spk in listed | implied:
            if spk not in implied or sorted(listed.get(spk, [])) != sorted(implied[spk]):
                raise InputError(f"{path}, key {spk}: this disagrees with utt2spk. {self._repair}")
        return listed

    def features(self, utt: str, pipeline: FeaturePipeline) -> Floats:
        """Return an utterance's (frames, dim) float32 features for a model, before any fMLLR."""
        if utt not in self.utt2spk:
            raise UtteranceError(f"{self / 'utt2spk'} has no entry for {utt}")
        raw = self.raw_features(utt)
        stats = self.cmvn_stats(self.utt2spk[utt]) if pipeline.cmvn.norm_means else None
        with self.blaming(utt):
            return pipeline.apply(raw, stats)

    @contextmanager
    def blaming(self, utt: str) -> Iterator[None]:
        """Name an utterance in an error about its features.

        Features that fit nothing end the run, unless it is only this utterance's that differ.
        """
        with located(self / "feats.scp", utt):
            try:
                yield
            except InputError as error:
                if isinstance(error, UtteranceError):
                    raise
                self._check_like_others(utt)
                raise

    def _check_like_others(self, utt: str) -> None:
        dim, others = self.raw_features(utt).shape[1], Counter[int]()
        for other in self.utterances[:: max(1, len(self.utterances) // _COMPARED)]:
            with suppress(UtteranceError):
                others[self.raw_features(other).shape[1]] += other != utt
        for usual, count in others.most_common(1):
            if usual != dim and count:
                raise UtteranceError(
                    f"its features have {dim} dimensions, where other utterances' have {usual}"
                )

    def raw_features(self, utt: str) -> Floats:
        """Return an utterance's (frames, dim) features as `feats.scp` gives them."""
        return self._load("feats.scp", utt)

    @cached_property
    def known_lengths(self) -> dict[str, int]:
        """The number of frames of each utterance, where that needs no command to be run."""
        listed = read_text_table(*found) if (found := self.existing("utt2num_frames")) else {}
        entries, lengths = self.script("feats.scp").entries, {}
        for utt in self.utterances:
            with suppress(InputError, ValueError, KeyError, IndexError):  # Its own stage says why.
                if utt in listed:
                    lengths[utt] = int(listed[utt][0])
                elif not entries[utt].rstrip().endswith("|"):
                    lengths[utt] = len(self.raw_features(utt))
        return lengths

    def cmvn_stats(self, spk: str) -> Floats:
        """Return a speaker's (2, dim + 1) sums and count, over sums of squares."""
        stats = self._load("cmvn.scp", spk)
        if not (stats.size and np.isfinite(stats).all() and stats[0, -1] >= 1):
            raise UtteranceError(
                f"{self / 'cmvn.scp'}, key {spk}: the CMVN statistics at "
                f"{self.script('cmvn.scp').entries[spk]} are empty or not finite"
            )
        return stats

    def archives(self) -> list[Path]:
        """Return the files that `feats.scp` and `cmvn.scp` point into."""
        scripts = (self / name for name in ("feats.scp", "cmvn.scp"))
        return sorted({file for path in scripts if path.exists() for file in files_named(path)})

    def script(self, name: str) -> Script[Floats]:
        """Return `feats.scp` or `cmvn.scp`."""
        if name not in self._scripts:
            if not (self / name).exists():
                raise InputError(f"{self / name}: no such file. Run {command(_MAKERS[name], self)}")
            self._scripts[name] = Script(self / name, MATRIX)
        return self._scripts[name]

    def listed(self, keys: Collection[str], what: str) -> list[str]:
        """Return the keys that `utt2spk` lists, and warn of the others, which no stage reads."""
        if strangers := [key for key in keys if key not in self.utt2spk]:
            log.warning(
                "Leaving out %d %s that %s does not list: %s",
                *(len(strangers), what, self / "utt2spk", some_of(strangers)),
            )
        return [key for key in keys if key in self.utt2spk]

    @property
    def _repair(self) -> str:
        return f"Run {command('utils/fix_data_dir.sh', self)}"

    def _load(self, name: str, key: str) -> Floats:
        script = self.script(name)
        if key not in script.entries:
            raise UtteranceError(f"{script.name} has no entry for {key}")
        try:
            return script.load(key)
        except InputError as error:
            # A damaged archive is no one utterance's fault, and ends the run.
            if isinstance(error, ForbiddenError) or not script.has_own_source(key):
                raise
            raise UtteranceError(str(error)) from None
