"""The folder `states/` of an output directory, and the lists `states.JOB` of what is in it."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import job_archives
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.state import State

LISTS = "states.JOB"
_FOLDER = "states"
RESULTS = LISTS, *(f"{_FOLDER}/*{suffix}" for suffix in (".state", ".mdl", ".mat"))


def state_path(directory: Path, name: str, suffix: str = ".state") -> Path:
    """Return a speaker's file. Characters such as / are spelt as in a URL."""
    return directory / _FOLDER / (quote(io.to_bytes(name), safe="+@=,") + suffix)


def write_state(state: State, name: str, out_dir: Path, options: SpeakerOptions) -> list[Path]:
    """Write the files that the options ask for, and return them.

    The saved state keeps an unfinished step waiting. The export has adapted to it.
    """
    paths = []
    if options.save_states or options.export:
        (out_dir / _FOLDER).mkdir(exist_ok=True)
    if options.save_states:
        paths.append(state_path(out_dir, name))
        state.save(paths[-1])
    if options.export:
        paths.append(state_path(out_dir, name, ".mat" if state.has_transforms else ".mdl"))
        state.end_step()
        state.export(paths[-1])
    return paths


def write_list(out_dir: Path, job: int, paths: Iterable[Path]) -> None:
    """Record the files that a job wrote."""
    io.write_file(out_dir / f"states.{job}", "".join(f"{path.name}\n" for path in paths).encode())


def _listed(path: Path) -> list[Path]:
    return [path.parent / _FOLDER / name for name in io.read_text_table(path)]


def saved_states(directory: Path) -> list[Path]:
    """Return the states of a run that finished, or raise InputError."""
    if not (directory / "states.1").exists():
        raise InputError(f"{directory} has no saved states. Write them with --save-states.")
    for path in (path for each in job_archives(directory, LISTS) for path in _listed(each)):
        if path.suffix == ".state" and not path.exists():
            raise InputError(
                f"{path}: no such file, though the run that wrote {directory} saved it"
            )
    if not (paths := sorted((directory / _FOLDER).glob("*.state"))):
        raise InputError(f"{directory} has no saved states. Write them with --save-states.")
    return paths


def bring_along(earlier: Iterable[Path], out_dir: Path) -> None:
    """Copy the `earlier` states of the speakers who have no new one."""
    for path in earlier:
        if not (copy := out_dir / _FOLDER / path.name).exists():
            copy.parent.mkdir(exist_ok=True)
            io.copy_file(path, copy)
