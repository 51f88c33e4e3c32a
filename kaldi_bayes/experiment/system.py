"""The priors of an experiment directory, and which of them a use calls for."""

import copy
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar, cast

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.directory import Directory, read_ahead, read_once
from kaldi_bayes.experiment.model_dir import (
    EXPERIMENT_FILES,
    ModelDir,
    find_mfcc_conf,
    read_mfcc_conf,
)
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.methods import Unadapted, new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.jobs import replacing
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.constants import SI_WEIGHT
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.training.model_prior import derive_prior
from kaldi_bayes.transforms.mapping import Dmt
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.space import TransformSpace

log = logging.getLogger(__name__)

Stored = TypeVar("Stored", Prior, Dmt)

MLLR_PRIOR = "mllr.prior"  # for final.mdl
FMLLR_PRIOR = "fmllr.prior"  # for final.mdl
SI_PRIOR = "mllr.aliprior"  # for final.alimdl
PRIOR_FILES = (FMLLR_PRIOR, MLLR_PRIOR, SI_PRIOR)
# What train-dmt puts beside each prior.
DMTS = {FMLLR_PRIOR: "fmllr.dmt", MLLR_PRIOR: "mllr.dmt", SI_PRIOR: "mllr.alidmt"}
DMAP_PRIORS = {MLLR_PRIOR: "mllr.dprior", SI_PRIOR: "mllr.alidprior"}

OUR_FILES = (*PRIOR_FILES, *DMTS.values(), *DMAP_PRIORS.values())


