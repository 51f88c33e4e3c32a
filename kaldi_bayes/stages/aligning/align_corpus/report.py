"""The tables that say what was aligned, what was not and why, and what to check by hand."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from statistics import median

from kaldi_bayes.alignment.timing import UNTRANSCRIBED
from kaldi_bayes.errors import some_of
from kaldi_bayes.io.dictionaries import format_dictionary
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.stages.aligning.align_corpus.formats import Aligned
from kaldi_bayes.stages.aligning.align_corpus.plan import Plan
from kaldi_bayes.stages.aligning.align_corpus.results import Spoken, joined_by_time, phrases
from kaldi_bayes.stages.outputs import Outputs
from kaldi_bayes.stages.recordings.report import FileReport
from kaldi_bayes.text.lexicon import Phones

log = logging.getLogger(__name__)

UNKNOWN, TO_CHECK, GUESSED = "unknown_words.tsv", "to_check.tsv", "guessed.dict"

_DOUBTFUL = 0.25  # Words that score less are listed.
_COLUMNS = "seconds", "words", "unspoken", "untranscribed", "lowest_score"


@dataclass
class Report:
    """Gathers the tables' rows, one recording at a time."""

    dictionary: str  # its name
    files: FileReport = field(default_factory=lambda: FileReport("aligned", _COLUMNS))
    _places: list[tuple[float, list[object]]] = field(default_factory=list)
    _poor: list[str] = field(default_factory=list)
    _guesses: Counter[tuple[str, Phones]] = field(default_factory=Counter)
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
            for turn in said.turns:
                self._note(name, said.speaker, turn)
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
        speakers = {
            s.speaker: [t.alignment for t in s.turns if t.alignment] for s in result.speakers
        }
        self.files.add(name, status, cells, faults, speakers, lowest)

    def _note(self, name: str, speaker: str, turn: Spoken) -> None:
        """Add a turn's doubtful phrases, and the guesses that were heard in it."""
        for each in phrases(turn.alignment.doubtful if turn.alignment else []):
            place = [name, speaker, f"{each.start:.3f}", f"{each.end:.3f}"]
            self._places.append((-0.5, [*place, "doubtful", each.label, each.score]))
            self._totals["doubtful"] += 1
        for _, token, guess in turn.heard() if turn.alignment and turn.alignment.unknown else ():
            if token.guesses:
                self._guesses[token.label, tuple(chain(*guess.phones))] += 1

    def write(self, plan: Plan, files: Outputs) -> None:
        """Write the tables, each with its worst rows first, and any guesses."""
        if self._guesses:
            entries = sorted(self._guesses, key=lambda each: (each[0], -self._guesses[each]))
            files.write(GUESSED, format_dictionary(entries))
        elif GUESSED in files.digests:
            files.remove(GUESSED)
        places = [row for _, row in sorted(self._places, key=lambda each: each[0])]
        unknown = [(word, n, plan.examples[word]) for word, n in plan.unknown.most_common()]
        header = "file", "speaker", "start", "end", "reason", "text", "score"
        files.write(TO_CHECK, format_table([header, *places]))
        files.write(UNKNOWN, format_table([("word", "count", "example"), *unknown]))
        self.files.write(files)

    def tell(self, folder: Path, plan: Plan, max_failed: float) -> None:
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
            guessed = sum(n for (word, _), n in self._guesses.items() if word in plan.unknown)
            fate = "They were aligned as spoken noise"
            if guessed:
                fate = f"{guessed} got the phones that are guessed in {folder / GUESSED}"
                fate += ", and the others were aligned as noise" * (guessed < plan.unknown.total())
            log.warning(
                "%d of the %d words are not in %s: %s. %s has them all. %s.",
                *(plan.unknown.total(), plan.words, self.dictionary),
                *(
                    some_of([word for word, _ in plan.unknown.most_common()]),
                    folder / UNKNOWN,
                    fate,
                ),
            )
        if self._places:
            log.info(
                "To check by hand, in %s: %d words that were not spoken, %.1f s of speech that is "
                "not in the transcripts, %d doubtful phrases, and %d words with a low score.",
                *(folder / TO_CHECK, totals["unspoken"], totals["ms"] / 1000),
                *(totals["doubtful"], totals["low"]),
            )
        self.files.conclude(folder, totals["words"], max_failed)
