"""Score a decode directory on a grid, writing what `steps/scoring/score_kaldi_wer.sh` writes."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.wer import Scorer, WordErrors
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import to_bytes, write_file
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.workflows.scoring.per_lattice import Failed, Row, run_on_lattices
from kaldi_bayes.workflows.scoring.transcripts import (
    BestPaths,
    Transcripts,
    find_best_paths,
    format_transcripts,
    read_references,
    read_transcripts,
    transcripts_at,
    warn_of_encodings,
)

log = logging.getLogger(__name__)


_DEFAULT_GRID, _DEFAULT_JOBS = ScoringOptions(), JobOptions()


@dataclass(frozen=True)
class Score:
    """The result at one point of the grid."""

    lmwt: int
    penalty: str  # As spelt in file names.
    errors: WordErrors
    decode: DecodeDir

    @property
    def wer(self) -> float:
        """The word error rate in percent, to two decimals."""
        return self.errors.wer

    @property
    def path(self) -> Path:
        """The `wer_*` file that holds this result, once the directory is scored."""
        return self.decode / f"wer_{self.lmwt}_{self.penalty}"

    @property
    def line(self) -> str:
        """The result as `scoring_kaldi/best_wer` gives it."""
        return f"{self.errors.line} {self.path}"


def score_directory(
    data: DataDir,
    lang: LangDir,
    decode: DecodeDir,
    options: ScoringOptions = _DEFAULT_GRID,
    job_options: JobOptions = _DEFAULT_JOBS,
) -> Score | None:
    """Write hypotheses, `wer_*` and `scoring_kaldi/best_wer`, and return the best result.

    Without `text`, write only the hypotheses and return None. From stage 1, count the errors in
    the hypothesis files that are already there.
    """
    scoring = decode.scoring_dir
    files = [scoring / f"penalty_{penalty}" / f"{lmwt}.txt" for lmwt, penalty in options.grid]
    search, _ = _Search(lang, options), decode.archives  # Missing lattices fail first.
    references = read_references(data) if data.has_text else None
    warn_of_encodings(references or {}, lang)
    searching = job_options.stage <= 0
    if not searching and (missing := [file for file in files if not file.exists()]):
        raise InputError(f"{missing[0]}: no such file. Run with --stage=0.")

    decode.remove_scores(hypotheses=searching)
    utterances = _search_in_jobs(search, decode, job_options) if searching else []
    scorer, scores = Scorer(references or {}), []
    for point, file in enumerate(files):
        if searching:
            hypotheses = transcripts_at(point, utterances, decode)
            write_file(file, format_transcripts(hypotheses, " \n"))
        else:
            hypotheses = read_transcripts(file)
        if references is not None:
            scores.append(Score(*options.grid[point], scorer.score(hypotheses), decode))
    if references is None:
        log.info("There is no %s, so only hypotheses are in %s.", data / "text", scoring)
        return None

    best = _best(scores, references, hypotheses, data)
    write_file(scoring / "test_filt.txt", format_transcripts(references))
    # Kaldi's files begin with the command that gives the three lines after it.
    header = f"compute-wer --text --mode=present ark:{scoring}/test_filt.txt ark,p:- \n"
    for score in scores:
        write_file(score.path, to_bytes(header + score.errors.report))
    write_file(scoring / "wer_details" / "lmwt", to_bytes(f"{best.lmwt}\n"))
    write_file(scoring / "wer_details" / "wip", to_bytes(f"{best.penalty}\n"))
    write_file(scoring / "best_wer", to_bytes(f"{best.line}\n"))
    return best


def best_wer(
    data: DataDir, lang: LangDir, decode: DecodeDir, options: ScoringOptions = _DEFAULT_GRID
) -> Score:
    """Return the result that `score_directory` would, but write nothing. It needs `text`."""
    references = read_references(data)
    failed = Job(1, 1).failed
    utterances = list(find_best_paths(decode.archives, lang, options.grid, failed))
    scorer, scores = Scorer(references), []
    for point, (lmwt, penalty) in enumerate(options.grid):
        hypotheses = transcripts_at(point, utterances, decode)
        scores.append(Score(lmwt, penalty, scorer.score(hypotheses), decode))
    return _best(scores, references, hypotheses, data)


@dataclass(frozen=True)
class _Search:
    lang: LangDir
    options: ScoringOptions

    def rows(self, archives: Sequence[Path], failed: Failed) -> Iterator[Row]:
        for paths in find_best_paths(archives, self.lang, self.options.grid, failed):
            yield paths.key, (paths.distinct, paths.chosen)


def _search_in_jobs(search: _Search, decode: DecodeDir, job_options: JobOptions) -> list[BestPaths]:
    inputs = [search.lang.words_file]
    rows = run_on_lattices(
        "best_path", search, decode.archives, inputs, decode.scoring_dir, job_options
    )
    return [
        BestPaths(key, list(map(tuple, distinct)), chosen)
        for key, (distinct, chosen) in rows.items()
    ]


def _best(
    scores: Sequence[Score], references: Transcripts, hypotheses: Transcripts, data: DataDir
) -> Score:
    """Return the first of the lowest scores, as Kaldi does, and report what was not scored."""
    best = min(scores, key=lambda score: score.wer)
    check_coverage(references, hypotheses, data, best.decode)
    return best


def check_coverage(
    references: Transcripts, hypotheses: Collection[str], data: DataDir, decode: DecodeDir
) -> None:
    """Warn of utterances that cannot be scored. It is an error if no word can."""
    text = data / "text"
    if not any(references.get(key) for key in hypotheses):
        raise InputError(
            f"{text} has no words for any utterance of {decode}. Is it the right data set?"
        )
    for these, those, lack in (
        (references, hypotheses, f"a usable lattice in {decode}"),
        (hypotheses, references, f"a line in {text}"),
    ):
        if keys := [key for key in these if key not in those]:
            shown = " ".join(keys[:5]) + " ..." * (len(keys) > 5)
            log.warning("%d not scored, for lack of %s: %s", len(keys), lack, shown)
