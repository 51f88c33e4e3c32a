"""The closing lines of a stage: the new lattices' WER, beside figures that compare with it."""

import logging
import os
import re
from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.jobs import claim
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import LMWT, WeightOptions
from kaldi_bayes.stages.scoring.grid import DEFAULT_GRID, GridHypotheses, lowest, write_scores
from kaldi_bayes.stages.scoring.per_lattice import run_on_lattices
from kaldi_bayes.stages.scoring.plausibility import (
    check_hypotheses,
    check_overlap,
    checked_references,
    warn_of_other_ids,
)
from kaldi_bayes.stages.scoring.recipe_script import SCRIPT, RecipeScript, grid_in
from kaldi_bayes.stages.scoring.rivals import advice, better_decodes
from kaldi_bayes.stages.scoring.transcripts import (
    BestPaths,
    Grid,
    Transcripts,
    best_words,
    filtered_words,
    format_transcripts,
    has_references,
    no_references,
    read_references,
)

log = logging.getLogger(__name__)

_WER_LINE = re.compile(r"%WER ([\d.]+) \[ \d+ / (\d+)")


def check_scorable(data: DataDir, lang: LangDir, scoring_opts: str = "") -> None:
    """Raise now what `score_and_compare` would raise of these directories after all the work."""
    _ = lang.words, data.utt2spk, _own_grid(scoring_opts, by_recipe=os.access(SCRIPT, os.X_OK))
    try:
        if has_references(data):
            check_overlap(read_references(data), data.utt2spk, data, data / "utt2spk")
            filtered_words(lang.words.values())
    except InputError as error:
        cause = str(error) + "." * (not str(error).endswith(("?", ".")))
        raise InputError(f"{cause} To go on without scoring, give --skip-scoring.") from None


def conclude_decode(
    script: RecipeScript, first_pass: DecodeDir | None, skip_scoring: bool, weights: WeightOptions
) -> None:
    """End `decode`: write the transcripts, and score them if that can and may be done."""
    data, lang, out = script.data, script.lang, script.out
    if skip_scoring:
        grid = DEFAULT_GRID
    elif has_references(data) or script.can_run():
        score_and_compare(script, first_pass, weights, advise=False)
        return
    else:
        log.info("%s, so nothing is scored.", no_references(data))
        grid, unread = _own_grid(script.options, by_recipe=os.access(SCRIPT, os.X_OK))
        _warn_of(unread)
    _write_at(_given(_untuned_point(grid), weights), lang, out, script.cmd)


def _untuned_point(grid: Grid) -> tuple[float, str]:
    """Return the LM weight and penalty to use when no references can choose them."""
    return min(grid, key=lambda point: (abs(point[0] - LMWT), abs(float(point[1]))))


def _given(point: tuple[float, str], weights: WeightOptions | None) -> tuple[float, str]:
    lmwt, penalty = weights.over(*point) if weights else point
    return lmwt, str(penalty)


def _write_at(point: tuple[float, str], lang: LangDir, out: DecodeDir, cmd: str) -> None:
    task = BestPaths(lang, [point])
    rows = run_on_lattices("best_path", task, out.archives, out.path, JobOptions(cmd=cmd))
    _write_transcripts(out, best_words(rows, 1)[0], point)


def _write_transcripts(out: DecodeDir, words: Transcripts, point: tuple[float, str]) -> None:
    out.write_transcripts(format_transcripts(words))
    message = "The transcripts are in %s (LM weight %g, insertion penalty %s)."
    log.info(message, out.transcripts_file, *point)


