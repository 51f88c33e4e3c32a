"""Guard and fill the directories that stages write."""

import os
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import copy_file

MLLR_SAT = "mllr.sat"  # Says that final.mdl is canonical for mean transforms, and not for fMLLR.

# What Kaldi's scripts look for in an experiment directory, and that mark.
_EXPERIMENT_FILE = re.compile(
    r"final\.(mdl|alimdl|mat|occs)|full\.mat|tree|phones\.txt|num_jobs|fmllr\.basis"
    r"|frame_subsampling_factor|\w+_opts|ali\.\d+\.gz|(raw_)?trans\.\d+|" + re.escape(MLLR_SAT)
)


def check_separate(output: Path, *inputs: Path | None) -> None:
    """Raise `InputError` if the directory `output` is one of `inputs`, under any name."""
    for source in filter(None, inputs):
        if os.path.realpath(source) == os.path.realpath(output) or (
            source.exists() and output.exists() and source.samefile(output)
        ):
            raise InputError(
                f"The output directory {output} is also the input {source}. "
                "Inputs are never written to: name a new directory."
            )


def copy_experiment(src: Path, dst: Path, *, without: Iterable[str] = ()) -> None:
    """Give `dst` the model, tree, feature options, alignments and transforms of `src`.

    Such files that `src` lacks are removed from `dst`; other files are left alone. So are
    those that match a glob in `without`, such as "ali.*.gz": the caller writes them.
    """
    check_separate(dst, src)
    if not (src / "final.mdl").is_file():
        raise InputError(f"{src} is not a Kaldi experiment directory: it has no final.mdl")
    globs = tuple(without)

    def names_in(folder: Path) -> set[str]:
        names = filter(_EXPERIMENT_FILE.fullmatch, os.listdir(folder))
        return {name for name in names if not any(fnmatchcase(name, glob) for glob in globs)}

    dst.mkdir(parents=True, exist_ok=True)
    wanted = names_in(src)
    for name in wanted:
        if not (src / name).exists():
            raise InputError(f"{src / name} is a link to a file that does not exist")
        if (src / name).resolve().parent == dst.resolve():
            raise InputError(f"{src / name} is a link into the output directory {dst}")

    # The model goes first and comes back last, so that half a copy never looks like a system.
    for name in sorted(names_in(dst), key=lambda name: name != "final.mdl"):
        (dst / name).unlink()
    for name in sorted(wanted, key=lambda name: name == "final.mdl"):
        copy_file(src / name, dst / name)


def model_directory(decode_dir: Path) -> Path:
    """Return the parent of a decode directory, as `dirname` does, or else through `..`."""
    return decode_dir / ".." if decode_dir.name in ("", "..") else decode_dir.parent
