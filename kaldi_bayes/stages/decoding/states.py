"""Speakers' states: what they may learn from, the folder `states/`, and its lists `states.JOB`."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.archives import job_archives
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.jobs import check_failures
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State

log = logging.getLogger(__name__)

LISTS = "states.JOB"
_FOLDER = "states"
_LONGEST_STEM = 255 - len(".state")  # bytes, on the usual file systems
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # on Windows


def _states_in(directory: Path | None) -> list[Path]:
    return matches(directory, f"{_FOLDER}/*.state") if directory else []


def _spellings(name: str) -> tuple[str, str]:
    """Return a name as in a URL, and a short form of it that no other name has in any case."""
    plain = quote(data := io.to_bytes(name), safe="+@=,")
    return plain, f"{plain[:64].replace('.', '_')}#{hashlib.sha256(data).hexdigest()[:32]}"


def saved_states(directory: Path, names: Iterable[str]) -> dict[str, Path]:
    """Return the state of each speaker who has one. Letter case counts, on any file system."""
    paths = {path.name: path for path in _states_in(directory)}
    files = ((name, f"{stem}.state") for name in names for stem in _spellings(name))
    return {name: paths[file] for name, file in files if file in paths}


def file_stems(names: Iterable[str], *directories: Path | None) -> dict[str, str]:
    """Return what each speaker's files are called, beside the states in some directories.

    The short form is for a name that a file system could refuse, or take for another.
    """
    spelt = {name: _spellings(name) for name in names}
    taken = {path.name.removesuffix(".state") for each in directories for path in _states_in(each)}
    alike = Counter(stem.lower() for stem in taken | {plain for plain, _ in spelt.values()})

    def stem(plain: str, short: str) -> str:
        is_odd = len(plain) > _LONGEST_STEM or _DEVICE.match(plain) or alike[plain.lower()] > 1
        return short if short in taken or (is_odd and plain not in taken) else plain

    return {name: stem(*both) for name, both in spelt.items()}


def write_state(state: State, stem: str, out_dir: Path, options: SpeakerOptions) -> list[Path]:
    """Write the files that the options ask for, and return them.

    The saved state keeps an unfinished step waiting. The export has adapted to it.
    """
    paths, folder = [], out_dir / _FOLDER
    if options.save_states or options.export:
        folder.mkdir(exist_ok=True)
    if options.save_states:
        paths.append(folder / f"{stem}.state")
        state.save(paths[-1])
    if options.export:
        paths.append(folder / (stem + (".mat" if state.has_transforms else ".mdl")))
        state.end_step()
        state.export(paths[-1])
    return paths


def write_list(out_dir: Path, job: int, paths: Iterable[Path]) -> None:
    """Record the files that a job wrote."""
    io.write_file(out_dir / f"states.{job}", "".join(f"{path.name}\n" for path in paths).encode())


def _listed(path: Path) -> list[Path]:
    return [path.parent / _FOLDER / Path(name).name for name in io.read_text_table(path)]


def _all_states(directory: Path) -> list[Path]:
    """Return the states of a run that finished, or raise InputError."""
    if not (directory / "states.1").exists():
        raise InputError(f"{directory} has no saved states. Write them with --save-states.")
    for path in (path for each in job_archives(directory, LISTS) for path in _listed(each)):
        if path.suffix == ".state" and not path.exists():
            raise InputError(
                f"{path}: no such file, though the run that wrote {directory} saved it"
            )
    if not (paths := _states_in(directory)):
        raise InputError(f"{directory} has no saved states. Write them with --save-states.")
    return paths


def bring_along(earlier: Iterable[Path], out_dir: Path) -> None:
    """Copy the `earlier` states of the speakers who have no new one."""
    for path in earlier:
        if not (copy := out_dir / _FOLDER / path.name).exists():
            copy.parent.mkdir(exist_ok=True)
            io.copy_file(path, copy)


def keep_earlier(out_dir: Path, draft: Path, jobs: int) -> None:
    """Keep the states that a new run does not replace, and remove the exports of the last one.

    Unlike a lattice, a state may hold what was learnt from speech that is gone.
    """
    new = {path.name for path in _states_in(draft)}
    if kept := [path.name for path in _states_in(out_dir) if path.name not in new]:
        log.warning(
            "%d states in %s are from an earlier run, and have not learnt from this one: %s",
            *(len(kept), out_dir / _FOLDER, some_of(kept)),
        )
        if not (draft / "states.1").exists():  # `--resume-from` knows a finished run by its lists.
            for job in range(1, jobs + 1):
                write_list(draft, job, map(Path, kept if job == 1 else ()))
    for listing in matches(out_dir, LISTS):
        with suppress(InputError):  # A list that is damaged names nothing as ours.
            for path in _listed(listing):
                if path.suffix in (".mdl", ".mat"):
                    path.unlink(missing_ok=True)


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
    paths = _all_states(options.resume_from)
    block.load(next(iter(saved_states(options.resume_from, names).values()), paths[0]))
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
