"""Score new lattices as the recipe does, and set the result beside that of the old ones."""

import logging
import os
import re
import subprocess
import tempfile
from pathlib import Path

from kaldi_bayes.io import to_str
from kaldi_bayes.jobs.group import ProcessGroup
from kaldi_bayes.jobs.launch import is_plain
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.archives import job_archives
from kaldi_bayes.stages.directories import check_separate
from kaldi_bayes.stages.recipe_shell import after_path_sh, has_program
from kaldi_bayes.stages.score import WER_FILE, best_wer, remove_scores, score_directory

log = logging.getLogger(__name__)

_SCRIPT = "local/score.sh"


def score_and_compare(
    data_dir: Path, lang_dir: Path, in_dir: Path, out_dir: Path, cmd: str = ""
) -> tuple[str, str] | None:
    """Score `out_dir`; print and return the best `%WER` lines of `in_dir` and of `out_dir`.

    The recipe's `local/score.sh` scores both if it can run, and `score` otherwise. Nothing is
    written into `in_dir`. Without `text` there are only hypotheses, and the result is None.
    """
    check_separate(out_dir, in_dir)
    has_text = (data_dir / "text").exists()
    remove_scores(out_dir)
    by_recipe = (
        (has_text or (data_dir / "stm").exists())
        and _recipe_can_score(data_dir, lang_dir, out_dir)
        and _score_by_recipe(data_dir, lang_dir, out_dir, cmd, out_dir / "log" / "score.log")
    )
    before: str | None
    if by_recipe and (after := _best_line(out_dir, out_dir)):
        before = _earlier_line(data_dir, lang_dir, in_dir, out_dir, cmd)
    else:
        if by_recipe:  # As with sclite, which leaves no wer_* files.
            log.info("%s has scored %s in a form of its own.", _SCRIPT, out_dir)
        best = score_directory(data_dir, lang_dir, out_dir, job_options=JobOptions(cmd=cmd))
        if best is None:
            return None
        before, after = best_wer(data_dir, lang_dir, in_dir).line, best.line
    before = before or f"unknown, because {_SCRIPT} failed on {in_dir}"
    print(f"Before: {before}\nAfter:  {after}")
    return before, after


def _recipe_can_score(*directories: Path) -> bool:
    if not os.access(_SCRIPT, os.X_OK):
        return False
    if not all(map(is_plain, directories)):
        reason = "Kaldi's scripts cannot take these directories' names"
    elif not has_program("lattice-best-path"):
        reason = "Kaldi's programs are not on the PATH that path.sh sets"
    else:
        return True
    log.info("Scoring without %s: %s.", _SCRIPT, reason)
    return False


def _score_by_recipe(
    data_dir: Path, lang_dir: Path, decode_dir: Path, cmd: str, log_file: Path
) -> bool:
    log_file.parent.mkdir(exist_ok=True)
    options = ["--cmd", cmd] if cmd else []
    command = after_path_sh(_SCRIPT, *options, data_dir, lang_dir, decode_dir)
    with log_file.open("wb") as file, ProcessGroup() as group:
        status = group.start(command, stdout=file, stderr=subprocess.STDOUT).wait()
    if status:
        log.warning("%s ended with status %d; see %s", _SCRIPT, status, log_file)
    return status == 0


def _earlier_line(
    data_dir: Path, lang_dir: Path, in_dir: Path, out_dir: Path, cmd: str
) -> str | None:
    """Return `in_dir`'s best line on the grid of `out_dir`, scoring links to it if need be."""
    lattices, scores = job_archives(in_dir, "lat.JOB.gz"), _wer_files(in_dir)
    if [path.name for path in scores] == [path.name for path in _wer_files(out_dir)]:
        sources = [*lattices, data_dir / "text", Path(_SCRIPT)]
        changed = max(path.stat().st_mtime for path in sources if path.exists())
        if min(path.stat().st_mtime for path in scores) >= changed:
            return _best_line(in_dir, in_dir)

    # Beside `out_dir`, because scoring scripts look for the model in the parent directory.
    with tempfile.TemporaryDirectory(prefix=".before-", dir=out_dir.parent) as name:
        links = out_dir.parent / Path(name).name
        for path in lattices:
            (links / path.name).symlink_to(path.resolve())
        (links / "num_jobs").write_text(f"{len(lattices)}\n")
        if _score_by_recipe(data_dir, lang_dir, links, cmd, out_dir / "log" / "score_before.log"):
            return _best_line(links, in_dir)
    return None


def _wer_files(decode_dir: Path) -> list[Path]:
    """List the `wer_*` files by penalty, then LM weight: the order in which Kaldi breaks ties."""
    paths = [path for path in decode_dir.glob("wer_*") if WER_FILE.fullmatch(path.name)]
    return sorted(paths, key=lambda path: [*map(float, path.name.split("_")[:0:-1])])


def _best_line(decode_dir: Path, shown_as: Path) -> str | None:
    results = []
    for path in _wer_files(decode_dir):
        if match := re.search(r"^%WER ([\d.]+) .*", to_str(path.read_bytes()), re.MULTILINE):
            results.append((float(match[1]), f"{match[0].rstrip()} {shown_as / path.name}"))
    return min(results, key=lambda result: result[0])[1] if results else None