@dataclass(frozen=True)
class System(ModelDir):
    """A model directory, with the priors and DMTs that are beside its models.

    A prior that is not there is derived from the model, in memory.
    """

    refined: Path | None = None  # A stage's folder, whose priors stand in for the derived ones.

    def refined_in(self, folder: Path) -> "System":
        """Return the system with the priors that a stage has refined."""
        other = copy.copy(self)
        vars(other)["refined"] = folder
        return other

    def detached(self) -> "System":
        """Read now whatever a later use could need, so that the files may go. Return it."""
        read_ahead(self, "model", "si_model", "is_mllr_sat", "pipeline", "front_end")
        read_ahead(self.as_lang, "listed_phones")
        vars(self)["_held"] = {
            name: self._stored(name, Dmt) if name in DMTS.values() else self._stored(name, Prior)
            for name in filter(self._has, OUR_FILES)
        }
        return self

    def _has(self, name: str) -> bool:
        held = vars(self).get("_held")
        return (self / name).exists() if held is None else name in held

    def _stored(self, name: str, kind: type[Stored]) -> Stored:
        held = vars(self).get("_held")
        return kind.load(self / name) if held is None else cast(Stored, held[name])

    @property
    def prior_files(self) -> list[str]:
        """The names of the trained priors that it has."""
        return [name for name in PRIOR_FILES if self._has(name)]

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        conf = None if self.prior_files else find_mfcc_conf(self.path)
        refined = Directory(self.refined).existing(*PRIOR_FILES) if self.refined else []
        return super().inputs + self.existing(*OUR_FILES) + ([conf] if conf else []) + refined

    @read_once
    def front_end(self) -> FrontEnd | None:
        """How the features depend on the spectrum, if the directory describes the models' own."""
        try:
            pipeline = self.pipeline
        except InputError:  # Filters are given finished features, which any pipeline may have made.
            return None
        conf = find_mfcc_conf(self.path)
        gaussians = self.model_for(transformed=False).gaussians
        return FrontEnd.of(pipeline, gaussians, read_mfcc_conf(conf) if conf else None)

    def listener(self, is_wanted: bool = True) -> Listener:
        """Return what finds the noise and the room in this system's features, or finds nothing."""
        return self._listener if is_wanted else Listener()

    @cached_property
    def _listener(self) -> Listener:
        return Listener(self.front_end, self.model_for(transformed=False))

    def derived_prior(self, name: str, space: TransformSpace | None = None) -> Prior:
        """Derive one of the priors from the model. Its `space` is by default that of training."""
        model, plain = self._model_of(name), self.model_for(transformed=False)
        model.check_same_layout(plain)
        if space is None:
            form = TransformOptions("fmllr" if name == FMLLR_PRIOR else "mllr")
            space = TransformSpace.build(model, model.transitions.silence_phones, form)
        after_fmllr = name == MLLR_PRIOR and self.takes_fmllr
        front_end = None if after_fmllr else self.front_end  # fMLLR has taken up the factor.
        prior = derive_prior(space, model.gaussians, plain.gaussians, front_end)
        return Prior(space, TransformMixture.of(prior), after_fmllr, f"the prior of {model.name}")

    def prior(self, name: str) -> Prior:
        """Return one of the priors: the trained one, or else the refined one, or the derived."""
        if self._has(name):
            return self._stored(name, Prior)
        if self.refined and (self.refined / name).exists():
            return Prior.load(self.refined / name)
        if not self._derived and name != self._companion:
            front_end = self.front_end
            log.info(
                "%s has no %s, so the prior is derived from its model, for %s. train-prior would "
                "add how real speakers vary, which helps most when each has little speech.",
                *(self, name, front_end.kind if front_end else "features of unknown kind"),
            )
        if name not in self._derived:
            self._derived[name] = self.derived_prior(name)
        return self._derived[name]

    @property
    def _companion(self) -> str | None:
        """The prior that a search derives to go with a trained one, which is no news."""
        return FMLLR_PRIOR if self.prior_files == [MLLR_PRIOR] else None

    @cached_property
    def _derived(self) -> dict[str, Prior]:
        return {}

    def _model_of(self, name: str) -> AcousticModel:
        if name != SI_PRIOR:
            return self.model
        if self.si_model is None:
            raise InputError(f"{self / name} is for final.alimdl, which {self} does not have.")
        return self.si_model

    def stream(self, name: str, transformed: bool | None = None, dmap: bool = False) -> Stream:
        """Return the stream of one prior, with its DMT, or else with its prior for `dmap`.

        Its features are `transformed` by a given fMLLR or not; by default, as in its training.
        """
        if dmap and name in DMAP_PRIORS and self._has(DMAP_PRIORS[name]):
            prior = self._stored(DMAP_PRIORS[name], Prior)
        else:
            prior = self.prior(name)
        mapping = self._stored(DMTS[name], Dmt) if self._has(DMTS[name]) and not dmap else None
        if name == SI_PRIOR:
            return Stream(self._model_of(name), prior, dmt=mapping)
        if transformed is None:
            transformed = prior.after_fmllr
        elif prior.after_fmllr and not transformed:
            raise InputError(
                f"{prior.name} is for features that have had fMLLR, as this SAT system's have. "
                "Give the transforms, if this command takes them. Otherwise run train-prior again, "
                f"and let it choose the kind of transform, so that it writes {FMLLR_PRIOR}."
            )
        initial = None if transformed else self.si_model
        return Stream(self.model, replace(prior, after_fmllr=transformed), 1.0, initial, mapping)

    def main_prior(self, transformed: bool) -> str:
        """Name the prior under which `final.mdl` adapts.

        If the features come `transformed`, its means adapt on top of that. Otherwise it has fMLLR
        if that prior was trained, or if it is a SAT model and the other was not.
        """
        files = self.prior_files
        by_fmllr = FMLLR_PRIOR in files or (self.takes_fmllr and MLLR_PRIOR not in files)
        return FMLLR_PRIOR if by_fmllr and not transformed else MLLR_PRIOR

    def priors_in_use(
        self, si_weight: float | None, transformed: bool, searching: bool = False
    ) -> list[str]:
        """Name the prior of `final.mdl`, then that of a second stream, if there is one to count.

        A directory with no trained prior has those that `train-prior` would give it. In
        `searching` without SAT, fMLLR comes first, as in Kaldi's script, since a transform of the
        means alone cannot follow speech that is far from the model.
        """
        is_plain = self.si_model is None and not self.is_mllr_sat
        if searching and is_plain and FMLLR_PRIOR not in self.prior_files:
            return [FMLLR_PRIOR, *[MLLR_PRIOR] * (si_weight != 0)]
        has_other = SI_PRIOR in self.prior_files if self.prior_files else self.takes_fmllr
        has_other = has_other and si_weight != 0 and self.si_model is not None
        return [self.main_prior(transformed), *[SI_PRIOR] * has_other]

    def streams(
        self, si_weight: float, transformed: bool, dmap: bool = False, searching: bool = False
    ) -> list[Stream]:
        """Return the stream of each prior that is in use."""
        name, *others = self.priors_in_use(si_weight, transformed, searching)
        main = self.stream(name, transformed, dmap)
        if not others:
            return [main]
        other = self.stream(others[0], dmap=dmap)
        return [replace(main, weight=1 - si_weight), replace(other, weight=si_weight)]

    def method(
        self, options: RescoreOptions, transformed: bool = False, extras: Sequence[Options] = ()
    ) -> Method:
        """Return the method that the options name, for features that are `transformed` or not."""
        if options.method == "none":
            return Unadapted(self.model_for(transformed), options)
        return new_method(self.streams_for(options, transformed), options, extras)

    def streams_for(
        self, options: RescoreOptions, transformed: bool, searching: bool = False
    ) -> list[Stream]:
        """Return the streams that the options call for."""
        dmap = options.method == "dmap"
        if dmap and not any(map(self._has, DMAP_PRIORS.values())):
            log.warning(
                "%s has no prior over discriminative transforms, so the ML one stands in. "
                "train-dmt --dmap-prior=true estimates one.",
                self.path,
            )
        weight = SI_WEIGHT if options.si_weight is None else options.si_weight
        searching &= options.si_weight is None or not self.prior_files
        streams = self.streams(weight, transformed, dmap, searching)
        if options.si_weight and len(streams) == 1:
            options.warn_if_given("si_weight", f"without final.alimdl and {SI_PRIOR} in {self}")
        return streams

    @property
    def feature_stream(self) -> Stream:
        """The stream that gives Kaldi an fMLLR transform where ours are of the means."""
        return Stream(self.model, self.derived_prior(FMLLR_PRIOR))


def install(
    source: ModelDir, target: Path, files: Mapping[str, Path], labels: Path | None = None
) -> None:
    """Make `target` a copy of the system in `source`, with just these priors and DMTs, by name.

    The alignments and transforms in `labels` replace the system's own. The model goes first and
    comes last, so that nothing takes half a directory for a system.
    """
    source.check_copy(target)
    for path in files.values():
        if os.path.dirname(os.path.realpath(path)) == os.path.realpath(target):
            raise InputError(f"{path} is a link into the output directory {target}")
    with replacing(target, "final.mdl", *OUR_FILES, *EXPERIMENT_FILES) as draft:
        for name, path in files.items():
            io.copy_file(path, draft / name)
        source.copy_to(draft, without=["ali.*.gz", "trans.*", "num_jobs"] if labels else [])
        for path in labels.iterdir() if labels else ():
            io.copy_file(path, draft / path.name)
