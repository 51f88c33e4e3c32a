"""Matrices, vectors and scalars of floats. The only module that uses kaldiio."""

import io
import struct

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec, Sink, format_numbers
from kaldi_bayes.io.source import Source, check_size, parse_floats, unexpected

_COMPRESSED = (b"CM ", b"CM2", b"CM3")


def _type_token(source: Source, allowed: tuple[bytes, ...], what: str) -> bytes:
    source.need(3)
    if source.peek(3) not in allowed:
        raise unexpected(what, source.peek(3))
    return source.token()


def _check_shape(rows: int, cols: int) -> None:
    if rows < 0 or cols < 0 or (rows == 0) != (cols == 0):
        raise InputError(f"a matrix cannot be {rows} by {cols}. The file is corrupt")
    check_size(4 * rows * cols)


def _read_compressed(source: Source, kind: str) -> Floats:
    """Check a compressed matrix's header and length, then let kaldiio expand its codes."""
    from kaldiio.compression_header import GlobalHeader, PerColHeader

    minimum, spread, rows, cols = struct.unpack("<ffii", source.take(16))
    _check_shape(rows, cols)
    if rows == 0:
        source.accept(bytes(4))  # Kaldi writes a longer header for an empty matrix.
        return np.zeros((0, 0), np.float32)
    header = GlobalHeader(kind, minimum, spread, rows, cols)
    with np.errstate(all="ignore"):
        if kind == "CM":
            quantiles = PerColHeader.read(io.BytesIO(source.take(8 * cols)), header)
            codes = source.array("u1", rows * cols).reshape(cols, rows)
            values = quantiles.char_to_float(codes).T
        else:
            codes = source.array("<u2" if kind == "CM2" else "u1", rows * cols)
            values = header.uint_to_float(codes.reshape(rows, cols))
        return np.ascontiguousarray(values, np.float32)


def read_matrix(source: Source) -> Floats:
    """Read (rows, cols) floats: float64 if stored as binary doubles, or else float32."""
    if not source.binary:
        lines = [row for line in source.bracketed("a matrix").splitlines() if (row := line.split())]
        if len({len(row) for row in lines}) > 1:
            raise InputError("the rows of the matrix differ in length")
        return np.stack([parse_floats(row) for row in lines]) if lines else np.zeros((0, 0), "f4")
    kind = _type_token(source, (b"FM ", b"DM ", *_COMPRESSED), "a matrix")
    if kind.startswith(b"C"):
        if kind.ljust(3) not in _COMPRESSED:
            raise unexpected("a matrix", kind)
        return _read_compressed(source, kind.decode())
    rows, cols = source.integer(), source.integer()
    _check_shape(rows, cols)
    return source.array("<f4" if kind == b"FM" else "<f8", rows * cols).reshape(rows, cols)


def read_vector(source: Source) -> Floats:
    """Read (size,) floats: float64 if stored as binary doubles, or else float32."""
    if not source.binary:
        inside = source.bracketed("a vector").strip()
        if b"\n" in inside:
            raise InputError("expected a vector, but found a matrix")
        return parse_floats(inside.split())
    kind = _type_token(source, (b"FV ", b"DV "), "a vector")
    return source.array("<f4" if kind == b"FV" else "<f8", source.count())


def _write_array(sink: Sink, values: Floats, ndim: int) -> None:
    values = np.asarray(values)
    if values.ndim != ndim:
        raise InputError(f"expected a {ndim}-dimensional array, but got the shape {values.shape}")
    double = values.dtype == np.float64
    values = values.astype("<f8" if double else "<f4", copy=False)
    if not values.size:
        values = values.reshape((0,) * ndim)
    if sink.binary:
        sink.token(("D" if double else "F") + ("M" if ndim == 2 else "V"))
        for size in values.shape:
            sink.integer(size)
        sink.raw(values.tobytes())
    elif ndim == 1:
        sink.raw(f" [ {format_numbers(values)} ]\n".encode())
    else:
        rows = "".join(f"\n  {format_numbers(row)}" for row in values)
        sink.raw(f" [{rows} ]\n".encode())


def write_matrix(sink: Sink, matrix: Floats) -> None:
    """Write float64 as doubles, and anything else as float32."""
    _write_array(sink, matrix, 2)


def write_vector(sink: Sink, vector: Floats) -> None:
    """Write float64 as doubles, and anything else as float32."""
    _write_array(sink, vector, 1)


def _read_float(source: Source) -> float:
    if source.binary:
        return source.real()
    fields = source.line().split()
    if len(fields) != 1:
        raise unexpected("one number", b" ".join(fields))
    return float(parse_floats(fields)[0])


MATRIX: Codec[Floats] = Codec("matrix", read_matrix, write_matrix)
VECTOR: Codec[Floats] = Codec("vector", read_vector, write_vector)
FLOAT: Codec[float] = Codec("float", _read_float, Sink.real)
