"""The transforms that a prior ranges over: their family, classes and free entries."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.transforms.distribution import PINNED
from kaldi_bayes.transforms.families import Family, Fmllr, Mllr
from kaldi_bayes.transforms.regression import RegressionClasses


def free_entries(structure: str, dim: int, num_blocks: int = 1) -> Bools:
    """Return which entries of a (dim, dim + 1) transform may change. The bias always may."""
    if structure == "block" and num_blocks > dim:
        raise InputError(f"--num-blocks={num_blocks} is more than the features' {dim} dimensions")
    count = {"full": 1, "block": num_blocks, "diagonal": dim, "bias": 0}[structure]
    block = np.arange(dim) * count // dim
    free = np.ones((dim, dim + 1), bool)
    free[:, :-1] = (block[:, None] == block) & (count > 0)
    return free


def update_entries(update_type: str, dim: int) -> Bools:
    """Do the same for a value of Kaldi's `--fmllr-update-type`."""
    structure = {"diag": "diagonal", "offset": "bias"}.get(update_type, "full")
    return free_entries(structure, dim) & (update_type != "none")


def with_fixed(matrices: Floats, free: Bools, diagonal: float = PINNED) -> Floats:
    """Cut each row's matrix down to its `free` entries, and put `diagonal` at the others."""
    both = free[..., :, None] & free[..., None, :]
    return np.where(both, matrices, diagonal * np.eye(free.shape[-1]))


@dataclass(frozen=True)
class TransformSpace:
    """A form of transform for one model."""

    model: str  # the model's fingerprint
    constrained: bool
    tree: RegressionClasses
    free: Bools  # (dim, dim + 1)
    pdf_weights: Floats  # (pdfs,): what each pdf's frames count for in statistics

    @classmethod
    def build(
        cls, model: AcousticModel, silence_phones: Sequence[int], options: TransformOptions
    ) -> "TransformSpace":
        """Return the space that the options describe; `auto` is `mllr`."""
        gaussians, constrained = model.gaussians, options.transform == "fmllr"
        if unknown := set(silence_phones) - set(model.transitions.source.topology):
            raise InputError(f"{model.name} has no phone {min(unknown)}, which is given as silence")
        is_silence = model.transitions.pdfs_of_phones(list(silence_phones), gaussians.num_pdfs)
        max_classes = 1 if constrained else options.num_classes
        tree = RegressionClasses.grow(gaussians, max_classes, is_silence[gaussians.pdfs])
        free = free_entries(options.structure, gaussians.dim, options.num_blocks)
        weights = np.where(is_silence & constrained, options.silence_weight, 1.0)
        return cls(model.fingerprint, constrained, tree, free, weights)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of a transform: (classes, dim, dim + 1)."""
        return self.tree.num_classes, len(self.free), len(self.free) + 1

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that statistics depend on."""
        parts = self.tree.classes.astype("<i8").tobytes(), self.pdf_weights.astype("<f4").tobytes()
        text = f"{self.model} {self.constrained}".encode()
        return hashlib.sha256(b"".join([text, *parts])).hexdigest()[:16]

    def exactly(self, transform: Floats) -> Floats:
        """Return a transform with the identity's own values in the entries that are not free."""
        return np.where(self.free, transform, np.eye(*self.free.shape))

    def family(self, gaussians: Gaussians) -> Family:
        """Return how these transforms act on the model's Gaussians."""
        if self.constrained:
            return Fmllr(gaussians)
        return Mllr(gaussians, self.tree.classes, self.tree.num_classes)
