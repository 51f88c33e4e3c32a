"""The LM weight and insertion penalty at which a decode directory is read."""

import logging
from pathlib import Path

from kaldi_bayes.io import to_str
from kaldi_bayes.settings.scoring import WeightOptions
from kaldi_bayes.stages.archives import job_archives
from kaldi_bayes.stages.score import WER_FILE, best_wer, check_directories

log = logging.getLogger(__name__)

_USUAL_LMWT = 10


def choose_weights(
    data_dir: Path, lang_dir: Path, decode_dir: Path, options: WeightOptions
) -> tuple[float, float]:
    """Return the LM weight and the penalty: those in `options`, or else the directory's best."""
    lmwt, penalty = options.lmwt, options.word_ins_penalty
    check_directories(data_dir, lang_dir)
    if lmwt is not None and penalty is not None:
        return lmwt, penalty
    if (best := _recorded_best(decode_dir)) is None:
        if (data_dir / "text").exists():
            score = best_wer(data_dir, lang_dir, decode_dir)
            best = score.lmwt, float(score.penalty)
        else:
            best = _USUAL_LMWT, 0.0
            if lmwt is None:
                log.warning("With no text to tune it on, --lmwt is %d.", _USUAL_LMWT)
    return best[0] if lmwt is None else lmwt, best[1] if penalty is None else penalty


def _recorded_best(decode_dir: Path) -> tuple[float, float] | None:
    """Read the weights from `best_wer`, unless the lattices have changed since it was written."""
    record = decode_dir / "scoring_kaldi" / "best_wer"
    changed = max(path.stat().st_mtime for path in job_archives(decode_dir, "lat.JOB.gz"))
    if not record.is_file() or record.stat().st_mtime < changed:
        return None
    name = to_str(record.read_bytes()).strip().rpartition("/")[2]
    if not WER_FILE.fullmatch(name):
        return None
    lmwt, penalty, *_ = *map(float, name.split("_")[1:]), 0.0
    return (lmwt, penalty) if lmwt else None
