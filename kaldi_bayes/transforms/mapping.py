"""Discriminative mapping transforms (Raut and Gales, eq. 11), and their file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io, ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.kernels.discriminative import shift_means
from kaldi_bayes.transforms.algebra import identity_transform

_KIND, _VERSION = "dmt", 1


@dataclass(frozen=True)
class Dmt:
    """Maps any speaker's adapted means to discriminative ones, with a transform for each class."""

    model: str  # the model's fingerprint
    classes: Ints  # (gaussians,)
    transforms: Floats  # (classes, dim, dim + 1)
    name: str = "the DMT"

    @cached_property
    def _changes(self) -> Floats:
        changes = self.transforms - identity_transform(*self.transforms.shape[:2])
        return np.ascontiguousarray(changes.swapaxes(1, 2), np.float32)

    def map_means(self, means: Floats, rows: Ints) -> Floats:
        """Map the adapted (rows, dim) means of the model's Gaussians `rows` (eq. 11)."""
        means = np.ascontiguousarray(means, np.float64)
        return shift_means(means, self.classes[rows], self._changes)

    def apply(self, adapted: Gaussians, whole: Gaussians) -> Gaussians:
        """Map adapted Gaussians, which may be restricted to some pdfs of `whole`."""
        rows = ragged.ranges(whole.offsets[:-1], np.diff(adapted.offsets))
        return adapted.with_means(self.map_means(adapted.means, rows))

    def save(self, path: str | Path) -> None:
        """Write the DMT atomically."""
        arrays: dict[str, Any] = {
            "classes": self.classes,
            "transforms": self.transforms.astype(np.float32),
        }
        io.save_arrays(path, _KIND, _VERSION, {"model": self.model}, arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Dmt":
        """Read a DMT that any release wrote."""
        _, meta, arrays = io.load_arrays(path, _KIND, _VERSION)
        try:
            classes, transforms = arrays["classes"], arrays["transforms"].astype(np.float64)
            count, dim, size = transforms.shape
            if not (
                size == dim + 1
                and np.isfinite(transforms).all()
                and (classes.ndim, classes.dtype.kind) == (1, "i")
                and 0 <= classes.min() <= classes.max() < count
            ):
                raise ValueError("its arrays do not fit together")
            return cls(meta["model"], classes.astype(np.int64), transforms, str(path))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: this DMT is corrupt ({error})") from None

    def check_model(self, model: AcousticModel) -> None:
        """Raise InputError unless the DMT was trained for `model`."""
        shape = len(self.classes), self.transforms.shape[1]
        if self.model != model.fingerprint or shape != model.gaussians.means.shape:
            raise InputError(
                f"{self.name} was trained for another model than {model.name}. "
                "Remove it, or run train-dmt for this one."
            )
