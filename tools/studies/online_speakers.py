"""Each method on one speaker at a time, with and without transcripts, on the first set."""

from alignments import alignments
from workspace import Workspace, table

COMMANDS = (
    ("adapt-online",),
    ("adapt-online", "--method=quasi-bayes"),
    ("rescore", "--n=20", "--block=incremental"),
)


def run(workspace: Workspace) -> str:
    system, data = workspace.train_prior("si", "si_bayes"), workspace.sets[0]
    rows, supervised = [], f"--ali-dir={alignments(workspace, data)}"
    for name, *flags in COMMANDS:
        rows.append([f"`{' '.join([name, *flags])}`"])
        for more in (flags, [*flags, supervised]):
            if name == "rescore":
                result = workspace.rescore(system, data, *more)
            else:
                out = workspace.decode_dir(system, data, "-online", *more)
                directories = "exp/si/graph", f"data/{data}", workspace.first_pass(data), out
                result = workspace.once(out, name, *more, *directories)
            rows[-1].append(f"{result.wer:.2f}")
    return table(["Command", "Unsupervised", "With `--ali-dir`"], rows)
