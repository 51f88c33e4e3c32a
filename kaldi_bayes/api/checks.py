"""Turn a caller's arguments into arrays that the kernels can trust.

They are always copies, so nothing that the caller changes later, or in another thread, reaches us.
"""

import errno
import numbers
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike, DTypeLike, NDArray

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.transform_dir import check_transform
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.lists import utterance_of_list
from kaldi_bayes.inference.streams import Utterance, check_features

Shape = tuple[int | str, ...]  # A name stands for any size.

_LARGEST = 1e30  # Sums and products of a few such numbers are still finite.
_LARGEST_IN_TRANSFORM = 1e8


def _array(value: ArrayLike, name: str, shape: Shape, kinds: str, what: str) -> NDArray[Any]:
    wanted = f"{name} must be ({', '.join(map(str, shape))}{',' * (len(shape) == 1)}) {what}"
    if np.ma.is_masked(value):
        raise InputError(f"{wanted}, but some of its values are masked")
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise InputError(f"{wanted}, but its rows differ in length") from None
    sizes = zip(shape, array.shape, strict=False)
    fits = array.ndim == len(shape) and all(isinstance(a, str) or a == b for a, b in sizes)
    if not fits or (array.size and array.dtype.kind not in kinds):
        raise InputError(f"{wanted}, not {array.shape} {array.dtype}")
    return array


def floats(
    value: ArrayLike, name: str, shape: Shape, dtype: DTypeLike = np.float64, finite: bool = True
) -> Floats:
    """Return an array of this shape, or raise InputError."""
    with np.errstate(over="ignore"):
        array: Floats = _array(value, name, shape, "fiu", "numbers").astype(dtype, copy=False)
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array


def ints(
    value: ArrayLike,
    name: str,
    shape: Shape,
    stop: int = 2**31,
    start: int = 0,
    dtype: DTypeLike = np.int64,
) -> Ints:
    """Return an array of this shape, with values in `range(start, stop)`, or raise InputError."""
    array = _array(value, name, shape, "iu", "integers")
    if array.size and not start <= array.min() <= array.max() < stop:
        wrong = array.min() if array.min() < start else array.max()
        raise InputError(f"{name} must lie from {start} to {stop - 1}, but it holds {wrong}")
    return array.astype(dtype, copy=False)


def number(value: object, name: str, least: float = -_LARGEST, most: float = _LARGEST) -> float:
    """Return a real number that lies within the limits, or raise InputError."""
    if not (isinstance(value, numbers.Real) and least <= value <= most):  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def whole_number(value: object, name: str, least: int, most: float = np.inf) -> int:
    """Return an integer that lies within the limits, or raise InputError."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def path_of(value: object, name: str) -> Path:
    """Return a string or a path-like object as a path, or raise InputError."""
    if not isinstance(value, str | os.PathLike) or not (text := os.fsdecode(value)):
        raise InputError(f"{name} must be a path, not {value!r:.80}")
    try:
        os.stat(text)
    except ValueError as error:
        raise InputError(f"{name} cannot be {value!r:.80}: {error}") from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP) and not text.rstrip().endswith("|"):
            raise InputError(f"{name} cannot be {value!r:.80}: {error.strerror}") from None
    return Path(text)


def transform_for(model: AcousticModel, transform: ArrayLike | None) -> Floats | None:
    """Return a caller's (dim, dim + 1) fMLLR matrix, if there is one."""
    if transform is None:
        return None
    matrix = floats(transform, "transform", ("dim", "dim + 1"), np.float32, finite=False)
    check_transform(matrix, model.gaussians.dim, "transform")
    if np.abs(matrix).max() > _LARGEST_IN_TRANSFORM:
        raise UtteranceError("transform is too large to be an fMLLR matrix")
    return matrix


def listed_utterance(
    model: AcousticModel,
    features: ArrayLike,
    alignments: ArrayLike,
    graph_costs: ArrayLike,
    acoustic_costs: ArrayLike,
    transform: Floats | None,
) -> Utterance:
    """Return an utterance with a caller's N-best list. A fault of the list is an UtteranceError."""
    frames = features_for(model, features)
    try:
        tids = ints(alignments, "alignments", ("n", "frames"), dtype=np.int32)
        costs = [
            floats(values, name, tids.shape[:1])
            for name, values in (("graph_costs", graph_costs), ("acoustic_costs", acoustic_costs))
        ]
        for extreme in (each.flat[np.abs(each).argmax()] for each in costs if each.size):
            number(extreme, "a cost")
    except InputError as error:
        raise UtteranceError(str(error)) from None
    return utterance_of_list(frames, tids, costs[0], costs[1], transform)


def features_for(model: AcousticModel, features: ArrayLike) -> Floats:
    """Return (frames, dim) float32 features that the model can score."""
    array = floats(features, "features", ("frames", "dim"), np.float32, finite=False)
    check_features(array, model)
    return array


def instance(value: object, kind: type, name: str, source: str) -> None:
    """Raise InputError unless `value` is of this public class."""
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a kaldi_bayes.{kind.__name__}, as {source} gives, "
            f"not a {type(value).__name__}"
        )


def made_by(inner: object, kind: type, public: str, maker: str) -> None:
    """Raise InputError if a caller has called the constructor of a class that a function makes."""
    if not isinstance(inner, kind):
        raise InputError(f"To get a {public}, call {maker}.")


@contextmanager
def one_utterance() -> Iterator[None]:
    """Raise what the commands count as a failed utterance as an UtteranceError."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise UtteranceError(f"no transform can be estimated: {error}") from None


class Turn:
    """A lock for an object that may be pickled or copied. The copy has a lock of its own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Turn, ()


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that cannot be changed, of an array from which other tables are derived."""
    if array.dtype.kind != "f":  # Kernels index with these, and not every library heeds the flag.
        array = array.copy()
    return as_strided(array, writeable=False)
