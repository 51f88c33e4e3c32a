"""Turn a decode directory into posteriors, minimum-Bayes-risk transcripts and a CTM."""

import logging
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.evaluation import mbr
from kaldi_bayes.evaluation.confidence import Calibration, normalised_cross_entropy
from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.wer import Scorer
from kaldi_bayes.evaluation.word_times import word_times
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import Directory, check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.recordings import Recordings
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io import GMM_MODEL, read_object, to_bytes
from kaldi_bayes.jobs import replace_files
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import MbrOptions, WeightOptions
from kaldi_bayes.stages.scoring.per_lattice import Spell, run_on_lattices
from kaldi_bayes.stages.scoring.plausibility import check_hypotheses, checked_references
from kaldi_bayes.stages.scoring.transcripts import (
    Transcripts,
    filtered,
    format_transcripts,
    has_references,
)
from kaldi_bayes.stages.scoring.weights import choose_weights

log = logging.getLogger(__name__)

_OUTPUTS = ("hyp.txt", "wer", "ctm", "risk.txt", "nbest.txt", "posteriors.txt")


def decode_mbr(
    data_dir: Path,
    lang_dir: Path,
    decode_dir: Path,
    out_dir: Path,
    options: MbrOptions,
    weights: WeightOptions,
    job_options: JobOptions,
) -> None:
    """Fill `out_dir`, and print the errors if there is a `text`. `hyp.txt` is written last."""
    data, lang, decode = DataDir(data_dir), LangDir(lang_dir), DecodeDir(decode_dir)
    check_separate(out_dir, data, lang, decode)
    job_options.warn_if_given("stage", "here, since there is only one step")
    archives = decode.archives
    Directory(out_dir).check_replaceable("mbr", *_OUTPUTS)
    decode.warn_of_other_words(lang)
    lmwt, penalty = choose_weights(data, lang, decode, weights)
    log.info("Decoding with LM weight %g and insertion penalty %g.", lmwt, penalty)
    references = checked_references(data, lang) if has_references(data) else None
    model, recordings, inputs = None, None, []
    if not options.skip_ctm:
        model = _model_file(decode, options)
        lang.check_phones(model.parent, read_object(model, GMM_MODEL).transitions)
        try:
            inputs += [model, lang.word_finder_file]
        except InputError as error:
            raise InputError(f"{error} Or give --skip-ctm, to go without times.") from None
        recordings = Recordings(data, options.frame_shift, model.parent)

    task = _Task(lang, model, lmwt, penalty, options)
    rows = run_on_lattices("mbr", task, archives, out_dir, job_options, *inputs)
    files = _listings(rows)
    calibration = Calibration(options.confidence_slope, options.confidence_offset)
    if recordings:
        timed = {
            key: zip(
                row["words"],
                [recordings.in_seconds(key, span) for span in row["spans"]],
                calibration.apply(row["confidences"]),
                strict=True,
            )
            for key, row in rows.items()
        }
        files["ctm"] = recordings.ctm(timed)
    hypotheses = filtered({key: tuple(row["words"]) for key, row in rows.items()}, "hyp")
    lines = ""
    if references is not None:
        check_hypotheses(references, hypotheses, data, lang, decode)
        best_paths = filtered({key: tuple(row["nbest"][0]) for key, row in rows.items()}, "hyp")
        shared = best_paths.keys() & hypotheses.keys()  # A filter may drop a line.
        compared = ({key: each[key] for key in shared} for each in (best_paths, hypotheses))
        before, after = map(Scorer(references).score, compared)
        lines = f"Best path: {before.line}\nMBR:       {after.line}\n"
        files["wer"] = to_bytes(after.report)
        if recordings:
            _advise_calibration(rows, references, hypotheses, calibration)
    files["hyp.txt"] = format_transcripts(hypotheses)

    replace_files(out_dir, files, *_OUTPUTS)
    print(lines, end="")


def _model_file(decode: DecodeDir, options: MbrOptions) -> Path:
    model = options.model or Path(os.path.normpath(decode / ".." / "final.mdl"))
    if not model.is_file():
        raise InputError(f"{absence(model)}. Word times need --model, or use --skip-ctm.")
    return model


def _advise_calibration(
    rows: dict[str, Any], references: Transcripts, hypotheses: Transcripts, used: Calibration
) -> None:
    """Log how good the confidences are, and the options that would suit these references."""
    values, marks = [], []
    for key, words in hypotheses.items():
        # A recipe's filter may have added or removed words.
        if key in references and key in rows and len(words) == len(rows[key]["words"]):
            values += rows[key]["confidences"]
            marks += Edits.of(references[key], words, sclite=True).correct
    if any(marks) and not all(marks):
        posteriors, correct = np.array(values), np.array(marks)
        best = Calibration.fit(posteriors, correct)
        now, then = (normalised_cross_entropy(c.apply(posteriors), correct) for c in (used, best))
        advice = f"--confidence-slope={best.slope} --confidence-offset={best.offset}"
        log.info("The confidences' NCE is %.3f. It would be %.3f with %s", now, then, advice)


def _listings(rows: dict[str, Any]) -> dict[str, bytes]:
    """Return the risks, N-best lists and posteriors, as Kaldi's text archives."""
    risks, posteriors = {}, {}
    nbest: Transcripts = {}
    for key, row in rows.items():
        risks[key] = (f"{row['risk']:.6g}",)
        nbest |= {f"{key}-{rank}": words for rank, words in enumerate(row["nbest"], 1)}
        posteriors[key] = ("[", *(f"{value:.6g}" for value in row["posteriors"]), "]")
    return {
        "risk.txt": format_transcripts(risks),
        "nbest.txt": format_transcripts(nbest),
        "posteriors.txt": format_transcripts(posteriors),
    }


@dataclass(frozen=True)
class _Task:
    lang: LangDir
    model: Path | None  # to time the words with
    lmwt: float
    penalty: float
    options: MbrOptions

    @cached_property
    def transitions(self) -> Transitions | None:
        model = read_object(self.model, GMM_MODEL) if self.model else None
        return Transitions.of(model.transitions) if model else None

    def row(self, lattice: SortedLattice, spell: Spell) -> object:
        posterior = PathPosterior.of(lattice, self.lmwt, self.penalty, self.options.posterior_scale)
        best, listed = mbr.decode_mbr(posterior), posterior.hypotheses(self.options.n)
        row: dict[str, Any] = {
            "words": spell(best.words.tolist()),
            "confidences": best.confidences.tolist(),
            "risk": best.risk,
            "nbest": [spell(ids.tolist()) for ids in listed.words],
            "posteriors": listed.posteriors.tolist(),
        }
        if self.transitions:
            row["spans"] = word_times(posterior, best, self.transitions, self.lang.word_finder)
        return row
