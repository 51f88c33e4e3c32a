"""A Kaldi experiment directory, such as `exp/tri3`: its models, and the features they take."""

import copy
import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.experiment.archives import AliDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import Directory, check_separate, read_once
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.lost_alimdl import LostAlimdl
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.io.audio_features import MfccOptions
from kaldi_bayes.io.features import read_step
from kaldi_bayes.jobs.drafts import matches

log = logging.getLogger(__name__)

Self = TypeVar("Self", bound="ModelDir")

MLLR_SAT = "mllr.sat"  # Says that final.mdl is canonical for mean transforms, and not for fMLLR.

# What Kaldi's scripts look for in an experiment directory, and that mark.
EXPERIMENT_FILES = (
    *("final.mdl", "final.alimdl", "final.mat", "final.occs", "full.mat", "tree", "phones.txt"),
    *("fmllr.basis", "frame_subsampling_factor", "*_opts", MLLR_SAT),
    *("ali.JOB.gz", "trans.JOB", "raw_trans.JOB", "num_jobs"),
)
_OPTIONAL_FILE = re.compile(r"final\.alimdl|tree|phones\.txt|f?mllr\.(sat|\w*prior|\w*dmt)")
_MARK_KIND, _MARK_VERSION = "mllr-sat mark", 1


@dataclass(frozen=True)
class ModelDir(Directory):
    """A directory that has a `final.mdl`. A stage works with what `checked` returns."""

    lender: Path | None = None  # The directory whose final.alimdl stands in for a missing one.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self / "final.mdl").is_file():
            self.check_exists()
            if (self / "final.mdl").is_symlink():
                raise InputError(absence(self / "final.mdl"))
            raise InputError(f"{self} is not a Kaldi experiment directory: it has no final.mdl")

    def checked(
        self: Self, lang: LangDir | None = None, first_pass: DecodeDir | None = None
    ) -> Self:
        """Check it against a lang or graph directory and a first pass, and return it.

        A SAT model that has lost its `final.alimdl` comes back with that of the first pass, or
        of a directory beside this one that has the same model.
        """
        self._check_files(lang)
        if first_pass is not None:
            self.check_source(first_pass.parent, f"The lattices in {first_pass}")
        if self.si_file.exists():
            return self
        return self._lent_by(self._lost.for_decoding(first_pass.parent if first_pass else None))

    def checked_for_training(self: Self, lang: LangDir | None, *, needs_fmllr: bool = True) -> Self:
        """Do the same for a directory to train from. With `needs_fmllr`, SAT needs `trans.JOB`."""
        self._check_files(lang)
        TransformDir(self.path).refuse_raw()
        if self.si_file.exists():
            return self
        return self._lent_by(self._lost.for_training(needs_fmllr))

    @property
    def _lost(self) -> LostAlimdl:
        return LostAlimdl(self, self.model.gaussians, self.is_mllr_sat)

    def check_source(self, folder: Path, what: str) -> None:
        """Refuse lattices or alignments whose model, in `folder`, has another tree or phones."""
        if (path := folder / "final.mdl").is_file() and not self.shares("final.mdl", folder):
            theirs = io.read_object(path, io.GMM_MODEL).transitions
            if not np.array_equal(theirs.tuples, self.model.transitions.source.tuples):
                raise InputError(
                    f"{what} come from {path}, whose tree is not that of {self.model.name}. "
                    "Make them with a system that has the same tree."
                )
        LangDir(folder).check_same_phones(self.as_lang)

    @cached_property
    def as_lang(self) -> LangDir:
        """The same directory, for the copy of `phones.txt` that it may have."""
        return LangDir(self.path)

    def _check_files(self, lang: LangDir | None) -> None:
        # Without one of these files it would silently be another system.
        for name in filter(_OPTIONAL_FILE.fullmatch, os.listdir(self.path)):
            if not (self / name).exists():
                raise InputError(f"{self / name} is a link to a file that does not exist")
        if lang is not None:
            lang.check_model(self.as_lang, self.model)

    def _lent_by(self: Self, lender: Path | None) -> Self:
        if lender is None:
            return self
        completed = copy.copy(self)
        vars(completed).pop("si_model", None)
        vars(completed)["lender"] = lender
        return completed

    def _load(self, path: Path) -> AcousticModel:
        tree = self / "tree"
        model = AcousticModel.load(path, tree if tree.exists() else None)
        if not model.fits_tree():
            raise InputError(
                f"{path} is for another tree: it was not made with the tree beside it, {tree}."
            )
        return model

    @read_once
    def model(self) -> AcousticModel:
        """`final.mdl`."""
        return self._load(self / "final.mdl")

    @property
    def si_file(self) -> Path:
        """Where `final.alimdl` is, if there is one."""
        return Directory(self.lender or self.path) / "final.alimdl"

    @read_once
    def si_model(self) -> AcousticModel | None:
        """`final.alimdl`, which only an adaptively trained system has."""
        if not self.si_file.exists():
            return None
        model = self._load(self.si_file)
        if not np.array_equal(model.transitions.pdf, self.model.transitions.pdf):
            raise InputError(f"{model.name} is for another tree than {self.model.name}")
        if model.gaussians.dim != self.model.gaussians.dim:
            self.model.check_same_layout(model)
        return model

    @read_once
    def is_mllr_sat(self) -> bool:
        """Whether `final.mdl` is canonical for mean transforms, as `train-sat` makes it."""
        path = self / MLLR_SAT
        if not path.exists():
            return False
        if (
            io.load_arrays(path, _MARK_KIND, _MARK_VERSION)[1].get("model")
            != self.model.fingerprint
        ):
            raise InputError(f"{path} was written for another model than {self.model.name}.")
        return True

    @property
    def takes_fmllr(self) -> bool:
        """Whether `final.mdl` was trained on features that had fMLLR, as in Kaldi's SAT."""
        return self.si_model is not None and not self.is_mllr_sat

    def model_for(self, transformed: bool) -> AcousticModel:
        """Return the model that suits features with or without a given fMLLR transform."""
        return self.model if transformed else self.si_model or self.model

    @read_once
    def pipeline(self) -> io.FeaturePipeline:
        """What turns a data directory's features into the models'."""
        return io.FeaturePipeline.from_dir(self.path)

    @property
    def alignments(self) -> AliDir:
        """The alignments of the training data, which Kaldi keeps beside the model."""
        return AliDir(self.path)

    @property
    def training_transforms(self) -> TransformDir | None:
        """The training speakers' fMLLR transforms, if `final.mdl` needs them."""
        return TransformDir(self.path) if self.takes_fmllr else None

    @property
    def inputs(self) -> list[Path]:
        """The models' files, whose change makes earlier results stale."""
        lent = [self.si_file] if self.lender else []
        return self.existing("final.mdl", "final.alimdl", "tree", MLLR_SAT) + lent

    @property
    def pipeline_inputs(self) -> list[Path]:
        """The same for the features."""
        return self.existing("final.mat", "cmvn_opts", "splice_opts", "delta_opts")

    def mark_mllr_sat(self) -> None:
        """Record that `final.mdl` is canonical for mean transforms."""
        meta = {"model": self.model.fingerprint}
        io.save_arrays(self / MLLR_SAT, _MARK_KIND, _MARK_VERSION, meta, {})

    def check_copy(self, dst: Path) -> None:
        """Raise InputError if `copy_to` would fail, or destroy what it copies."""
        self._files_to_copy(dst, ())

    def copy_to(self, dst: Path, *, without: Iterable[str] = ()) -> None:
        """Give `dst` the model, tree, feature options, alignments and transforms that are here.

        Such files that are not are removed from `dst`; other files are left alone. So are
        those that match a glob in `without`, such as "ali.*.gz": the caller writes them.
        """
        wanted = self._files_to_copy(dst, globs := tuple(without))
        dst.mkdir(parents=True, exist_ok=True)
        # The model goes first and comes back last, so that half a copy never looks like a system.
        for name in sorted(_names_in(dst, globs), key=lambda name: name != "final.mdl"):
            (dst / name).unlink()
        for name in sorted(wanted, key=lambda name: name == "final.mdl"):
            io.copy_file(wanted[name], dst / name)

    def _files_to_copy(self, dst: Path, without: tuple[str, ...]) -> dict[str, Path]:
        check_separate(dst, self)
        files = {name: self / name for name in _names_in(self.path, without)}
        if self.lender is not None and "final.alimdl" not in without:
            files["final.alimdl"] = self.si_file
        for path in files.values():
            if not path.exists():
                raise InputError(f"{path} is a link to a file that does not exist")
            if os.path.dirname(os.path.realpath(path)) == os.path.realpath(dst):
                raise InputError(f"{path} is a link into the output directory {dst}, or is in it")
        return files


def _names_in(folder: Path, without: tuple[str, ...]) -> set[str]:
    names = (path.name for pattern in EXPERIMENT_FILES for path in matches(folder, pattern))
    return {name for name in names if not any(fnmatchcase(name, glob) for glob in without)}


def find_mfcc_conf(model_dir: Path) -> Path | None:
    """Look in the model's directory, in the three above it, and then in the current one."""
    own = Path(os.path.abspath(model_dir))
    paths = (folder / "conf/mfcc.conf" for folder in (own, *own.parents[:3], Path()))
    return next(filter(os.path.isfile, paths), None)


def read_mfcc_conf(path: Path) -> MfccOptions | None:
    """Read the options that matter to a prior. It can do without, so a fault is only a warning."""
    try:
        return read_step(path, MfccOptions(), idle=None)
    except InputError as error:
        log.warning("%s is left out, and the features' kind is inferred: %s", path, error)
        return None
