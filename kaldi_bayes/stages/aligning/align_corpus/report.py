"""The tables that say what was aligned, what was not and why, and what to check by hand."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import UNTRANSCRIBED
from kaldi_bayes.errors import some_of
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned, joined_by_time
from kaldi_bayes.stages.aligning.align_corpus.plan import Plan

log = logging.getLogger(__name__)

FILES, UNKNOWN, TO_CHECK = TABLES = "report.tsv", "unknown_words.tsv", "to_check.tsv"

_DOUBTFUL = 0.25  # Words that score less are listed.
_SHOWN = 10
_STATUSES = _FAILED, _POOR, _PARTLY, _ALIGNED = (
    "not aligned",
    "doubtful",
    "partly aligned",
    "aligned",
)
_COLUMNS = "file", "status", "seconds", "words", "unspoken", "untranscribed", "lowest_score", "note"
_CONDITIONS = {"snr": None, "decay": 2}  # the last columns, and their decimal places


@dataclass
class Report:
    """Gathers the tables' rows, one recording at a time."""

    counts: Counter[str] = field(default_factory=Counter)
    _files: list[tuple[int, float, list[object]]] = field(default_factory=list)
    _places: list[tuple[float, list[object]]] = field(default_factory=list)
    _faults: list[str] = field(default_factory=list)
    _poor: list[str] = field(default_factory=list)
    _totals: Counter[str] = field(default_factory=Counter)

    def failed(self, name: str, cause: str) -> None:
        """Add a file that has no result."""
        self.counts["failed"] += 1
        self._faults.append(f"{name}: {cause}")
        self._files.append((0, 0.0, [name, _FAILED, *[""] * 5, " ".join(cause.split()), "", ""]))

    def aligned(self, name: str, result: Aligned, faults: Sequence[str]) -> None:
        """Add one that has, with the faults of any of its turns."""
        words, unspoken, gaps, scores = 0, 0, 0.0, list[float]()
        for said in result.speakers:
            for each in said.segments("words"):
                place = [name, said.speaker, f"{each.start:.3f}", f"{each.end:.3f}"]
                if each.word is None:
                    gaps += each.end - each.start
                    self._places.append((-1, [*place, "untranscribed", UNTRANSCRIBED, ""]))
                    continue
                words += 1
                scores += [] if each.score is None else [each.score]
                if each.score is not None and each.score < _DOUBTFUL:
                    self._totals["low"] += 1
                    self._places.append((each.score, [*place, "low score", each.label, each.score]))
            unspoken += len(missing := said.segments("unspoken"))
            for time, text in joined_by_time(missing):
                place = [name, said.speaker, *[f"{time:.3f}"] * 2]
                self._places.append((-1, [*place, "unspoken", text, ""]))
        status = _PARTLY if faults or unspoken or gaps else _ALIGNED
        lowest = min(scores, default=math.inf)
        if scores and median(scores) < _DOUBTFUL:
            status = _POOR
            self._poor.append(name)
        self.counts["done"] += 1
        self._totals.update(
            {status: 1, "words": words, "unspoken": unspoken, "ms": round(1000 * gaps)}
        )
        self._faults += [f"{name}: {fault}" for fault in faults]
        numbers = f"{result.duration:.2f}", words, unspoken, f"{gaps:.2f}"
        row: list[object] = [
            name,
            status,
            *numbers,
            lowest if lowest < math.inf else "",
            "; ".join(faults),
            *(_condition(result, *each) for each in _CONDITIONS.items()),
        ]
        self._files.append((_STATUSES.index(status), lowest, row))

    def write(self, folder: Path, plan: Plan) -> None:
        """Write the tables, each with its worst rows first."""
        files = [row for *_, row in sorted(self._files, key=lambda each: each[:2])]
        places = [row for _, row in sorted(self._places, key=lambda each: each[0])]
        unknown = [(word, n, plan.examples[word]) for word, n in plan.unknown.most_common()]
        header = "file", "speaker", "start", "end", "reason", "text", "score"
        io.write_file(folder / FILES, format_table([(*_COLUMNS, *_CONDITIONS), *files]))
        io.write_file(folder / TO_CHECK, format_table([header, *places]))
        io.write_file(folder / UNKNOWN, format_table([("word", "count", "example"), *unknown]))

    def tell(self, folder: Path, plan: Plan, dictionary: Path) -> None:
        """End the run by saying what came of it."""
        totals = self._totals
        for fault in self._faults[:_SHOWN]:
            log.warning("Not aligned: %s", fault)
        if len(self._faults) > _SHOWN:
            log.warning("%d more are in %s.", len(self._faults) - _SHOWN, folder / FILES)
        if self._poor:
            log.warning(
                "In %d files most words fit no better than wrong ones would, so their times are "
                "doubtful. Are the transcripts right, and is the model for this language? %s",
                *(len(self._poor), some_of(self._poor)),
            )
        if plan.unknown:
            log.warning(
                "%d of the %d words are not in %s, and were aligned as spoken noise: %s. %s has "
                "them all.",
                *(plan.unknown.total(), plan.words, dictionary),
                *(some_of([word for word, _ in plan.unknown.most_common()]), folder / UNKNOWN),
            )
        if self._places:
            log.info(
                "To check by hand, in %s: %d words that were not spoken, %.1f s of speech that is "
                "not in the transcripts, and %d words with a low score.",
                *(folder / TO_CHECK, totals["unspoken"], totals["ms"] / 1000, totals["low"]),
            )
        partly = f", {totals[_PARTLY]} of them in part" if totals[_PARTLY] else ""
        log.info(
            "Aligned %d of %d files%s, with %d words. The results and %s are in %s.",
            *(self.counts["done"], self.counts.total(), partly, totals["words"], FILES, folder),
        )


def _condition(result: Aligned, name: str, places: int | None) -> str:
    """Return each speaker's median over their turns. Several speakers' are given by name."""
    cells = []
    for said in result.speakers:
        values = [getattr(alignment, name) for _, alignment in said.turns if alignment]
        if found := [each for each in values if each is not None]:
            whose = f"{said.speaker}: " * (len(result.speakers) > 1)
            cells.append(f"{whose}{round(median(found), places)}")
    return "; ".join(cells)
