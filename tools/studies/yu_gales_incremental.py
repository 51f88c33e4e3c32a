"""Yu and Gales's Table III: incremental inference in their set-up, on 20-best lists."""

from workspace import Workspace, table

from studies.adaptive_training import systems, wers
from studies.yu_gales import PAPERS

HISTORY = "--utterance-variance=0", "--hypothesis-weight=1", "--learn-from=best", "--rate-power=0"
# Each row's method and further options. The threshold is for systems without SAT.
ROWS = {
    "ML with a threshold": ("ml", "--strategy=threshold"),
    "ML": ("ml", "--min-count=0"),
    "MAP": ("map",),
    "VB": ("vb",),
}


def run(workspace: Workspace) -> str:
    trained, rows = systems(workspace, independent_rows=True), []
    for row, flags in ROWS.items():
        cells = (
            "-"
            if "threshold" in row and name.endswith("SAT")
            else wers(workspace, system, *flags, "--block=incremental", *PAPERS, *HISTORY)
            for name, system in trained.items()
        )
        rows.append([row, *cells])
    return table([f"WER, {' / '.join(workspace.sets)}", *trained], rows)
