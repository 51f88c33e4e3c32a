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
from kaldi_bayes.stages.recordings.report import FILES, FileReport

log = logging.getLogger(__name__)

_, UNKNOWN, TO_CHECK = TABLES = FILES, "unknown_words.tsv", "to_check.tsv"

_DOUBTFUL = 0.25  # Words that score less are listed.
_COLUMNS = "seconds", "words", "unspoken", "untranscribed", "lowest_score"


@dataclass
class Report:
    """Gathers the tables' rows, one recording at a time."""

    files: FileReport = field(default_factory=lambda: FileReport("aligned", _COLUMNS))
    _places: list[tuple[float, list[object]]] = field(default_factory=list)
    _poor: list[str] = field(default_factory=list)
    _totals: Counter[str] = field(default_factory=Counter)

    def aligned(self, name: str, result: Aligned, faults: Sequence[str]) -> None:
        """Add a file that has a result, with the faults of any of its turns."""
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
        _, poor, partly, done = self.files.statuses
        status, lowest = (
            partly if faults or unspoken or gaps else done,
            min(scores, default=math.inf),
        )
        if scores and median(scores) < _DOUBTFUL:
            status = poor
            self._poor.append(name)
        self._totals.update(words=words, unspoken=unspoken, ms=round(1000 * gaps))
        cells = f"{result.duration:.2f}", words, unspoken, f"{gaps:.2f}", lowest if scores else ""
        speakers = {s.speaker: [own for _, own in s.turns if own] for s in result.speakers}
        self.files.add(name, status, cells, faults, speakers, lowest)

    def write(self, folder: Path, plan: Plan) -> None:
        """Write the tables, each with its worst rows first."""
        places = [row for _, row in sorted(self._places, key=lambda each: each[0])]
        unknown = [(word, n, plan.examples[word]) for word, n in plan.unknown.most_common()]
        header = "file", "speaker", "start", "end", "reason", "text", "score"
        self.files.write(folder)
        io.write_file(folder / TO_CHECK, format_table([header, *places]))
        io.write_file(folder / UNKNOWN, format_table([("word", "count", "example"), *unknown]))

    def tell(self, folder: Path, plan: Plan, dictionary: Path, max_failed: float) -> None:
        """End the run by saying what came of it."""
        totals = self._totals
        self.files.warn(folder)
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
        self.files.conclude(folder, totals["words"], max_failed)
