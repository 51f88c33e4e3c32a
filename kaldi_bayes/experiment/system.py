"""The priors of an experiment directory, and which of them a use calls for."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.search import Method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.unadapted import Unadapted
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.mapping import Dmt
from kaldi_bayes.transforms.prior import Prior

log = logging.getLogger(__name__)

MLLR_PRIOR = "mllr.prior"  # for final.mdl
FMLLR_PRIOR = "fmllr.prior"  # for final.mdl
SI_PRIOR = "mllr.aliprior"  # for final.alimdl
PRIOR_FILES = (FMLLR_PRIOR, MLLR_PRIOR, SI_PRIOR)
# What train-dmt puts beside each prior.
DMTS = {FMLLR_PRIOR: "fmllr.dmt", MLLR_PRIOR: "mllr.dmt", SI_PRIOR: "mllr.alidmt"}
DMAP_PRIORS = {MLLR_PRIOR: "mllr.dprior", SI_PRIOR: "mllr.alidprior"}

_OUR_FILES = (*PRIOR_FILES, *DMTS.values(), *DMAP_PRIORS.values())


class System(ModelDir):
    """A model directory, with the priors and DMTs that are beside its models."""

    @property
    def prior_files(self) -> list[str]:
        """The names of the priors that it has."""
        return [name for name in PRIOR_FILES if (self / name).exists()]

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        return super().inputs + self.existing(*_OUR_FILES)

    def stream(self, name: str, transformed: bool | None = None, dmap: bool = False) -> Stream:
        """Return the stream of one prior, with its DMT, or else with its prior for `dmap`.

        Its features are `transformed` by a given fMLLR or not; by default, as in its training.
        """
        path, dmt = self / name, self / DMTS[name]
        if dmap and name in DMAP_PRIORS and (self / DMAP_PRIORS[name]).exists():
            path = self / DMAP_PRIORS[name]
        prior, mapping = Prior.load(path), Dmt.load(dmt) if dmt.exists() and not dmap else None
        if name == SI_PRIOR:
            if self.si_model is None:
                raise InputError(f"{path} is for final.alimdl, which {self.path} does not have.")
            return Stream(self.si_model, prior, dmt=mapping)
        if transformed is None:
            transformed = prior.after_fmllr
        elif prior.after_fmllr and not transformed:
            raise InputError(
                f"{prior.name} is for features that have had fMLLR, as this SAT system's have. "
                "Give the transforms (--transform-dir, or --fmllr in a filter), or run train-prior "
                "without --transform."
            )
        initial = None if transformed else self.si_model
        return Stream(self.model, replace(prior, after_fmllr=transformed), 1.0, initial, mapping)

    def streams(self, si_weight: float, transformed: bool, dmap: bool = False) -> list[Stream]:
        """Return the stream of `final.mdl`, then that of `final.alimdl` if it has a prior.

        If the features come `transformed`, the means of `final.mdl` adapt on top of that.
        Otherwise its fMLLR prior is used if it has one.
        """
        files = self.prior_files
        name = FMLLR_PRIOR if FMLLR_PRIOR in files and not transformed else MLLR_PRIOR
        if name not in files:
            wanted = MLLR_PRIOR if transformed else f"{MLLR_PRIOR} or {FMLLR_PRIOR}"
            raise InputError(
                f"{self.path} has no {wanted}. Make it with train-prior. A stage that writes "
                "lattices looks for its model in the parent of the output directory."
            )
        main = self.stream(name, transformed, dmap)
        if not si_weight or SI_PRIOR not in files or self.si_model is None:
            return [main]
        other = self.stream(SI_PRIOR, dmap=dmap)
        return [replace(main, weight=1 - si_weight), replace(other, weight=si_weight)]

    def method(
        self, options: RescoreOptions, transformed: bool = False, extras: Sequence[Options] = ()
    ) -> Method:
        """Return the method that the options name, for features that are `transformed` or not."""
        if options.method == "none":
            return Unadapted(self.model_for(transformed), options)
        dmap = options.method == "dmap"
        if dmap and not any((self / name).exists() for name in DMAP_PRIORS.values()):
            log.warning(
                "%s has no prior over discriminative transforms, so the ML one stands in. "
                "train-dmt --dmap-prior=true estimates one.",
                self.path,
            )
        streams = self.streams(options.si_weight, transformed, dmap)
        if options.si_weight and len(streams) == 1:
            options.warn_if_given("si_weight", f"without final.alimdl and {SI_PRIOR} in {self}")
        return new_method(streams, options, extras)


def install(source: ModelDir, target: Path, files: Mapping[str, Path]) -> None:
    """Make `target` a copy of the system in `source`, with just these priors and DMTs, by name.

    The main prior goes first and comes last, so that `rescore` never takes half a directory.
    """
    source.check_copy(target)
    for path in files.values():
        if path.resolve().parent == target.resolve():
            raise InputError(f"{path} is a link into the output directory {target}")
    for name in _OUR_FILES:
        (target / name).unlink(missing_ok=True)
    source.copy_to(target)
    for name in (name for name in reversed(_OUR_FILES) if name in files):
        io.copy_file(files[name], target / name)
