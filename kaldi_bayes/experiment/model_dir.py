"""A Kaldi experiment directory, such as `exp/tri3`: its models, and the features they take."""

import os
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.ali_dir import AliDir
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.model import AcousticModel

MLLR_SAT = "mllr.sat"  # Says that final.mdl is canonical for mean transforms, and not for fMLLR.

# What Kaldi's scripts look for in an experiment directory, and that mark.
_EXPERIMENT_FILE = re.compile(
    r"final\.(mdl|alimdl|mat|occs)|full\.mat|tree|phones\.txt|num_jobs|fmllr\.basis"
    r"|frame_subsampling_factor|\w+_opts|ali\.\d+\.gz|(raw_)?trans\.\d+|" + re.escape(MLLR_SAT)
)
_MARK_KIND, _MARK_VERSION = "mllr-sat mark", 1


class ModelDir(Directory):
    """A directory that has a `final.mdl`."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        if not (self / "final.mdl").is_file():
            raise InputError(f"{self} is not a Kaldi experiment directory: it has no final.mdl")

    def _load(self, name: str) -> AcousticModel:
        tree = self / "tree"
        return AcousticModel.load(self / name, tree if tree.exists() else None)

    @cached_property
    def model(self) -> AcousticModel:
        """`final.mdl`."""
        return self._load("final.mdl")

    @cached_property
    def si_model(self) -> AcousticModel | None:
        """`final.alimdl`, which only an adaptively trained system has."""
        return self._load("final.alimdl") if (self / "final.alimdl").exists() else None

    @cached_property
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

    @cached_property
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
        return self.existing("final.mdl", "final.alimdl", "tree", MLLR_SAT)

    @property
    def pipeline_inputs(self) -> list[Path]:
        """The same for the features."""
        return self.existing("final.mat", "cmvn_opts", "splice_opts", "delta_opts")

    def mark_mllr_sat(self) -> None:
        """Record that `final.mdl` is canonical for mean transforms."""
        meta = {"model": self.model.fingerprint}
        io.save_arrays(self / MLLR_SAT, _MARK_KIND, _MARK_VERSION, meta, {})

    def copy_to(self, dst: Path, *, without: Iterable[str] = ()) -> None:
        """Give `dst` the model, tree, feature options, alignments and transforms that are here.

        Such files that are not are removed from `dst`; other files are left alone. So are
        those that match a glob in `without`, such as "ali.*.gz": the caller writes them.
        """
        check_separate(dst, self)
        globs = tuple(without)

        def names_in(folder: Path) -> set[str]:
            names = filter(_EXPERIMENT_FILE.fullmatch, os.listdir(folder))
            return {name for name in names if not any(fnmatchcase(name, glob) for glob in globs)}

        dst.mkdir(parents=True, exist_ok=True)
        wanted = names_in(self.path)
        for name in wanted:
            if not (self / name).exists():
                raise InputError(f"{self / name} is a link to a file that does not exist")
            if (self / name).resolve().parent == dst.resolve():
                raise InputError(f"{self / name} is a link into the output directory {dst}")

        # The model goes first and comes back last, so that half a copy never looks like a system.
        for name in sorted(names_in(dst), key=lambda name: name != "final.mdl"):
            (dst / name).unlink()
        for name in sorted(wanted, key=lambda name: name == "final.mdl"):
            io.copy_file(self / name, dst / name)
