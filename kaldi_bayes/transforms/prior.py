"""A prior, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Bools
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.algebra import identity_transform, pack, unpack
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.regression import RegressionClasses
from kaldi_bayes.transforms.space import TransformSpace, with_fixed
from kaldi_bayes.transforms.statistics import TransformStats

_KIND, _VERSION = "prior", 2
_HELD = 1e10  # The precision with which an entry is held at the identity's.


@dataclass(frozen=True)
class Prior:
    """A distribution over one model's transforms."""

    space: TransformSpace
    distribution: TransformMixture
    after_fmllr: bool = False  # whether it was trained on features that had fMLLR applied
    name: str = "the prior"
    # What training learnt about the rest of a speaker's model. One that is absent has its default.
    strengths: Mapping[str, float] = field(default_factory=dict)

    def save(self, path: str | Path) -> None:
        """Write the prior atomically."""
        space, components = self.space, self.distribution.components
        meta = {
            "model": space.model,
            "transform": "fmllr" if space.constrained else "mllr",
            "after_fmllr": self.after_fmllr,
            "strengths": {name: float(value) for name, value in self.strengths.items()},
        }
        arrays: dict[str, Any] = {
            "classes": space.tree.classes,
            "parents": space.tree.parents,
            "free": space.free,
            "pdf_weights": space.pdf_weights,
            "log_weights": self.distribution.log_weights,
            "means": np.array([c.mean for c in components]),
            "precisions": np.array([pack(c.precision) for c in components]),
            "loadings": np.array([c.loading for c in components]),
        }
        io.save_arrays(path, _KIND, _VERSION, meta, arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Prior":
        """Read a prior that any release wrote."""
        version, meta, arrays = io.load_arrays(path, _KIND, _VERSION)
        try:
            tree = RegressionClasses(arrays["classes"], arrays["parents"])
            constrained = {"mllr": False, "fmllr": True}[meta["transform"]]
            space = TransformSpace(
                meta["model"], constrained, tree, arrays["free"], arrays["pdf_weights"]
            )
            parts = arrays["means"], unpack(arrays["precisions"]), arrays["loadings"]
            components = tuple(TransformGaussian(*part) for part in zip(*parts, strict=True))
            mixture = TransformMixture(components, arrays["log_weights"])
            stored = dict(meta["strengths"]) if version > 1 else {}
            strengths = {name: float(value) for name, value in stored.items()}
            if not (
                all(np.isfinite(array).all() for array in arrays.values())
                and np.isfinite(list(strengths.values())).all()
                and all(
                    part.shape[:4] == (len(mixture.log_weights), *space.shape) for part in parts
                )
                and 0 <= tree.classes.min() <= tree.classes.max() < tree.num_classes
                and np.isfinite(mixture.log_peaks).all()
            ):
                raise ValueError("its arrays do not fit together")
            return cls(space, mixture, bool(meta["after_fmllr"]), str(path), strengths)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path}: this prior is corrupt ({error})") from None

    def restricted(self, free: Bools) -> "Prior":
        """Return the prior given that all but the `free` entries are the identity's."""
        if free.all():
            return self
        (classes, dim, width), parts = self.space.shape, []
        none, identity = TransformStats.zeros(classes, dim), identity_transform(classes, dim)
        holding = replace(none, G=none.G + _HELD * ~free[..., None] * np.eye(width))
        for held in (part.given(holding) for part in self.distribution.components):
            mean, loading = np.where(free, held.mean, identity), held.loading * free[..., None]
            parts.append(TransformGaussian(mean, with_fixed(held.precision, free), loading))
        mixture = TransformMixture(tuple(parts), self.distribution.log_weights)
        return replace(
            self, space=replace(self.space, free=self.space.free & free), distribution=mixture
        )

    def check_model(self, model: AcousticModel) -> None:
        """Raise InputError unless the prior was trained for `model`."""
        if self.space.model != model.fingerprint:
            raise InputError(
                f"{self.name} was trained for another model than {model.name}. "
                "Run train-prior for this one."
            )
