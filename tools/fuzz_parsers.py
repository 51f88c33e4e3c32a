#!/usr/bin/env python3
"""Fuzz the parsers in kaldi_bayes.io with atheris (`pip install atheris`).

    tools/fuzz_parsers.py <scratch-dir> -max_total_time=60

A finding is any exception but InputError, any warning, an object that we read but cannot write
and read again, or an input that takes over a second or 1 GB. libFuzzer stops at the first one and
saves it in the scratch directory; give that file in place of the directory to replay it.
An input's first byte chooses the parser. Pipes are forbidden, and scp entries are never opened.
"""

import gzip
import struct
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

with atheris.instrument_imports(include=["kaldi_bayes"]):
    from kaldi_bayes import io as kio
    from kaldi_bayes.errors import InputError
    from kaldi_bayes.io.archives import scan
    from kaldi_bayes.io.container import parse_arrays
    from kaldi_bayes.io.inputs import decoded
    from kaldi_bayes.io.source import Source

from tests.io.helpers import SAMPLES, decode


def fuzz_archive(codec, data):
    values = []
    with suppress(InputError):
        for _, _, value in scan(decoded(Source(BytesIO(data).read)), "input", codec):
            values.append(value)
    for value in values:
        for binary in (True, False):
            decode(codec.encode(value, binary), codec)


def fuzz_text(path, data):
    path.write_bytes(data)
    for read in (kio.read_text_table, kio.read_symbols, kio.read_options, kio.read_int_list):
        with suppress(InputError):
            read(path)


def fuzz_container(data):
    with suppress(InputError):
        parse_arrays(BytesIO(data), "sample", 1)


def targets(scratch):
    """Yield each parser with the valid inputs that the search starts from."""
    for name, sample in SAMPLES.items():
        codec = getattr(kio, name)
        seeds = [b"key " + codec.encode(sample, binary) for binary in (True, False)]
        if codec is kio.MATRIX:
            header = struct.pack("<ffii", 0, 1, 2, 1)
            for kind, size in ((b"CM ", 10), (b"CM2 ", 4), (b"CM3 ", 2)):
                seeds.append(b"key \0B" + kind + header + bytes(range(size)))
            seeds.append(gzip.compress(seeds[0]))
        yield partial(fuzz_archive, codec), seeds
    texts = [b"a 1\r\nb 2\n", "a 1\n".encode("utf-16"), b"--a='b c' --d=e # f\n", b"1:2\n"]
    yield partial(fuzz_text, scratch / "text"), texts
    kio.save_arrays(scratch / "arrays", "sample", 1, {}, {"a": SAMPLES["MATRIX"]})
    yield fuzz_container, [(scratch / "arrays").read_bytes()]


def main():
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    corpus = Path(sys.argv[1])
    kio.forbid_pipes()
    with tempfile.TemporaryDirectory() as scratch:
        parsers, seeds = zip(*targets(Path(scratch)), strict=True)
        if not corpus.is_file():
            corpus.mkdir(parents=True, exist_ok=True)
            for index, inputs in enumerate(seeds):
                for number, data in enumerate(inputs):
                    (corpus / f"seed-{index}-{number}").write_bytes(bytes([index]) + data)

        def run(data):
            if data:
                parsers[data[0] % len(parsers)](data[1:])

        warnings.simplefilter("error")
        folder = corpus.parent if corpus.is_file() else corpus
        limits = ["-timeout=1", "-rss_limit_mb=1024", "-max_len=2048"]
        atheris.Setup([sys.argv[0], *limits, f"-artifact_prefix={folder}/", *sys.argv[1:]], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
