"""What the studies of online adaptation share: utterances in memory, kept results, and charts."""

import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

from alignments import alignments
from workspace import ROOT, Workspace

sys.path.insert(0, str(ROOT))

from kaldi_bayes import SpeakerState, io
from kaldi_bayes.evaluation.report.charts import Axis, Chart, Series, colour
from kaldi_bayes.evaluation.wer import Scorer
from kaldi_bayes.experiment.archives import job_archives
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.speaker.state import State

OLDEST_CHILD = 15


class DataSet:
    """A data set's features, first-pass lattices and alignments."""

    def __init__(self, workspace: Workspace, name: str) -> None:
        os.chdir(workspace.path)  # Features are named from here.
        self._workspace, self._name = workspace, name
        self.data, self._pipeline = (
            DataDir(f"data/{name}"),
            io.FeaturePipeline.from_dir("exp/si"),
        )
        self.scorer = Scorer({utt: tuple(words) for utt, words in self.data.text.items()})
        self._words = io.read_symbols("exp/si/graph/words.txt")

    @cached_property
    def utterances(self) -> dict[str, Utterance]:
        paths = job_archives(Path(self._workspace.first_pass(self._name)), "lat.JOB.gz")
        return {
            utt: Utterance(self.data.features(utt, self._pipeline), SortedLattice.of(lattice))
            for path in paths
            for utt, lattice in io.read_archive(path, io.LATTICE)
        }

    @cached_property
    def transcribed(self) -> dict[str, Utterance]:
        path = Path(alignments(self._workspace, self._name), "ali.1.gz")
        pairs = io.read_archive(path, io.INT_VECTOR)
        return {utt: aligned(self.data.features(utt, self._pipeline), tids) for utt, tids in pairs}

    def group(self, children: bool) -> list[str]:
        """Return the children's or the adults' utterances: all first ones, then all second ones."""
        ages = io.read_text_table(self.data.path / "spk2age")
        own = [
            u for s, u in self.data.spk2utt.items() if (int(ages[s][0]) <= OLDEST_CHILD) == children
        ]
        return [utts[i] for i in range(max(map(len, own))) for utts in own if i < len(utts)]

    def best_transcripts(self, lattices: Mapping[str, SortedLattice]) -> dict[str, tuple[str, ...]]:
        """Return the best paths, at those weights of the usual grid that make the fewest errors."""
        grid, words = ScoringOptions().grid, self._words
        weights = [1 / lmwt for lmwt, _ in grid], [float(penalty) for _, penalty in grid]
        paths = {utt: lattice.best_words(*weights) for utt, lattice in lattices.items()}
        candidates = (
            {utt: tuple(words[w] for w in own[i].tolist()) for utt, own in paths.items()}
            for i in range(len(grid))
        )
        return min(candidates, key=lambda transcripts: self.scorer.score(transcripts).wer)

    def wer(self, state: State, utts: Sequence[str]) -> float:
        """Return the best word error rate on the usual grid, with nothing learnt from `utts`."""
        lattices = {utt: state.score(self.utterances[utt]).lattice for utt in utts}
        return self.scorer.score(self.best_transcripts(lattices)).wer


def new_state(exp_dir: str, kind: str = "online", **options: object) -> State:
    """Return the state behind the Python interface, which takes lattices too."""
    return getattr(SpeakerState, kind)(exp_dir, **options)._state


def kept(workspace: Workspace, key: object, measure: Callable[[], object]):
    """Return what `measure` gives, or what it gave for this key in an earlier run."""
    path, name = workspace.path / "measurements.json", json.dumps(key, sort_keys=True)
    results = json.loads(path.read_text()) if path.exists() else {}
    if name not in results:
        print(name, file=sys.stderr)
        results[name] = measure()
        io.write_file(path, json.dumps(results, indent=1).encode())
    return results[name]


def draw(
    name: str,
    title: str,
    curves: Mapping[str, Sequence],
    x: Axis | str,
    y: str = "WER (%)",
    dashed=(),
) -> str:
    """Write docs/images/<name>.svg from each curve's (x, y) points, and return its Markdown."""
    series = [Series(n, colour(i), curves[n], n in dashed) for i, n in enumerate(curves)]
    xs, ys = zip(*(point for points in curves.values() for point in points), strict=True)
    chart = Chart(
        title, series, Axis.around(x, xs) if isinstance(x, str) else x, Axis.around(y, ys)
    )
    (ROOT / "docs" / "images" / f"{name}.svg").write_text(chart.lines(dots=False) + "\n")
    return f"![{title}](../images/{name}.svg)\n"
