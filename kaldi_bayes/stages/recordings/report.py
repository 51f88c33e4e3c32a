"""The table that says what became of each file, and the lines with which a run ends."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.stages.outputs import Outputs

log = logging.getLogger(__name__)

FILES = "report.tsv"

_SHOWN = 10
_CONDITIONS = {"snr": None, "decay": 2}  # the last columns, and their decimal places


class FileReport:
    """Gathers a row for each recording. `verb` is what is done to them, such as "aligned"."""

    def __init__(self, verb: str, columns: Sequence[str]) -> None:
        self.statuses = f"not {verb}", "doubtful", f"partly {verb}", verb  # the worst first
        self.counts = Counter[str]()  # of the files with each status
        self._verb, self._columns = verb, columns
        self._rows: list[tuple[int, float, list[object]]] = []
        self._faults: list[str] = []

    def failed(self, name: str, cause: str) -> None:
        """Add a file that has no result."""
        self.add(name, self.statuses[0], [""] * len(self._columns), [" ".join(cause.split())], {})

    def add(
        self,
        name: str,
        status: str,
        cells: Sequence[object],
        faults: Sequence[str],
        speakers: Mapping[str, Sequence[object]],
        score: float = 0.0,
    ) -> None:
        """Add any file. Each of its `speakers` has results with an `snr` and a `decay`."""
        self.counts[status] += 1
        self._faults += [f"{name}: {fault}" for fault in faults]
        conditions = (_condition(speakers.items(), *each) for each in _CONDITIONS.items())
        row = [name, status, *cells, "; ".join(faults), *conditions]
        self._rows.append((self.statuses.index(status), score, row))

    def write(self, files: Outputs) -> None:
        """Write the table, with its worst rows first."""
        rows = [row for *_, row in sorted(self._rows, key=lambda each: each[:2])]
        header = "file", "status", *self._columns, "note", *_CONDITIONS
        files.write(FILES, format_table([header, *rows]))

    def warn(self, folder: Path) -> None:
        """Name the first faults."""
        for fault in self._faults[:_SHOWN]:
            log.warning("Not %s: %s", self._verb, fault)
        if len(self._faults) > _SHOWN:
            log.warning("%d more are in %s.", len(self._faults) - _SHOWN, folder / FILES)

    def conclude(self, folder: Path, words: int, max_failed: float) -> None:
        """Say what came of the run. Raise InputError if too many files failed."""
        failed, _, partly, _ = (self.counts[each] for each in self.statuses)
        total, in_part = self.counts.total(), f", {partly} of them in part" * bool(partly)
        log.info(
            "%s %d of %d files%s, with %d words. The results and %s are in %s.",
            *(self._verb.capitalize(), total - failed, total, in_part, words, FILES, folder),
        )
        if failed == total or failed / total > max_failed:
            limit = "" if failed == total else f", and --max-failed is {max_failed:g}"
            raise InputError(
                f"{failed} of {total} files could not be {self._verb}{limit}. "
                f"{folder / FILES} gives each cause."
            )


def _condition(speakers: Iterable[tuple[str, Sequence[Any]]], name: str, places: int | None) -> str:
    """Return each speaker's median over their turns. Several speakers' are given by name."""
    cells, listed = [], list(speakers)
    for speaker, results in listed:
        if found := [value for each in results if (value := getattr(each, name)) is not None]:
            cells.append(f"{speaker}: " * (len(listed) > 1) + f"{round(median(found), places)}")
    return "; ".join(cells)
