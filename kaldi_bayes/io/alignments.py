"""Alignments, word sequences and posteriors."""

import re
from itertools import pairwise

import numpy as np

from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.objects import Posterior
from kaldi_bayes.io.source import INT_CELL, Source, check_size, parse_floats, parse_ints, unexpected
from kaldi_bayes.ragged import offsets_of

_FRAME = re.compile(rb"\[([^][]*)\]")


def _read_ints(source: Source) -> Ints:
    if source.binary:
        return source.integers(source.count())
    return parse_ints(source.line().split())


def _write_ints(sink: Sink, values: Ints) -> None:
    values = np.asarray(values)
    if values.ndim != 1 or (values.astype(np.int32) != values).any():
        raise InputError("expected a vector of 32-bit integers")
    if sink.binary:
        sink.integer(len(values))
    sink.integers(values.astype(np.int32))


def _read_text_posterior(line: bytes) -> Posterior:
    if stray := _FRAME.sub(b"", line).strip():
        raise unexpected("a posterior", stray)
    frames = [frame.split() for frame in _FRAME.findall(line)]
    if any(len(frame) % 2 for frame in frames):
        raise InputError("a frame of the posterior has an id without a weight")
    fields = [field for frame in frames for field in frame]
    offsets = offsets_of([len(frame) // 2 for frame in frames])
    return Posterior(offsets, parse_ints(fields[::2]), parse_floats(fields[1::2]))


def _read_posterior(source: Source) -> Posterior:
    if not source.binary:
        return _read_text_posterior(source.line())
    frames = source.count()
    check_size(5 * frames)
    lengths, data = [], bytearray()
    for _ in range(frames):
        lengths.append(source.count())
        data += source.take(10 * lengths[-1])
    cells = np.frombuffer(data, INT_CELL)
    if (cells["size"] != 4).any():
        raise unexpected("a posterior's ids and weights", data)
    values = cells["value"]
    return Posterior(offsets_of(lengths), values[::2].copy(), values[1::2].copy().view("<f4"))


def _write_posterior(sink: Sink, posterior: Posterior) -> None:
    offsets, weights = posterior.offsets, posterior.weights.astype("<f4")
    if sink.binary:
        pairs = np.column_stack([posterior.ids.astype("<i4"), weights.view("<i4")]).ravel()
        sink.integer(len(offsets) - 1)
        sink.integers(np.insert(pairs, 2 * offsets[:-1], np.diff(offsets)))
        return
    entries = [f"{i} {w}" for i, w in zip(posterior.ids, weights.astype(str), strict=True)]
    for begin, end in pairwise(offsets):
        sink.token("[", *entries[begin:end], "]")


INT_VECTOR: Codec[Ints] = Codec("integer vector", _read_ints, _write_ints)
POSTERIOR: Codec[Posterior] = Codec("posterior", _read_posterior, _write_posterior)
