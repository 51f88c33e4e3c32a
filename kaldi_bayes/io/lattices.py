"""The codec for lattices. It reads every form, and writes the compact one."""

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.binary_lattices import MAGIC, read_binary, write_binary
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.objects import Lattice
from kaldi_bayes.io.source import Source
from kaldi_bayes.io.state_lattices import join_chains
from kaldi_bayes.io.text_lattices import read_text, write_text


def _check(lattice: Lattice) -> None:
    if lattice.word.min(initial=0) < 0 or lattice.tids.min(initial=0) < 0:
        raise InputError("the lattice has a negative word or transition-id")
    if (np.diff(lattice.src) < 0).any():
        raise InputError("the lattice's rows are not sorted by state")
    if (np.diff(lattice.src[lattice.dst < 0]) == 0).any():
        raise InputError("a state of the lattice has two final weights")


def _read(source: Source) -> Lattice:
    binary = source.binary or source.peek(1) == MAGIC[:1]
    lattice, compact = read_binary(source) if binary else read_text(source)
    _check(lattice)
    return lattice if compact else join_chains(lattice)


def _write(sink: Sink, lattice: Lattice) -> None:
    _check(lattice)
    (write_binary if sink.binary else write_text)(sink, lattice)


LATTICE: Codec[Lattice] = Codec("lattice", _read, _write, marked=False)
