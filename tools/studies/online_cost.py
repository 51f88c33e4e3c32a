"""The time and memory of an utterance, early and late in a stream of a thousand.

The stream repeats ten utterances, so that the same speech is measured at both ends. The early
state is kept aside, and the two take turns, so that both meet the same load on the machine.
"""

import time
import tracemalloc

from streams import DataSet, kept, new_state
from workspace import Workspace, table

FRAMES_A_SECOND, CYCLE, LENGTH = 100, 10, 1000
STATES = {
    "`rescore --block=incremental --supervision=nbest`": {
        "kind": "incremental",
        "supervision": "nbest",
    },
    "`adapt-online`": {},
    "`adapt-online --method=quasi-bayes`": {"method": "quasi-bayes"},
}


def measure(
    workspace: Workspace, exp_dir: str, options: dict, corpus: DataSet
) -> list[list[float]]:
    """Return the seconds, the megabytes at the peak and those on disk, early and then late."""
    cycle = list(corpus.utterances.values())[:: len(corpus.utterances) // CYCLE][:CYCLE]
    state, paths = new_state(exp_dir, **options), [workspace.path / f"{n}.state" for n in range(2)]
    for number in range(1, LENGTH + 1):
        state.rescore(cycle[number % CYCLE])
        if number in (CYCLE, LENGTH):
            state.save(paths[number == LENGTH])
    seconds, peaks = [[], []], []
    for _ in range(3):
        for times, path in zip(seconds, paths, strict=True):
            state.load(path)
            start = time.process_time()
            for utterance in cycle:
                state.rescore(utterance)
            times.append((time.process_time() - start) / CYCLE)
    for path in paths:
        tracemalloc.start()
        state.load(path)
        tracemalloc.reset_peak()
        for utterance in cycle:
            state.rescore(utterance)
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    speech = sum(len(each.features) for each in cycle) / CYCLE / FRAMES_A_SECOND
    sizes = [path.stat().st_size / 2**20 for path in paths]
    return [[sorted(times)[1] for times in seconds], peaks, sizes, [speech]]


def run(workspace: Workspace) -> str:
    exp_dir, rows = "exp/" + workspace.train_prior("si", "si_bayes"), []
    corpus = DataSet(workspace, workspace.sets[0])
    for name, options in STATES.items():
        seconds, peaks, sizes, (speech,) = kept(
            workspace, ["cost", options], lambda o=options: measure(workspace, exp_dir, o, corpus)
        )
        cells = [
            " / ".join(f"{scale * each:.{digits}f}" for each in pair)
            for pair, scale, digits in ((seconds, 1000, 0), (peaks, 1, 0), (sizes, 1, 1))
        ]
        rows.append([name, *cells, f"{speech / max(seconds):.0f}"])
    header = ["After 10 / after 1,000", "CPU ms", "Peak MB", "File MB", "Times real time"]
    return table(header, rows)
