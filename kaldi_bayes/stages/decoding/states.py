"""Speakers' states: what they may learn from, the folder `states/`, and its lists `states.JOB`."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from urllib.parse import quote

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import job_archives
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.jobs import check_failures
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State

log = logging.getLogger(__name__)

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


def _saved_states(directory: Path) -> list[Path]:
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


def check_supervision(block: Block, options: SpeakerOptions, names: Collection[str]) -> list[Path]:
    """Raise InputError unless the options suit the block and the speakers or groups in `names`.

    Return the saved states to go on from. One of them is loaded into `block`, as a test.
    """
    if not isinstance(block, State):
        for flag in options.changed():
            if flag.name != "groups":
                raise InputError(
                    f"{flag.spelling} needs a speaker's state: use --block=incremental or folds, "
                    "with a method that estimates a transform, such as vb, map or ml."
                )
        return []
    if block.looks_ahead and options.ali_dir is not None:
        raise InputError(
            "With --step=0, --strategy=1 or --block=folds, --ali-dir would show an utterance its "
            "own transcript. Give transcribed speech as --enrol-data."
        )
    if options.enrol_data is not None:
        enrolled = DataDir(options.enrol_data).groups(options.groups)
        missing = [name for name in names if name not in enrolled]
        if len(missing) == len(names):
            raise InputError(f"{options.enrol_data} has none of the speakers, such as {missing[0]}")
        if missing:
            log.warning("%d speakers, such as %s, have no enrolment.", len(missing), missing[0])
        if strangers := [name for name in enrolled if name not in names]:
            log.warning(
                "%d speakers of %s, such as %s, match none of those to be rescored.",
                *(len(strangers), options.enrol_data, strangers[0]),
            )
    if options.resume_from is None:
        return []
    paths = _saved_states(options.resume_from)
    wanted = {state_path(options.resume_from, name) for name in names}
    block.load(next((path for path in paths if path in wanted), paths[0]))
    return paths


def report_supervision(counts: Counter[str], options: SpeakerOptions, max_failed: float) -> None:
    """Log what the states learnt from. Raise InputError if too much of it could not be used."""
    if options.resume_from is not None:
        level = logging.INFO if counts["resumed"] else logging.WARNING
        log.log(level, "Resumed %d states, and began %d.", counts["resumed"], counts["not resumed"])
    if options.enrol_data is not None:
        enrolment = Counter(done=counts["enrolled"], failed=counts["not enrolled"])
        check_failures(enrolment, max_failed, "enrolment utterances")
        log.info("Enrolled on %d utterances, failed %d.", enrolment["done"], enrolment["failed"])
    if options.ali_dir is not None:
        if not counts["supervised"]:
            raise InputError(f"{options.ali_dir} has an alignment for none of the utterances")
        log.info("Learnt from %d transcripts, of %d.", counts["supervised"], counts["done"])
