"""A directory of fMLLR transforms, as Kaldi's `--transform-dir` names one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.archives import (
    ArchiveDir,
)


class TransformDir(ArchiveDir):
    """A directory that has `trans.JOB`, by speaker or by utterance."""

    pattern, codec = "trans.JOB", io.MATRIX

    @property
    def archives(self) -> list[Path]:
        """See `ArchiveDir.archives`."""
        self.refuse_raw()
        return super().archives

    def refuse_raw(self) -> None:
        """Raise InputError if it has `raw_trans.JOB`."""
        if any(self.path.glob("raw_trans.[0-9]*")):
            raise InputError(
                f"{self} has raw_trans.JOB, and fMLLR on raw features is not supported. Use a "
                "system from steps/train_sat.sh, and transforms from steps/align_fmllr.sh or "
                "steps/decode_fmllr.sh."
            )

    def check_features(self, pipeline: io.FeaturePipeline) -> None:
        """Refuse transforms that were estimated after another `final.mat`."""
        folders = (self.path, Path(os.path.normpath(self / "..")))  # Alignments, or a decode.
        source = next((each for each in folders if (each / "final.mdl").exists()), None)
        if source is None or pipeline.matrix is None or not (source / "final.mat").exists():
            return
        ours, theirs = pipeline.matrix, io.read_object(source / "final.mat", io.MATRIX)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-3, 1e-5):
            raise InputError(
                f"The transforms in {self} are for the features of {source / 'final.mat'}, which "
                f"differs from {pipeline.directory / 'final.mat'}."
            )

    @contextmanager
    def writer(self, job: int) -> Iterator[Callable[[str, Floats], None]]:
        """Yield a function that takes a key and its (dim, dim + 1) transform, in any order.

        The job's archive appears on a clean exit, in key order and in float32.
        """
        with io.sorted_archive(self / f"trans.{job}", io.MATRIX) as write:
            yield lambda key, matrix: write(key, matrix.astype(np.float32))


def check_transform(matrix: Floats, dim: int, where: str) -> None:
    """Raise InputError unless `matrix` is a finite fMLLR transform for this dimension."""
    if matrix.shape not in ((dim, dim), (dim, dim + 1)):
        raise InputError(
            f"{where}: expected a {dim} by {dim + 1} transform, and this is "
            f"{matrix.shape[0]} by {matrix.shape[1]}"
        )
    if not np.isfinite(matrix).all():
        raise UtteranceError(f"{where}: the transform holds NaN or infinite values")
