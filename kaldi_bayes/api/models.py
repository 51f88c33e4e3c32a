"""An acoustic model, as arrays."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import floats, instance, ints, made_by, path_of, read_only
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.families import Mllr


class Model:
    """A GMM-HMM model, with all its diagonal Gaussians in one table. `read_model` makes one.

    The arrays are read-only.
    """

    def __init__(self, model: AcousticModel) -> None:
        made_by(model, AcousticModel, "Model", "read_model")
        self._model = model

    @property
    def means(self) -> Floats:
        """(gaussians, dim)."""
        return read_only(self._model.gaussians.means)

    @property
    def variances(self) -> Floats:
        """(gaussians, dim)."""
        return read_only(1 / self._model.gaussians.inv_vars)

    @property
    def weights(self) -> Floats:
        """(gaussians,) weights, each within its pdf."""
        return read_only(np.exp(self._model.gaussians.log_weights))

    @property
    def offsets(self) -> Ints:
        """(pdfs + 1,). The Gaussians of pdf `p` are the rows `offsets[p]:offsets[p + 1]`."""
        return read_only(self._model.gaussians.offsets)

    @property
    def pdfs(self) -> Ints:
        """(transition-ids + 1,), so that `pdfs[alignment]` is each frame's pdf."""
        return read_only(self._model.transitions.pdf)

    @property
    def phones(self) -> Ints:
        """(transition-ids + 1,), so that `phones[alignment]` is each frame's phone-id."""
        tables = self._model.transitions
        return read_only(np.append(0, tables.state_phone[tables.state[1:]]))

    def adapted(self, transform: ArrayLike, classes: ArrayLike | None = None) -> "Model":
        """Return the model with each mean `m` replaced by `transform[its class] @ [*m, 1]`.

        Args:
            transform: (classes, dim, dim + 1).
            classes: (gaussians,) regression classes. Without them there is one class.
        """
        family = mean_transforms(self._model, classes)
        dim = family.gaussians.dim
        matrices = floats(transform, "transform", (family.num_classes, dim, dim + 1))
        with np.errstate(all="ignore"):
            gaussians = family.adapt(matrices)
            if not np.isfinite(np.square(gaussians.means, dtype=np.float32)).all():
                raise InputError("transform is so large that the adapted means overflow")
        return Model(replace(self._model, gaussians=gaussians))

    def __repr__(self) -> str:
        gaussians = self._model.gaussians
        return (
            f"<Model of {self._model.name}: {gaussians.num_pdfs} pdfs, {len(gaussians)} Gaussians, "
            f"{gaussians.dim} dimensions>"
        )


def read_model(source: str | Path) -> Model:
    """Read an experiment directory's `final.mdl`, or a model's file or rxfilename.

    A `tree` beside the model lets `forward_backward` use the states that an alignment skips.
    """
    path = path_of(source, "source")
    if path.is_dir():
        return Model(ModelDir(path).model)
    tree = path.parent / "tree"
    name = source if isinstance(source, str) else path
    return Model(AcousticModel.load(name, tree if path.exists() and tree.exists() else None))


def tables_of(model: Model) -> AcousticModel:
    """Return a caller's model as the layers below take it."""
    instance(model, Model, "model", "read_model")
    return model._model


def mean_transforms(model: AcousticModel, classes: ArrayLike | None) -> Mllr:
    """Return MLLR over a caller's regression classes."""
    count = len(model.gaussians)
    own = (
        np.zeros(count, np.int64) if classes is None else ints(classes, "classes", (count,), count)
    )
    return Mllr(model.gaussians, own, int(own.max()) + 1)
