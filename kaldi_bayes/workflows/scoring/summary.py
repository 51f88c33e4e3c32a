"""Score new lattices as the recipe does, and set the result beside that of the old ones."""

import logging
import os
import subprocess
import tempfile
from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.programs import after_path_sh, has_program
from kaldi_bayes.jobs.group import ProcessGroup
from kaldi_bayes.jobs.launch import is_plain
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.workflows.scoring.grid import best_wer, score_directory

log = logging.getLogger(__name__)

_SCRIPT = "local/score.sh"


def score_and_compare(
    data: DataDir, lang: LangDir, first_pass: DecodeDir, out: DecodeDir, cmd: str = ""
) -> tuple[str, str] | None:
    """Score `out`; print and return the best `%WER` lines of `first_pass` and of `out`.

    The recipe's `local/score.sh` scores both if it can run, and `score` otherwise. Nothing is
    written into `first_pass`. Without `text` there are only hypotheses, and the result is None.
    """
    check_separate(out, first_pass)
    out.remove_scores()
    by_recipe = (
        (data.has_text or (data / "stm").exists())
        and _recipe_can_score(data, lang, out)
        and _score_by_recipe(data, lang, out, cmd, out / "log" / "score.log")
    )
    before: str | None
    if by_recipe and (after := out.best_line()):
        before = _earlier_line(data, lang, first_pass, out, cmd)
    else:
        if by_recipe:  # As with sclite, which leaves no wer_* files.
            log.info("%s has scored %s in a form of its own.", _SCRIPT, out)
        best = score_directory(data, lang, out, job_options=JobOptions(cmd=cmd))
        if best is None:
            return None
        before, after = best_wer(data, lang, first_pass).line, best.line
    before = before or f"unknown, because {_SCRIPT} failed on {first_pass}"
    print(f"Before: {before}\nAfter:  {after}")
    return before, after


def _recipe_can_score(*directories: Directory) -> bool:
    if not os.access(_SCRIPT, os.X_OK):
        return False
    if not all(is_plain(each.path) for each in directories):
        reason = "Kaldi's scripts cannot take these directories' names"
    elif not has_program("lattice-best-path"):
        reason = "Kaldi's programs are not on the PATH that path.sh sets"
    else:
        return True
    log.info("Scoring without %s: %s.", _SCRIPT, reason)
    return False


def _score_by_recipe(
    data: DataDir, lang: LangDir, decode: DecodeDir, cmd: str, log_file: Path
) -> bool:
    log_file.parent.mkdir(exist_ok=True)
    options = ["--cmd", cmd] if cmd else []
    command = after_path_sh(_SCRIPT, *options, data.path, lang.path, decode.path)
    with log_file.open("wb") as file, ProcessGroup() as group:
        status = group.start(command, stdout=file, stderr=subprocess.STDOUT).wait()
    if status:
        log.warning("%s ended with status %d; see %s", _SCRIPT, status, log_file)
    return status == 0


def _earlier_line(
    data: DataDir, lang: LangDir, first_pass: DecodeDir, out: DecodeDir, cmd: str
) -> str | None:
    """Return `first_pass`'s best line on the grid of `out`, scoring links to it if need be."""
    lattices, scores = first_pass.archives, first_pass.wer_files
    if [path.name for path in scores] == [path.name for path in out.wer_files]:
        sources = [*lattices, data / "text", Path(_SCRIPT)]
        changed = max(path.stat().st_mtime for path in sources if path.exists())
        if min(path.stat().st_mtime for path in scores) >= changed:
            return first_pass.best_line()

    # Beside `out`, because scoring scripts look for the model in the parent directory.
    with tempfile.TemporaryDirectory(prefix=".before-", dir=out.parent) as name:
        links = DecodeDir(out.parent / Path(name).name)
        for path in lattices:
            (links / path.name).symlink_to(path.resolve())
        (links / "num_jobs").write_text(f"{len(lattices)}\n")
        if _score_by_recipe(data, lang, links, cmd, out / "log" / "score_before.log"):
            return links.best_line(first_pass)
    return None
