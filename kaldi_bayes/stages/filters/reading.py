"""What the filters share: features by utterance, groups of utterances, and the counts."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.transform_dir import check_transform
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import check_features
from kaldi_bayes.jobs import Job, check_failures
from kaldi_bayes.jobs.worker import summary
from kaldi_bayes.settings.filters import FmllrOptions

log = logging.getLogger(__name__)

T = TypeVar("T")
Group = Iterator[tuple[str, Floats | None]]  # Utterances, with their features if they have any.
Given = tuple[Floats, Floats | None]  # An utterance's features, and any given fMLLR transform.


@contextmanager
def counting(max_failed: float, what: str = "utterances") -> Iterator[tuple[Job, ExitStack]]:
    """Yield the counts, and a stack for the files. Outputs appear only if few enough failed."""
    job = Job(1, 1)
    with ExitStack() as files:
        yield job, files
        job.log_tallies()
        check_failures(job.counts, max_failed, what)
    log.info("%s", summary(job.counts))


def read_groups(spk2utt: str | None) -> dict[str, list[str]] | None:
    """Read the table that `--spk2utt` names, if it names one."""
    return None if spk2utt is None else io.read_word_table(spk2utt)


def open_table(
    wspecifier: str, codec: io.Codec[T], keys: Iterable[str] | None, files: ExitStack
) -> Callable[[str, T], None]:
    """Return a function that writes a record.

    If the `keys` to come are known and out of order, the records wait, and go out in key order.
    """
    if keys is not None and any(a > b for a, b in pairwise(map(io.to_bytes, keys))):
        return files.enter_context(io.sorted_archive(wspecifier, codec))
    return files.enter_context(io.TableWriter(wspecifier, codec)).write


def read_speakers(utt2spk: str | None) -> dict[str, str] | None:
    """Read the table that `--utt2spk` names, if it names one."""
    if utt2spk is None:
        return None
    return io.only_fields(io.read_word_table(utt2spk), utt2spk, "speaker")


class Features:
    """A table of features with any given transforms. Each utterance may be read once."""

    def __init__(
        self, rspecifier: str, model: AcousticModel, options: FmllrOptions, files: ExitStack
    ) -> None:
        if options.utt2spk is not None and options.fmllr is None:
            raise InputError("--utt2spk says whose --fmllr transform to take, and there is none.")
        self._name, self._model, self._options, self._files = rspecifier, model, options, files
        self._speakers = read_speakers(options.utt2spk)
        self._transforms = None
        if options.fmllr is not None:
            table = io.RandomAccessTable(options.fmllr, io.MATRIX, once=self._speakers is None)
            self._transforms = files.enter_context(table)

    @cached_property
    def _table(self) -> io.RandomAccessTable[Floats]:
        return self._files.enter_context(io.RandomAccessTable(self._name, io.MATRIX, once=True))

    def get(self, utt: str) -> Floats | None:
        """Return an utterance's features unchecked, if the table has them."""
        return self._table.get(utt)

    def groups(self, spk2utt: Mapping[str, list[str]] | None) -> Iterator[tuple[str, Group]]:
        """Yield each line of `spk2utt` or, without it, each utterance in the table's order."""
        if spk2utt is None:
            for utt, features in io.read_table(self._name, io.MATRIX):
                yield utt, iter([(utt, features)])
            return
        for speaker, utts in spk2utt.items():
            yield speaker, ((utt, self.get(utt)) for utt in utts)

    def checked(self, utt: str, features: Floats | None) -> Given:
        """Return the features with their transform, or raise UtteranceError."""
        if features is None:
            raise UtteranceError(f"{self._name} has no entry for {utt}")
        try:
            check_features(features, self._model)
        except InputError as error:
            raise type(error)(f"{self._name}, key {utt}: {error}") from None
        if self._transforms is None:
            return features, None
        if self._speakers is not None and utt not in self._speakers:
            raise UtteranceError(f"{self._options.utt2spk} has no entry for {utt}")
        key = utt if self._speakers is None else self._speakers[utt]
        matrix = self._transforms[key]
        check_transform(matrix, features.shape[1], f"{self._options.fmllr}, key {key}")
        return features, matrix
