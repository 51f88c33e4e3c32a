"""`fit.tsv`: how well each utterance fits its transcript, worst first."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kaldi_bayes import io
from kaldi_bayes.alignment.scoring import Fit
from kaldi_bayes.experiment.archives import AliDir, job_archives
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.jobs.receipts import for_job

TABLE, PARTS = "fit.tsv", ".fit.JOB"
STRETCH = 0.25  # Seconds: about a short word.

_COLUMNS = "utterance", "speaker", "seconds", "fit", "worst_fit", "worst_at", "loglike", "note"


@dataclass(frozen=True)
class Part:
    """One job's rows."""

    utt2spk: Mapping[str, str]
    frame_shift: float
    rows: list[Sequence[str]] = field(default_factory=list)

    def measured(self, utt: str, frames: int, fit: Fit, note: str) -> None:
        """Add an utterance that was aligned."""
        seconds, worst_at = frames * self.frame_shift, fit.worst_start * self.frame_shift
        numbers = (
            f"{seconds:.2f} {fit.overall:.4f} {fit.worst:.2f} {worst_at:.2f} {fit.loglike:.2f}"
        )
        self.rows.append([utt, self.utt2spk[utt], *numbers.split(), note])

    def failed(self, utt: str, cause: str) -> None:
        """Add one that was not."""
        line = re.sub(r"[\r\n]", " ", cause)
        self.rows.append([utt, self.utt2spk[utt], *[""] * 5, f"not aligned: {line}"])

    def write(self, out: AliDir, job: int) -> None:
        """Write the rows for `gather`."""
        io.write_file(for_job(out / PARTS, job), format_table(self.rows))


def gather(out: AliDir) -> None:
    """Write the table from the jobs' parts. Those that were not aligned come first."""

    def rank(line: bytes) -> tuple[float, bytes]:
        fit = line.split(b"\t")[_COLUMNS.index("fit")]
        return float(fit) if fit else -math.inf, line

    parts = (path.read_bytes() for path in job_archives(out.path, PARTS))
    lines = sorted((line for each in parts for line in each.splitlines(keepends=True)), key=rank)
    io.write_file(out / TABLE, b"".join([format_table([_COLUMNS]), *lines]))
