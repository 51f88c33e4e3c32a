"""Score a decode directory on a grid, writing what `steps/scoring/score_kaldi_wer.sh` writes."""

import logging
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.wer import Scorer, WordErrors
from kaldi_bayes.io import to_bytes, write_file
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.stages.archives import job_archives
from kaldi_bayes.stages.lattice_jobs import Failed, Row, run_on_lattices
from kaldi_bayes.stages.transcripts import (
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

WER_FILE = re.compile(r"wer_\d+(_[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?")

_DEFAULT_GRID, _DEFAULT_JOBS = ScoringOptions(), JobOptions()


@dataclass(frozen=True)
class Score:
    """The result at one point of the grid."""

    lmwt: int
    penalty: str  # As spelt in file names.
    errors: WordErrors
    decode_dir: Path

    @property
    def wer(self) -> float:
        """The word error rate in percent, to two decimals."""
        return self.errors.wer

    @property
    def path(self) -> Path:
        """The `wer_*` file that holds this result, once the directory is scored."""
        return self.decode_dir / f"wer_{self.lmwt}_{self.penalty}"

    @property
    def line(self) -> str:
        """The result as `scoring_kaldi/best_wer` gives it."""
        return f"{self.errors.line} {self.path}"


def score_directory(
    data_dir: Path,
    lang_dir: Path,
    decode_dir: Path,
    options: ScoringOptions = _DEFAULT_GRID,
    job_options: JobOptions = _DEFAULT_JOBS,
) -> Score | None:
    """Write hypotheses, `wer_*` and `scoring_kaldi/best_wer`, and return the best result.

    Without `text`, write only the hypotheses and return None. From stage 1, count the errors in
    the hypothesis files that are already there.
    """
    scoring = decode_dir / "scoring_kaldi"
    files = [scoring / f"penalty_{penalty}" / f"{lmwt}.txt" for lmwt, penalty in options.grid]
    search = _plan(data_dir, lang_dir, decode_dir, options)
    references = read_references(data_dir) if (data_dir / "text").exists() else None
    warn_of_encodings(references or {}, search.words_file)
    searching = job_options.stage <= 0
    if not searching and (missing := [file for file in files if not file.exists()]):
        raise InputError(f"{missing[0]}: no such file. Run with --stage=0.")

    remove_scores(decode_dir, hypotheses=searching)
    utterances = _search_in_jobs(search, job_options) if searching else []
    scorer, scores = Scorer(references or {}), []
    for point, file in enumerate(files):
        if searching:
            hypotheses = transcripts_at(point, utterances, decode_dir)
            write_file(file, format_transcripts(hypotheses, " \n"))
        else:
            hypotheses = read_transcripts(file)
        if references is not None:
            scores.append(Score(*options.grid[point], scorer.score(hypotheses), decode_dir))
    if references is None:
        log.info("There is no %s, so only hypotheses are in %s.", data_dir / "text", scoring)
        return None

    best = _best(scores, references, hypotheses, data_dir)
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
    data_dir: Path, lang_dir: Path, decode_dir: Path, options: ScoringOptions = _DEFAULT_GRID
) -> Score:
    """Return the result that `score_directory` would, but write nothing. It needs `text`."""
    search = _plan(data_dir, lang_dir, decode_dir, options)
    references = read_references(data_dir)
    failed = Job(1, 1).failed
    utterances = list(find_best_paths(search.archives, search.words_file, options.grid, failed))
    scorer, scores = Scorer(references), []
    for point, (lmwt, penalty) in enumerate(options.grid):
        hypotheses = transcripts_at(point, utterances, decode_dir)
        scores.append(Score(lmwt, penalty, scorer.score(hypotheses), decode_dir))
    return _best(scores, references, hypotheses, data_dir)


def remove_scores(decode_dir: Path, *, hypotheses: bool = True) -> None:
    """Remove a directory's scores. Call it before replacing the lattices."""
    scoring = decode_dir / "scoring_kaldi"
    stale = [scoring / name for name in ("best_wer", "test_filt.txt", "wer_details")]
    stale += [path for path in decode_dir.glob("wer_*") if WER_FILE.fullmatch(path.name)]
    stale += scoring.glob("penalty_*") if hypotheses else []
    for path in stale:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class _Search:
    archives: tuple[Path, ...]
    words_file: Path
    options: ScoringOptions
    scoring_dir: Path

    def rows(self, archives: Sequence[Path], failed: Failed) -> Iterator[Row]:
        for paths in find_best_paths(archives, self.words_file, self.options.grid, failed):
            yield paths.key, (paths.distinct, paths.chosen)


def check_directories(data_dir: Path, lang_dir: Path) -> None:
    """Raise InputError unless each is a directory of its kind."""
    if not any((data_dir / name).exists() for name in ("text", "utt2spk")):
        raise InputError(f"{data_dir} is not a data directory: it has neither text nor utt2spk")
    if not (lang_dir / "words.txt").exists():
        raise InputError(f"{lang_dir} is not a lang or graph directory: it has no words.txt")


def _plan(data_dir: Path, lang_dir: Path, decode_dir: Path, options: ScoringOptions) -> _Search:
    check_directories(data_dir, lang_dir)
    archives = tuple(job_archives(decode_dir, "lat.JOB.gz"))
    return _Search(archives, lang_dir / "words.txt", options, decode_dir / "scoring_kaldi")


def _search_in_jobs(search: _Search, job_options: JobOptions) -> list[BestPaths]:
    inputs = [search.words_file]
    rows = run_on_lattices(
        "best_path", search, search.archives, inputs, search.scoring_dir, job_options
    )
    return [
        BestPaths(key, list(map(tuple, distinct)), chosen)
        for key, (distinct, chosen) in rows.items()
    ]


def _best(
    scores: Sequence[Score], references: Transcripts, hypotheses: Transcripts, data_dir: Path
) -> Score:
    """Return the first of the lowest scores, as Kaldi does, and report what was not scored."""
    best = min(scores, key=lambda score: score.wer)
    check_coverage(references, hypotheses, data_dir, best.decode_dir)
    return best


def check_coverage(
    references: Transcripts, hypotheses: Collection[str], data_dir: Path, decode_dir: Path
) -> None:
    """Warn of utterances that cannot be scored. It is an error if no word can."""
    text = data_dir / "text"
    if not any(references.get(key) for key in hypotheses):
        raise InputError(
            f"{text} has no words for any utterance of {decode_dir}. Is it the right data set?"
        )
    for these, those, lack in (
        (references, hypotheses, f"a usable lattice in {decode_dir}"),
        (hypotheses, references, f"a line in {text}"),
    ):
        if keys := [key for key in these if key not in those]:
            shown = " ".join(keys[:5]) + " ..." * (len(keys) > 5)
            log.warning("%d not scored, for lack of %s: %s", len(keys), lack, shown)
