"""Score with the recipe's own `local/score.sh`."""

import logging
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, ending
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.programs import after_path_sh, has_program
from kaldi_bayes.jobs.claims import environment_of_run, temporary_folder
from kaldi_bayes.jobs.group import ProcessGroup
from kaldi_bayes.jobs.launch import is_plain
from kaldi_bayes.options import flags_of
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.stages.scoring.transcripts import Grid, has_references
from kaldi_bayes.system import HAS_SH

log = logging.getLogger(__name__)

SCRIPT = "local/score.sh"


def grid_in(options: str) -> tuple[Grid, list[str]]:
    """Return the grid that a script's options ask of `score`, and those that it cannot follow."""
    flags = {flag.name: flag for flag in flags_of(ScoringOptions)}
    values, others = dict[str, Any](), []
    try:
        for name, value, stray in re.findall(r"--([\w-]+)(?:(?:=|\s+(?!--))(\S*))?|(\S+)", options):
            if (flag := flags.get(name.replace("-", "_"))) is None:
                others.append(stray or f"--{name}")
            else:
                values[flag.name] = flag.parse(value)
        return ScoringOptions(**values).grid, others
    except InputError as error:
        raise InputError(f"--scoring-opts: {error}") from None


@dataclass(frozen=True)
class RecipeScript:
    """Scores `out` in place, and any other directory through a copy beside `out`."""

    data: DataDir
    lang: LangDir
    out: DecodeDir
    cmd: str = ""
    options: str = ""  # Split at white space, as Kaldi's scripts split `$scoring_opts`.

    def can_run(self) -> bool:
        """Say whether there is a script, and all that it needs."""
        if not os.access(SCRIPT, os.X_OK):
            return False
        if not (has_references(self.data) or self.data.existing("stm")):
            return False
        if not HAS_SH:
            reason = "this system has no shell to run it"
        elif not all(is_plain(each.path) for each in (self.data, self.lang, self.out)):
            reason = "Kaldi's scripts cannot take these directories' names"
        elif not has_program("lattice-best-path"):
            reason = "Kaldi's programs are not on the PATH that path.sh sets"
        else:
            return True
        log.info("Scoring without %s: %s.", SCRIPT, reason)
        return False

    def score(self) -> str | None:
        """Replace the scores of `out`, and return its best line if the script leaves any."""
        self.out.remove_scores()
        if not self._run(self.out, "score"):
            return None
        if (line := self.out.best_line()) is None:  # As with sclite.
            log.info("%s has scored %s in a form of its own.", SCRIPT, self.out)
        return line

    def best_line(self, decode: DecodeDir, keys: Collection[str] | None, name: str) -> str | None:
        """Return a directory's best line on the utterances in `keys`, or on all.

        Its own `wer_*` files are never read: nothing tells which filters and scripts made them.
        """
        # Beside `out`, because scoring scripts look for the model in the parent directory.
        with temporary_folder(self.out.parent) as folder:
            copy, archives = DecodeDir(folder), decode.archives
            if keys is None:
                for path in archives:
                    (copy / path.name).symlink_to(path.resolve())
            else:
                with io.sorted_archive(copy / "lat.1.gz", io.LATTICE) as write:
                    for path in archives:
                        for key, lattice in io.read_archive(path, io.LATTICE):
                            if key in keys:
                                write(key, lattice)
            (copy / "num_jobs").write_text(f"{len(archives) if keys is None else 1}\n")
            return copy.best_line(decode) if self._run(copy, f"score_{name}") else None

    def _run(self, decode: DecodeDir, name: str) -> bool:
        log_file = self.out / "log" / f"{name}.log"
        io.write_file(log_file, b"")
        options = self.options.split() + (["--cmd", self.cmd] if self.cmd else [])
        command = after_path_sh(SCRIPT, *options, self.data.path, self.lang.path, decode.path)
        with log_file.open("wb") as file, ProcessGroup() as group:
            status = group.start(command, stdout=file, stderr=file, env=environment_of_run()).wait()
        if status:
            log.warning("%s %s; see %s", SCRIPT, ending(status), log_file)
        return status == 0
