"""Score a decode directory on a grid, writing what `steps/scoring/score_kaldi_wer.sh` writes."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.wer import Scorer, WordErrors
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import to_bytes, write_file
from kaldi_bayes.jobs import claim, replacing
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.stages.scoring.per_lattice import by_key, each_lattice, run_on_lattices
from kaldi_bayes.stages.scoring.plausibility import check_hypotheses, checked_references
from kaldi_bayes.stages.scoring.transcripts import (
    BestPaths,
    Grid,
    Transcripts,
    best_words,
    filtered,
    format_transcripts,
    has_references,
    no_references,
    read_transcripts,
)

log = logging.getLogger(__name__)

DEFAULT_GRID: Grid = ScoringOptions().grid


@dataclass(frozen=True)
class Score:
    """The result at one point of the grid."""

    lmwt: float
    penalty: str  # As spelt in file names.
    errors: WordErrors
    decode: DecodeDir
    hypotheses: Transcripts = field(repr=False)

    @property
    def wer(self) -> float:
        """The word error rate in percent, to two decimals."""
        return self.errors.wer

    @property
    def path(self) -> Path:
        """The `wer_*` file that holds this result, once the directory is scored."""
        return self.decode / f"wer_{self.lmwt:g}_{self.penalty}"

    @property
    def line(self) -> str:
        """The result as `scoring_kaldi/best_wer` gives it."""
        return f"{self.errors.line} {self.path}"


@dataclass(frozen=True)
class GridHypotheses:
    """A decode directory's best words at each point of a grid, after the recipe's filter."""

    decode: DecodeDir
    grid: Grid
    transcripts: Sequence[Transcripts]
    unfiltered: Sequence[Transcripts] = ()  # if they were searched

    @classmethod
    def search(
        cls, lang: LangDir, decode: DecodeDir, grid: Grid = DEFAULT_GRID
    ) -> "GridHypotheses":
        """Search the lattices in this process, and write nothing. Unusable ones are left out."""
        rows = each_lattice(BestPaths(lang, grid), decode.archives, lambda key, error: None)
        return cls._of(decode, grid, by_key(rows, decode.path))

    @classmethod
    def search_in_jobs(
        cls, lang: LangDir, decode: DecodeDir, grid: Grid, jobs: JobOptions
    ) -> "GridHypotheses":
        """Do the same in jobs, which log to `scoring_kaldi/` and report unusable lattices."""
        task = BestPaths(lang, grid)
        rows = run_on_lattices("best_path", task, decode.archives, decode.scoring_dir, jobs)
        return cls._of(decode, grid, rows)

    @classmethod
    def read(cls, decode: DecodeDir, grid: Grid) -> "GridHypotheses":
        """Read the hypothesis files that scoring has left."""
        files = _hypothesis_files(decode, grid)
        if missing := [file for file in files if not file.exists()]:
            raise InputError(f"{missing[0]}: no such file. Run with --stage=0.")
        return cls(decode, grid, list(map(read_transcripts, files)))

    @classmethod
    def _of(cls, decode: DecodeDir, grid: Grid, rows: Mapping[str, Any]) -> "GridHypotheses":
        words = best_words(rows, len(grid))
        return cls(decode, grid, [filtered(each, "hyp") for each in words], words)

    @property
    def keys(self) -> set[str]:
        """The utterances that have a hypothesis at every point."""
        return set(self.transcripts[0]).intersection(*self.transcripts)

    def scores(self, references: Transcripts, keys: Collection[str] | None = None) -> list[Score]:
        """Return the result at each point, on the utterances in `keys` or on all."""
        scorer, scores = Scorer(references), []
        for point, found in zip(self.grid, self.transcripts, strict=True):
            kept = found if keys is None else {key: found[key] for key in found if key in keys}
            scores.append(Score(*point, scorer.score(kept), self.decode, kept))
        return scores

    def best(self, references: Transcripts, keys: Collection[str] | None = None) -> Score:
        """Return the lowest of those results."""
        return lowest(self.scores(references, keys))


def _hypothesis_files(decode: DecodeDir, grid: Grid) -> list[Path]:
    return [decode.scoring_dir / f"penalty_{penalty}" / f"{lmwt:g}.txt" for lmwt, penalty in grid]


def lowest(scores: Sequence[Score]) -> Score:
    """Return the first of the lowest scores, as Kaldi does."""
    return min(scores, key=lambda score: score.wer)


def score(
    data_dir: Path, lang_dir: Path, decode_dir: Path, options: ScoringOptions, jobs: JobOptions
) -> None:
    """The `score` stage: write hypotheses, `wer_*` and `scoring_kaldi/best_wer`, and print that.

    Without references, write only the hypotheses. From stage 1, count the errors in the hypothesis
    files that are already there. Earlier results stay until the checks have passed.
    """
    data, lang, decode = DataDir(data_dir), LangDir(lang_dir), DecodeDir(decode_dir)
    _ = decode.archives  # Missing lattices fail first.
    claim(decode.path)
    decode.warn_of_other_words(lang)
    references = checked_references(data, lang) if has_references(data) else None
    if jobs.stage > 0:
        found = GridHypotheses.read(decode, options.grid)
    else:
        found = GridHypotheses.search_in_jobs(lang, decode, options.grid, jobs)
    if references is None:
        write_scores(decode, found)
        log.info("%s, so only hypotheses are in %s.", no_references(data), decode.scoring_dir)
        return
    best = lowest(scores := found.scores(references))
    check_hypotheses(references, best.hypotheses, data, lang, decode)
    write_scores(decode, found if jobs.stage <= 0 else None, scores, references)
    print(best.line)


def write_scores(
    decode: DecodeDir,
    found: GridHypotheses | None,
    scores: Sequence[Score] = (),
    references: Transcripts | None = None,
) -> None:
    """Replace a directory's `wer_*` files and its record of the best, and any hypotheses."""
    with replacing(decode.path, "scoring_kaldi/best_wer") as folder:
        draft = DecodeDir(folder)
        if found is not None:
            files = _hypothesis_files(draft, found.grid)
            for file, hypotheses in zip(files, found.transcripts, strict=True):
                write_file(file, format_transcripts(hypotheses, " \n"))
        if references is not None:
            best, scoring = lowest(scores), draft.scoring_dir
            write_file(scoring / "test_filt.txt", format_transcripts(references))
            # Kaldi's files begin with the command that gives the three lines after it.
            references_file = decode.scoring_dir / "test_filt.txt"
            header = f"compute-wer --text --mode=present ark:{references_file} ark,p:- \n"
            for score in scores:
                write_file(draft / score.path.name, to_bytes(header + score.errors.report))
            write_file(scoring / "wer_details" / "lmwt", to_bytes(f"{best.lmwt:g}\n"))
            write_file(scoring / "wer_details" / "wip", to_bytes(f"{best.penalty}\n"))
            write_file(scoring / "best_wer", to_bytes(f"{best.line}\n"))
        decode.remove_scores(hypotheses=found is not None, transcripts=False)
