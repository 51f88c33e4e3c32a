"""What each step towards the defaults contributes, and how they compare with Kaldi's best."""

import sys
from pathlib import Path

from workspace import ROOT, Workspace, table

from studies import on_list

sys.path.insert(0, str(ROOT))

from kaldi_bayes import io
from kaldi_bayes.evaluation.significance import matched_pairs

SHARED = ("--supervision=lattice", "--method=map", "--si-weight=0")
AGAIN = ("--decode-again", "--decode-beam=11")  # The beam that Kaldi's own second passes had.


def hypotheses(workspace: Workspace, decode_dir: str) -> dict[str, list[str]]:
    """Return the transcripts at a scored directory's best LM weight and penalty."""
    scoring = workspace.path / decode_dir / "scoring_kaldi"
    _, weight, penalty = Path((scoring / "best_wer").read_text().split()[-1]).name.split("_")
    return io.read_text_table(scoring / f"penalty_{penalty}" / f"{weight}.txt")


def kaldis(workspace: Workspace, pattern: str) -> list[str]:
    folders = {data: pattern.format(data) for data in workspace.sets}
    runs = (workspace.once(f, "score", f"data/{d}", "data/lang", f) for d, f in folders.items())
    return [f"{run.wer:.2f}" for run in runs]


def against_basis(workspace: Workspace, *flags: str) -> str:
    """The matched-pairs test against basis fMLLR on the last set. The first chose defaults."""
    data = workspace.sets[-1]
    references = io.read_text_table(workspace.path / "data" / data / "text")
    theirs = hypotheses(workspace, f"exp/sat/decode_basis_{data}")
    ours = hypotheses(workspace, workspace.decode_dir("sat_bayes", data, *flags))
    test = matched_pairs(references, theirs, ours)
    command = " ".join(["rescore", *flags])
    return f"Against basis fMLLR on {data}, `{command}`: z = {test.z:.1f}, p = {test.p:.1g}"


def run(workspace: Workspace) -> str:
    best = workspace.train_prior("sat", "sat_bayes")
    wers = workspace.wers
    default = wers(best)
    rows_only = workspace.train_prior("sat", "sat_rows", "--transform=fmllr", "--rank=0")
    rows = [
        ["First pass", *kaldis(workspace, "exp/si/decode_{}")],
        ["MAP fMLLR from the lattice, row prior", *wers(rows_only, *SHARED, "--stats-weight=1")],
        ["+ low-rank prior", *wers(best, *SHARED, "--stats-weight=1")],
        ["+ frames weighted by 0.5", *wers(best, *SHARED)],
        ["+ realignment and N-best evidence", *wers(best, *on_list("--si-weight=0"))],
        ["+ MLLR on `final.alimdl`", *wers(best, *on_list())],
        ["+ the whole lattice in place of the list (the default)", *default],
    ]
    basis = ["Kaldi: basis fMLLR", *kaldis(workspace, "exp/sat/decode_basis_{}")]
    rows.append(["+ `--decode-again`", *wers(best, *AGAIN)])
    tests = [against_basis(workspace), against_basis(workspace, *AGAIN)]
    rows += [
        basis,
        ["Kaldi: fMLLR from all 20 utterances", *kaldis(workspace, "exp/sat/decode_{}")],
        ["The default on `exp/si`", *wers(workspace.train_prior("si", "si_bayes"))],
    ]
    return table(["Step", *workspace.sets], rows) + "\n" + "\n\n".join(tests) + "\n"
