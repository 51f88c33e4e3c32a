"""How discriminative MAP behaves under each criterion and update, beside MAP.

The lists are short, because every update realigns all the hypotheses. All but the word error rates
are for the first set.
"""

import re
from collections import Counter
from itertools import product

from workspace import Workspace, table

from studies import on_list
from studies.discriminative import with_dmt

SHORT = on_list("--n=5", "--lattice-passes=0")
PURE = "--dmap-ml-weight=0", "--dmap-prior-scale=0.1"
UPDATES = (
    ("--dmap-update=weak-sense",),
    ("--dmap-update=weak-sense", *PURE),
    ("--dmap-update=reverse-jensen", *PURE),
)


def dmap_row(workspace: Workspace, system: str, criterion: str, update: tuple) -> list[str]:
    flags = *SHORT, "--method=dmap", "--dmap-iters=4", f"--dmap-criterion={criterion}", *update
    wers, tallies = " / ".join(workspace.wers(system, *flags)), Counter[str]()
    logs = workspace.path / workspace.decode_dir(system, workspace.sets[0], *flags) / "log"
    for log in logs.glob("rescore.*.log"):
        for name, count in re.findall(r"dmap ([a-z ]+): (\d+)", log.read_text()):
            tallies[name] += int(count)
    fell = tallies["transforms whose objective fell"] / tallies["transforms"]
    rise = (tallies["gain in millinats"] - tallies["loss in millinats"]) / tallies["transforms"]
    return [f"{criterion}, `{' '.join(update)}`", wers, f"{fell:.1%}", f"{rise / 1000:.2f}"]


def run(workspace: Workspace) -> str:
    si = workspace.train_prior("si", "ml_si")
    system, rows = with_dmt(workspace, si), []
    for name, source, flags in (
        ("Unadapted", si, ("--method=none", "--realign=true")),
        ("MAP", si, ("--method=map",)),
        ("MAP + DMT", system, ("--method=map",)),
    ):
        rows.append([name, " / ".join(workspace.wers(source, *SHORT, *flags)), "", ""])
    rows += [dmap_row(workspace, system, *case) for case in product(("mpe", "mmi"), UPDATES)]
    return table(
        ["Method", f"WER, {' / '.join(workspace.sets)}", "Objective fell", "Mean rise, nats"], rows
    )