def score_and_compare(
    script: RecipeScript,
    first_pass: DecodeDir | None,
    weights: WeightOptions | None = None,
    advise: bool = True,
) -> None:
    """Score the script's `out`, and print its best `%WER` line after that of `first_pass`.

    Any better decode of the same data that the recipe has follows and, with `advise`, the `decode`
    command to run. The recipe's `local/score.sh` gives all the figures if it can run, and `score`
    otherwise. Only `out` is written to. It also gets the transcripts at the best weights,
    or at any that are given. `score` takes its grid from the script's options.
    """
    data, lang, out, jobs = script.data, script.lang, script.out, JobOptions(cmd=script.cmd)
    check_separate(out, first_pass)
    _ = out.archives  # A missing directory is named, and not made.
    claim(out.path)
    by_recipe = script.can_run()
    grid, unread = _own_grid(script.options, by_recipe)
    scorable = has_references(data)
    if first_pass is not None and (scorable or by_recipe):
        first_pass.warn_of_other_words(lang)
    references = checked_references(data, lang) if scorable else {}
    ours = GridHypotheses.search_in_jobs(lang, out, grid, jobs)
    scores = ours.scores(references)
    best = lowest(scores)
    warned = scorable and check_hypotheses(references, best.hypotheses, data, lang, out)
    judge = None
    if by_recipe and (line := script.score()):
        judge = _Judge(references, ours, line, script)
    else:
        _warn_of(unread)
        if scorable:
            write_scores(out, ours, scores, references)
            judge = _Judge(references, ours, best.line, None)
        else:
            write_scores(out, ours)
            if not by_recipe:
                log.info("%s, so nothing is scored.", no_references(data))
    point = _given((best.lmwt, best.penalty) if scorable else _untuned_point(grid), weights)
    if point in grid:
        _write_transcripts(out, ours.unfiltered[grid.index(point)], point)
    else:
        _write_at(point, lang, out, script.cmd)
    if judge is None:
        return

    after = judge.own_line
    if first_pass is not None:
        earlier = GridHypotheses.search(lang, first_pass, grid)
        if scorable:
            check_overlap(references, earlier.keys & ours.keys, data, first_pass)
            if not warned:  # A second search may have had another graph.
                warn_of_other_ids(references, earlier.transcripts[0], data, lang, first_pass)
        before, after = judge.pair(earlier, "before")
        print(f"Before: {before}")
    print(f"After:  {after}")
    rivals = better_decodes(data, lang, first_pass, ours, references) if scorable else []
    pairs = [judge.pair(rival, rival.decode.path.name) for rival in rivals]
    pairs = [(theirs, own) for theirs, own in pairs if _wer(theirs) < _wer(own)]
    for theirs, own in pairs:
        print(f"Better: {theirs}" + f" (against {_wer(own):.2f} on those words)" * (own != after))
    if pairs and advise and first_pass is not None:
        print(advice(data, lang, first_pass, out))


def _own_grid(scoring_opts: str, by_recipe: bool) -> tuple[Grid, list[str]]:
    try:
        return grid_in(scoring_opts)
    except InputError:
        if not by_recipe:
            raise
        return DEFAULT_GRID, [scoring_opts]  # The script has its own defaults and limits.


def _warn_of(unread: list[str]) -> None:
    if unread:
        log.warning("--scoring-opts: %s has no effect without %s.", " ".join(unread), SCRIPT)


@dataclass(frozen=True)
class _Judge:
    """Scores other directories as the new one was scored."""

    references: Transcripts
    ours: GridHypotheses
    own_line: str  # on all its utterances
    script: RecipeScript | None

    def pair(self, theirs: GridHypotheses, name: str) -> tuple[str, str]:
        """Return the best lines of `theirs` and of ours, on the utterances that both have."""
        shared = theirs.keys & self.ours.keys
        line, own = self._line(theirs, shared, name), self.own_line
        if self._has_more(self.ours, shared):
            own = self._line(self.ours, shared, f"{name}_after")
        if len({match[2] for match in map(_WER_LINE.match, (line, own)) if match}) > 1:
            line = f"unknown, because {theirs.decode} was scored on other words"
        return line, own

    def _has_more(self, found: GridHypotheses, keys: set[str]) -> bool:
        extra = set().union(*found.transcripts) - keys
        return bool(extra & self.references.keys() if self.references else extra)

    def _line(self, found: GridHypotheses, keys: set[str], name: str) -> str:
        if self.script is None:
            return found.best(self.references, keys).line
        line = self.script.best_line(
            found.decode, keys if self._has_more(found, keys) else None, name
        )
        return line or f"unknown, because {SCRIPT} failed on {found.decode}"


def _wer(line: str) -> float:
    return float(match[1] if (match := _WER_LINE.match(line)) else "nan")
