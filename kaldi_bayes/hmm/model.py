"""An acoustic model: Gaussians, transitions and, if it is at hand, the tree."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.objects import GmmModel

_PHONES_TRIED = 50


@dataclass(frozen=True)
class AcousticModel:
    """A Kaldi GMM-HMM model.

    The tree supplies the pdfs of HMM states that an alignment skips. Without it, realignment uses
    a skipped state only if that state has one pdf in every context, as silence's states have.
    """

    gaussians: Gaussians
    transitions: Transitions
    tree: io.Tree | None = None
    name: str = "the model"

    @classmethod
    def of(
        cls, model: GmmModel, tree: io.Tree | None = None, name: str = "the model"
    ) -> "AcousticModel":
        """Build the look-up tables for a model as it was read."""
        return cls(Gaussians.of(model.gmms), Transitions.of(model.transitions), tree, name)

    @classmethod
    def load(cls, model: str | Path, tree: str | Path | None = None) -> "AcousticModel":
        """Read a `.mdl` file and a `tree` file. A string may be any rxfilename, such as a pipe."""
        context = None if tree is None else io.read_object(tree, io.TREE)
        return cls.of(io.read_object(model, io.GMM_MODEL), context, str(model))

    def save(self, path: str | Path, binary: bool = True) -> None:
        """Write a `.mdl` file."""
        model = GmmModel(self.transitions.source, self.gaussians.to_gmms())
        io.write_object(path, io.GMM_MODEL, model, binary=binary)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the Gaussians, by which our files record the model that they belong to."""
        gmms = self.gaussians.to_gmms()
        parts = gmms.offsets.astype("<i8"), gmms.means_invvars.astype("<f4"), gmms.inv_vars
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]

    def fits_tree(self) -> bool:
        """Say whether its tree, if any, gives some phones in one context the pdfs that it has."""
        if (tree := self.tree) is None:
            return True
        hmms, known = [*self.transitions.source.topology.items()], self.transitions.state_numbers
        try:
            return all(
                (phone, place, tree.pdf([phone] * tree.context_width, kind)) in known
                for phone, hmm in hmms[:: 1 + len(hmms) // _PHONES_TRIED]
                for place, state in enumerate(hmm)
                if (kind := state.forward_pdf_class) >= 0
            )
        except InputError:
            return False

    def check_path(self, tids: Ints) -> None:
        """Raise UtteranceError unless each transition leads on to the next, in this model's HMMs.

        Another model's transition-ids are often in range, but hardly ever pass this.
        """
        tables = self.transitions
        tables.check(tids)
        moves = tids[~tables.is_self_loop[tids]]  # Self-loops may stand on either side of these.
        states, targets = tables.state[moves], tables.target[moves[:-1]]
        follows = tables.hmm_state[states[1:]] == np.maximum(targets, 0)
        same_phone = np.diff(tables.state_phone[states]) == 0
        if not np.all(follows & (same_phone | (targets < 0))):
            raise UtteranceError(
                f"this is no path through the HMMs of {self.name}; was it made with another model?"
            )

    def check_same_layout(self, other: "AcousticModel") -> None:
        """Raise InputError unless the two models' Gaussians and transitions correspond."""
        if not (
            np.array_equal(self.gaussians.offsets, other.gaussians.offsets)
            and np.array_equal(self.transitions.pdf, other.transitions.pdf)
            and self.gaussians.dim == other.gaussians.dim
        ):
            raise InputError(
                f"{other.name} and {self.name} differ in their pdfs or Gaussians, "
                "so one cannot give occupancies for the other."
            )
