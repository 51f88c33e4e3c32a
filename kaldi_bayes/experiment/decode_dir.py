"""A decode directory: its lattices, its model and its scores."""

import hashlib
import logging
import re
import shutil
from itertools import count
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import (
    ArchiveDir,
)
from kaldi_bayes.experiment.lang_dir import LangDir

log = logging.getLogger(__name__)

LATTICES = "lat.JOB.gz"

_WER_FILE = re.compile(r"wer_\d+(_[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?")
_PENALTY_FOLDER = re.compile(r"penalty_[-+.\de]+")
_WRITTEN = "log/.transcripts.sha256"  # tells whether a person has changed the transcripts


class DecodeDir(ArchiveDir):
    """A directory that has `lat.JOB.gz`, or is about to get them."""

    pattern, codec = LATTICES, io.LATTICE

    @property
    def parent(self) -> Path:
        """The model's directory: as `dirname` gives it, or else through `..`."""
        return self / ".." if self.path.name in ("", "..") else self.path.parent

    @property
    def graphs(self) -> list[LangDir]:
        """The graph directories beside it."""
        return [LangDir(path.parent) for path in sorted(self.parent.glob("graph*/HCLG.fst"))]

    def warn_of_other_words(self, lang: LangDir) -> None:
        """Warn if there are graphs beside it, and none numbers its words as `lang` does."""
        graphs = [graph for graph in self.graphs if graph.existing("words.txt")]
        if graphs and not any(graph.has_words_of(lang) for graph in graphs):
            log.warning(
                "%s gives words other ids than %s. If %s was decoded with that graph, its words "
                "come out wrong: name %s in place of %s.",
                *(lang.words_file, graphs[0].words_file, self, graphs[0], lang),
            )

    @property
    def scoring_dir(self) -> Path:
        """Holds the hypotheses and the best score."""
        return self / "scoring_kaldi"

    @property
    def transcripts_file(self) -> Path:
        """Holds the best words of each lattice, in the form of `text`."""
        return self / "transcripts.txt"

    def write_transcripts(self, content: bytes) -> None:
        """Replace `transcripts_file`."""
        self._remove_transcripts()
        io.write_file(self / _WRITTEN, hashlib.sha256(content).digest())
        io.write_file(self.transcripts_file, content)

    def _remove_transcripts(self) -> None:
        """Remove the file if it is as we wrote it, and otherwise give it another name."""
        path, record = self.transcripts_file, self / _WRITTEN
        ours = record.read_bytes() if record.is_file() else None
        if not path.exists() or (
            path.is_file() and hashlib.sha256(path.read_bytes()).digest() == ours
        ):
            path.unlink(missing_ok=True)
            return
        names = (self / f"transcripts.kept{number}.txt" for number in count(1))
        path.rename(kept := next(name for name in names if not name.exists()))
        log.warning("%s may have been edited, so it is kept as %s.", path, kept.name)

    @property
    def wer_files(self) -> list[Path]:
        """The `wer_*` files by penalty, then LM weight: the order in which Kaldi breaks ties."""
        paths = [path for path in self.path.glob("wer_*") if _WER_FILE.fullmatch(path.name)]
        return sorted(paths, key=lambda path: [*map(float, path.name.split("_")[:0:-1])])

    def best_line(self, shown_as: "DecodeDir | None" = None) -> str | None:
        """Return the lowest `%WER` line of the `wer_*` files, and its file's name after it."""
        results = []
        for path in self.wer_files:
            if match := re.search(r"^%WER ([\d.]+) .*", io.to_str(path.read_bytes()), re.MULTILINE):
                line = f"{match[0].rstrip()} {(shown_as or self) / path.name}"
                results.append((float(match[1]), line))
        return min(results, key=lambda result: result[0])[1] if results else None

    def recorded_weights(self) -> tuple[float, float] | None:
        """Return the LM weight and penalty in `best_wer`, unless the lattices are newer."""
        record = self.scoring_dir / "best_wer"
        changed = max(path.stat().st_mtime for path in self.archives)
        if not record.is_file() or record.stat().st_mtime < changed:
            return None
        name = io.to_str(record.read_bytes()).strip().replace("\\", "/").rpartition("/")[2]
        if not _WER_FILE.fullmatch(name):
            return None
        lmwt, penalty, *_ = *map(float, name.split("_")[1:]), 0.0
        return (lmwt, penalty) if lmwt else None

    def remove_scores(self, *, hypotheses: bool = True, transcripts: bool = True) -> None:
        """Remove what was computed from the lattices. Call it before replacing them."""
        stale = [self.scoring_dir / name for name in ("best_wer", "test_filt.txt", "wer_details")]
        stale += self.wer_files
        if hypotheses:
            stale += (p for p in self.scoring_dir.glob("*") if _PENALTY_FOLDER.fullmatch(p.name))
        if transcripts:
            self._remove_transcripts()
        for path in stale:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
