"""The models and priors of an experiment directory, and which of them a use calls for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.direct import Unadapted
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.search import Method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.prior import Prior

log = logging.getLogger(__name__)

MLLR_PRIOR = "mllr.prior"  # for final.mdl
FMLLR_PRIOR = "fmllr.prior"  # for final.mdl
SI_PRIOR = "mllr.aliprior"  # for final.alimdl
PRIOR_FILES = (FMLLR_PRIOR, MLLR_PRIOR, SI_PRIOR)


@dataclass(frozen=True)
class System:
    """An experiment directory. Its files are read when first needed."""

    path: Path

    def __post_init__(self) -> None:
        if not (self.path / "final.mdl").is_file():
            raise InputError(
                f"{self.path} is not a Kaldi experiment directory: it has no final.mdl"
            )

    def _load(self, name: str) -> AcousticModel:
        tree = self.path / "tree"
        return AcousticModel.load(self.path / name, tree if tree.exists() else None)

    @cached_property
    def model(self) -> AcousticModel:
        """`final.mdl`."""
        return self._load("final.mdl")

    @cached_property
    def si_model(self) -> AcousticModel | None:
        """`final.alimdl`, which only an adaptively trained system has."""
        return self._load("final.alimdl") if (self.path / "final.alimdl").exists() else None

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        names = ("final.mdl", "final.alimdl", "tree", *PRIOR_FILES)
        return [self.path / name for name in names if (self.path / name).exists()]

    def _prior(self, name: str) -> Prior | None:
        return Prior.load(self.path / name) if (self.path / name).exists() else None

    def streams(self, si_weight: float, transformed: bool) -> list[Stream]:
        """Return the stream of `final.mdl`, then that of `final.alimdl` if it has a prior.

        If the features come `transformed`, the means of `final.mdl` adapt on top of that.
        Otherwise its fMLLR prior is used if it has one.
        """
        prior = (None if transformed else self._prior(FMLLR_PRIOR)) or self._prior(MLLR_PRIOR)
        if prior is None:
            wanted = MLLR_PRIOR if transformed else f"{MLLR_PRIOR} or {FMLLR_PRIOR}"
            raise InputError(
                f"{self.path} has no {wanted}. The model directory is the parent of the output "
                "directory: make it with train-prior."
            )
        if prior.after_fmllr and not transformed:
            raise InputError(
                f"{prior.name} is for features that have had fMLLR, as this SAT system's have. "
                "Give the transforms (--transform-dir), or run train-prior without --transform."
            )
        initial = None if transformed else self.si_model
        main = Stream(self.model, replace(prior, after_fmllr=transformed), 1.0, initial)
        si_prior = self._prior(SI_PRIOR) if si_weight else None
        if si_prior is None or self.si_model is None:
            return [main]
        return [replace(main, weight=1 - si_weight), Stream(self.si_model, si_prior, si_weight)]

    def method(
        self, options: RescoreOptions, transformed: bool = False, extras: Sequence[Options] = ()
    ) -> Method:
        """Return the method that the options name, for features that are `transformed` or not."""
        if options.method == "none":
            return Unadapted(self.model if transformed else self.si_model or self.model, options)
        return new_method(self.streams(options.si_weight, transformed), options, extras)
