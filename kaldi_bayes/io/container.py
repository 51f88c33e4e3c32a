"""Our own files: named arrays in an uncompressed `.npz`, under a JSON header."""

import io
import json
import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.inputs import open_file
from kaldi_bayes.io.outputs import atomic_write
from kaldi_bayes.io.source import located

Arrays = dict[str, NDArray[Any]]

_HEADER = "header.json"
_FORMAT = "kaldi-bayes"
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
# Matched, not evaluated, and only for plain numbers and strings in C order.
_NPY_HEADER = re.compile(
    rb"\{'descr': '([<>|][biufcSU][1-9][0-9]{0,5})', 'fortran_order': False, "
    rb"'shape': \(([0-9, ]*)\), \}\s*"
)
_UNIX = 3


def save_arrays(
    path: str | Path,
    kind: str,
    version: int,
    meta: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Write `arrays` and JSON-ready `meta` atomically. The same values give the same bytes."""
    header = {"format": _FORMAT, "kind": kind, "version": version, "meta": dict(meta)}
    text = json.dumps(header, sort_keys=True, indent=1, default=lambda value: value.tolist())
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_HEADER), text)
        for name in sorted(arrays):
            buffer = io.BytesIO()
            np.save(buffer, np.asarray(arrays[name], order="C"), allow_pickle=False)
            archive.writestr(_member(f"{name}.npy"), buffer.getbuffer())


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # Dated 1980, whatever the time.
    member.create_system, member.external_attr = _UNIX, 0o644 << 16
    return member


def _parse_array(name: str, data: bytes) -> NDArray[Any]:
    start = 10 + int.from_bytes(data[8:10], "little")
    match = _NPY_HEADER.fullmatch(data[10:start])
    if not data.startswith(_NPY_MAGIC) or not match:
        raise InputError(f"{name} is not a plain array")
    dtype = np.dtype(match[1].decode())
    shape = tuple(int(size) for size in match[2].replace(b",", b" ").split())
    if math.prod(shape) * dtype.itemsize != len(data) - start:
        raise InputError(f"{name} claims the shape {shape}, but has {len(data) - start} bytes")
    return np.frombuffer(data, dtype, offset=start).reshape(shape).copy()


def _check_header(header: Any, kind: str, newest_version: int) -> tuple[int, dict[str, Any]]:
    version, meta = header["version"], header["meta"]
    if header["format"] != _FORMAT or type(version) is not int or not isinstance(meta, dict):
        raise ValueError("its header is invalid")
    if header["kind"] != kind:
        raise InputError(f"expected a file of kind {kind!r}, but this is {header['kind']!r}")
    if version > newest_version:
        raise InputError(
            f"this {kind} file has format version {version}, and the newest known here is "
            f"{newest_version}. Upgrade kaldi-bayes"
        )
    return version, meta


def parse_arrays(
    file: IO[bytes], kind: str, newest_version: int
) -> tuple[int, dict[str, Any], Arrays]:
    """Do what `load_arrays` does, on an open file."""
    try:
        size = file.seek(0, io.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in members):
                raise ValueError("it is compressed")
            if sum(max(member.file_size, member.compress_size) for member in members) > size:
                raise ValueError("it claims more bytes than it has")
            version, meta = _check_header(json.loads(archive.read(_HEADER)), kind, newest_version)
            names = [member.filename for member in members if member.filename != _HEADER]
            arrays = {n.removesuffix(".npy"): _parse_array(n, archive.read(n)) for n in names}
            return version, meta, arrays
    except (
        zipfile.BadZipFile,
        EOFError,
        KeyError,
        OSError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"this is corrupt, or not a kaldi-bayes {kind} file ({error})") from None


def load_arrays(
    path: str | Path, kind: str, newest_version: int
) -> tuple[int, dict[str, Any], Arrays]:
    """Return the version, meta and arrays that `save_arrays` wrote. Nothing is unpickled."""
    with located(path), open_file(path) as file:
        return parse_arrays(file, kind, newest_version)


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Put the arrays in a folder of the file."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `prefixed`, and leave out the other folders."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def shaped_like(model: Mapping[str, NDArray[Any]], arrays: Arrays) -> Arrays:
    """Return the arrays that `model` names, or raise an error if one's shape differs."""
    for name, array in model.items():
        if arrays[name].shape != array.shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {array.shape}")
    return {name: arrays[name] for name in model}
