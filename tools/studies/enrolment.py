"""Enrol each speaker on five transcribed utterances, and rescore the rest.

It uses the speaker-independent system, and 20-best lists for `rescore`.
"""

from alignments import alignments
from workspace import Workspace, table

from studies import on_list

ENROLLED = 5
LIST = on_list("--n=20")
ONLY = "--unsupervised=false"
# Each row's command, whether it enrols, and its other options.
ROWS = {
    "First pass": ("rescore", False, ("--method=none", "--supervision=lattice")),
    "`rescore`, with no enrolment": ("rescore", False, LIST),
    "`rescore --block=incremental`": ("rescore", True, (*LIST, "--block=incremental", ONLY)),
    "`adapt-online`": ("adapt-online", True, (ONLY,)),
    "`adapt-online --method=quasi-bayes`": ("adapt-online", True, ("--method=quasi-bayes", ONLY)),
}


def run(workspace: Workspace) -> str:
    system, rows = workspace.train_prior("si", "si_bayes"), [[name] for name in ROWS]
    for data in workspace.sets:
        first = workspace.subset(data, "enrol", lambda utts: utts[:ENROLLED])
        rest = workspace.subset(data, "rest", lambda utts: utts[ENROLLED:])
        enrol = f"--enrol-data=data/{first}", f"--enrol-ali-dir={alignments(workspace, data)}"
        for row, (command, enrols, flags) in zip(rows, ROWS.values(), strict=True):
            result = workspace.rescore(system, rest, *flags, *enrol * enrols, command=command)
            row.append(f"{result.wer:.2f}")
    return table(["Method", *workspace.sets], rows)
