"""Turn a caller's arguments into arrays that the kernels can trust."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.streams import check_features

Shape = tuple[int | str, ...]  # A name stands for any size.


def _array(value: ArrayLike, name: str, shape: Shape, kinds: str, what: str) -> NDArray[Any]:
    wanted = f"{name} must be ({', '.join(map(str, shape))}{',' * (len(shape) == 1)}) {what}"
    try:
        array = np.asarray(value)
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
    array: Floats = np.ascontiguousarray(_array(value, name, shape, "fiu", "numbers"), dtype)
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
    return np.ascontiguousarray(array, dtype)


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


@contextmanager
def one_utterance() -> Iterator[None]:
    """Raise what the commands count as a failed utterance as an UtteranceError."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise UtteranceError(f"no transform can be estimated: {error}") from None


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that cannot be changed, of an array from which other tables are derived."""
    view = array.view()
    view.flags.writeable = False
    return view
