"""Compare decode directories, and write the page, its data and its figures."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.report.comparison import Contender, compare
from kaldi_bayes.evaluation.report.figures import draw_figures
from kaldi_bayes.evaluation.report.page import render_page
from kaldi_bayes.evaluation.report.rankings import Ranked
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.jobs import replace_files
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ReportOptions, WeightOptions
from kaldi_bayes.stages.scoring.per_lattice import Spell, run_on_lattices
from kaldi_bayes.stages.scoring.plausibility import check_hypotheses, checked_references
from kaldi_bayes.stages.scoring.transcripts import filtered, has_references, no_references
from kaldi_bayes.stages.scoring.weights import tune_alike

PAGE = "report.html"

# An earlier report may have compared more systems, and so have had more figures.
_OUTPUTS = PAGE, "report.json", "figure_change.svg", "figure_log_ratios.svg"


def report(
    data_dir: Path,
    lang_dir: Path,
    decode_dirs: Sequence[Path],
    report_dir: Path,
    options: ReportOptions,
    weights: WeightOptions,
    job_options: JobOptions,
) -> None:
    """Write `report.json`, `figure_*.svg` and lastly the page. Print each error rate."""
    data, lang, decodes = DataDir(data_dir), LangDir(lang_dir), [*map(DecodeDir, decode_dirs)]
    check_separate(report_dir, data, lang, *decodes)
    job_options.warn_if_given("stage", "here, since there is only one step")
    if (report_dir / "lat.1.gz").exists():
        raise InputError(f"{report_dir} is a decode directory. Name the report's directory last.")
    Directory(report_dir).check_replaceable("nbest_1", *_OUTPUTS)
    names = _names(decode_dirs, options.names)
    archives = [decode.archives for decode in decodes]
    if not has_references(data):
        raise InputError(f"{no_references(data)}, so there are no errors to compare.")
    spk2utt, references = data.spk2utt, checked_references(data, lang)
    tuned = tune_alike(data, lang, decodes, weights)

    systems = []
    shared = {key for keys in spk2utt.values() for key in keys if references.get(key)}
    for index, directory in enumerate(decodes):
        directory.warn_of_other_words(lang)
        lmwt, penalty = tuned[index]
        task = _Task(lang, lmwt, penalty, options.n)
        rows = run_on_lattices(f"nbest_{index + 1}", task, archives[index], report_dir, job_options)
        lists = _ranked(rows)
        best = {key: ranked.words[0] for key, ranked in lists.items()}
        check_hypotheses(references, best, data, lang, directory)
        shared &= rows.keys()
        systems.append(Contender(names[index], str(directory), lmwt, penalty, lists))
    if not shared:
        raise InputError(
            f"No utterance of {data / 'utt2spk'} has words in text and a lattice in every "
            "decode directory."
        )

    found = compare(str(data), references, spk2utt, systems, options)
    figures = draw_figures(found)
    files = {f"figure_{name}.svg": f"{svg}\n" for name, svg in figures.items()}
    files["report.json"] = json.dumps(found, indent=1, allow_nan=False) + "\n"
    files[PAGE] = render_page(found, figures)
    contents = {name: text.encode() for name, text in files.items()}
    replace_files(report_dir, contents, *_OUTPUTS)
    tests = {pair["second"]: pair["mapsswe"] for pair in found["pairs"] if pair["first"] == 0}
    for index, system in enumerate(found["systems"]):
        wer = "%WER {value:.2f} [ {low:.2f}, {high:.2f} ]".format(**system["wer"])
        test = f" (p = {tests[index]['p']:.2g} against the first)" if index else ""
        print(f"{wer}{' [PARTIAL]' * bool(found['left_out'])} {system['directory']}{test}")
    print(f"Report: {report_dir / PAGE}")


def _names(decode_dirs: Sequence[Path], given: str) -> list[str]:
    """Return the given names, or else the paths without the folders that they all share."""
    if given:
        names = [name.strip() for name in given.split(",")]
        if len(names) != len(decode_dirs) or not all(names):
            raise InputError(f"--names must give {len(decode_dirs)} names, not {given!r}")
        return names
    paths = [Path(os.path.abspath(directory)) for directory in decode_dirs]
    root = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(root)) for path in paths]


def _ranked(rows: dict[str, Any]) -> dict[str, Ranked]:
    """Return the lists, after the recipe's filter."""
    everything = (words for listed, _, _ in rows.values() for words in listed)
    numbered = filtered({f"h{i}": tuple(words) for i, words in enumerate(everything)}, "hyp")
    # A filter may change a key's case, or drop a line that it has emptied.
    numbered = {key.lower(): words for key, words in numbered.items()}
    numbers = count()
    return {
        key: Ranked([numbered.get(f"h{next(numbers)}", ()) for _ in listed], *scores)
        for key, (listed, *scores) in rows.items()
    }


@dataclass(frozen=True)
class _Task:
    lang: LangDir
    lmwt: float
    penalty: float
    n: int

    def row(self, lattice: SortedLattice, spell: Spell) -> object:
        best = PathPosterior.of(lattice, self.lmwt, self.penalty).hypotheses(self.n)
        words = [spell(ids.tolist()) for ids in best.words]
        return words, best.posteriors.tolist(), best.loglikes.tolist()
