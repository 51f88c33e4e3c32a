"""The sweep by which the default `--u0` is chosen: `adapt-online` on the first set alone."""

from alignments import alignments
from streams import DataSet
from workspace import Workspace, table

U0 = (100, 1000, 10000, 100000)


def run(workspace: Workspace) -> str:
    system, data = workspace.train_prior("si", "si_bayes"), workspace.sets[0]
    corpus, groups = DataSet(workspace, data), f"data/{data}_groups"
    children = {corpus.data.utt2spk[utt] for utt in corpus.group(children=True)}
    lines = (f"{s} {'children' if s in children else 'adults'}\n" for s in corpus.data.spk2utt)
    (workspace.path / groups).write_text("".join(lines))
    transcripts = f"--ali-dir={alignments(workspace, data)}"
    uses = {
        "A speaker's hypotheses": (),
        "A speaker's transcripts": (transcripts,),
        "A group's transcripts": (transcripts, f"--groups={groups}"),
    }
    rows = []
    for name, flags in uses.items():
        runs = (
            workspace.rescore(system, data, f"--u0={u0}", *flags, command="adapt-online")
            for u0 in U0
        )
        rows.append([name, *(f"{each.wer:.2f}" for each in runs)])
    return table(["Learning from", *(f"`--u0={u0}`" for u0 in U0)], rows)
