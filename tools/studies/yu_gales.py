"""Yu and Gales's Tables I and II, for the speaker-independent system."""

from workspace import Workspace, table

from studies import on_list

PAPERS = ("--stats-weight=1", "--lattice-passes=0")
# Their error rates: ML-SI where they give it (Table I), and ML-SAT for FI and for Table II.
THEIRS = {
    ("none", "nbest"): "",
    ("fi", "nbest"): "- / 32.9",
    ("ml", "nbest"): "35.5 / 35.2",
    ("map", "nbest"): "32.2 / 31.8",
    ("vb", "nbest"): "31.8 / 31.5",
    ("ml", "1best"): "- / 34.4",
    ("map", "1best"): "- / 32.0",
    ("vb", "1best"): "- / 32.0",
}


def run(workspace: Workspace) -> str:
    system = workspace.train_prior("si", "si_rows", "--rank=0")
    rows = [["none", "-", *workspace.wers(system, *on_list("--method=none")), "32.8 / -"]]
    for (method, supervision), theirs in THEIRS.items():
        flags = f"--method={method}", f"--supervision={supervision}", *PAPERS
        flags += ("--min-count=0",) * (method == "ml")
        flags += ("--realign=true",) * (method == "none")
        name = "none, realigned" if method == "none" else method
        label = "-" if method in ("none", "fi") else supervision
        rows.append([name, label, *workspace.wers(system, *on_list(*flags)), theirs])
    sample = workspace.train_prior("si", "si_sample", "--estimator=sample")
    rows.append(["vb, prior by eq. 12", "nbest", *workspace.wers(sample, *on_list(*PAPERS)), ""])
    return table(["Method", "Supervision", *workspace.sets, "The paper, SI / SAT"], rows)
