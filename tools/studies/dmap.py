"""How the two discriminative MAP updates behave, beside MAP, on the first set.

The lists are short, because every update realigns all the hypotheses.
"""

import re
from collections import Counter

from workspace import Workspace, table

from studies.discriminative import with_dmt

SHORT = "--n=5", "--lattice-passes=0"
PURE = "--dmap-ml-weight=0", "--dmap-prior-scale=0.1"
UPDATES = (
    ("--dmap-update=weak-sense",),
    ("--dmap-update=weak-sense", *PURE),
    ("--dmap-update=reverse-jensen", *PURE),
)


def run(workspace: Workspace) -> str:
    si, data = workspace.train_prior("si", "ml_si"), workspace.sets[0]
    system, rows = with_dmt(workspace, si), []
    for name, source, flags in (
        ("Unadapted", si, ("--method=none", "--realign=true")),
        ("MAP", si, ("--method=map",)),
        ("MAP + DMT", system, ("--method=map",)),
    ):
        result = workspace.rescore(source, data, *SHORT, *flags)
        rows.append([name, f"{result.wer:.2f}", "", "", f"{result.cpu:.0f}"])
    for update in UPDATES:
        flags = *SHORT, "--method=dmap", "--dmap-iters=4", *update
        result, tallies = workspace.rescore(system, data, *flags), Counter[str]()
        logs = workspace.path / workspace.decode_dir(system, data, *flags) / "log"
        for log in logs.glob("rescore.*.log"):
            for name, count in re.findall(r"dmap ([a-z ]+): (\d+)", log.read_text()):
                tallies[name] += int(count)
        fell = tallies["transforms whose objective fell"] / tallies["transforms"]
        rise = (tallies["gain in millinats"] - tallies["loss in millinats"]) / tallies["transforms"]
        cells = f"{result.wer:.2f}", f"{fell:.1%}", f"{rise / 1000:.2f}", f"{result.cpu:.0f}"
        rows.append([f"`{' '.join(update)}`", *cells])
    return table(["Method", data, "Objective fell", "Mean rise, nats", "CPU seconds"], rows)
