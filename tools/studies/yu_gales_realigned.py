"""Yu and Gales's Table I with their last alignment (eq. 26), and what parts VB from MAP.

It has their set-up, on 20-best lists. All but Table I is for the first set.
"""

import re
from collections.abc import Iterator

import numpy as np
from kaldialign import edit_distance
from workspace import Workspace, table

from kaldi_bayes import io
from kaldi_bayes.evaluation.significance import matched_pairs
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from studies import on_list
from studies.adaptive_training import LIST, systems, wers
from studies.one_utterance import hypotheses
from studies.yu_gales import PAPERS

REALIGNED = *PAPERS, "--final-alignment=true"
# Each row's method and further options, and the systems that the paper leaves out of it.
ROWS = {
    "Unadapted": (("none", "--realign=true", *PAPERS), "SAT"),
    "FI": (("fi", *PAPERS), "SI"),
    "ML": (("ml", "--min-count=0", *REALIGNED), "-"),
    "MAP": (("map", *REALIGNED), "-"),
    "VB": (("vb", *REALIGNED), "-"),
}
# From the prior's mean, the extended bound is MAP's score plus the log of the posterior's volume.
STEPS = {
    "MAP, eq. 21": ("map", *PAPERS),
    "+ the posterior's volume": ("etmb", *PAPERS),
    "+ the prior's variance in the first E step: VB, eq. 21": ("vb", *PAPERS),
    "+ the last alignment: VB, eq. 26": ROWS["VB"][0],
    "MAP with the last alignment": ROWS["MAP"][0],
}


def decode_dir(workspace: Workspace, system: str, method: str, *flags: str) -> str:
    """Rescore the first set, and return the directory."""
    arguments = system, workspace.sets[0], *on_list(LIST, f"--method={method}", *flags)
    workspace.rescore(*arguments)
    return workspace.decode_dir(*arguments)


def vb_against_map(workspace: Workspace, system: str) -> str:
    references = io.read_text_table(workspace.path / "data" / workspace.sets[0] / "text")
    pair = (decode_dir(workspace, system, *ROWS[row][0]) for row in ("VB", "MAP"))
    return f"{matched_pairs(references, *(hypotheses(workspace, d) for d in pair)).p:.2g}"


def steps(workspace: Workspace, system: str) -> str:
    rows = []
    for name, flags in STEPS.items():
        best = workspace.path / decode_dir(workspace, system, *flags) / "scoring_kaldi" / "best_wer"
        (counts,) = re.findall(r"WER ([\d.]+) .* (\d+) ins, (\d+) del, (\d+) sub", best.read_text())
        rows.append([name, *counts])
    return table(["ML-SI", "WER", "Insertions", "Deletions", "Substitutions"], rows)


def listed(workspace: Workspace, system: str, method: str) -> Iterator[tuple[str, dict]]:
    """Yield each utterance, with the score of each of its word sequences."""
    folder = workspace.path / decode_dir(workspace, system, method, *PAPERS)
    for path in sorted(folder.glob("lat.*.gz")):
        for utt, lattice in io.read_archive(path, io.LATTICE):
            nbest = NBest.of(SortedLattice.of(lattice), 100, 0.1)
            yield utt, dict(zip(map(tuple, nbest.words()), -nbest.acoustic_costs, strict=True))


def volume(workspace: Workspace, system: str) -> str:
    """How MAP's score and the volume vary between the hypotheses of a list, and with errors."""
    references = io.read_text_table(workspace.path / "data" / workspace.sets[0] / "text")
    symbols = io.read_symbols(workspace.path / "data/lang/words.txt")
    bounds, lists = dict(listed(workspace, system, "etmb")), []
    for utt, own in listed(workspace, system, "map"):
        rows = []
        for words, score in own.items():
            errors = edit_distance(references[utt], [symbols[w] for w in words])["total"]
            rows.append([errors, score, bounds[utt][words] - score])
        lists.append(rows - np.mean(rows, axis=0))
    errors, *terms = np.concatenate(lists).T
    cells = [
        [name, f"{term.std():.1f}", f"{np.corrcoef(errors, term)[0, 1]:+.2f}"]
        for name, term in zip(("MAP's score", "The log-volume"), terms, strict=True)
    ]
    return table(["Within lists", "Deviation, nats", "Correlation with word errors"], cells)


def run(workspace: Workspace) -> str:
    trained, rows = systems(workspace, independent_rows=True), []
    for row, (flags, left_out) in ROWS.items():
        cells = (
            "-" if name.endswith(left_out) else wers(workspace, system, *flags)
            for name, system in trained.items()
        )
        rows.append([row, *cells])
    rows.append(["p, VB against MAP", *(vb_against_map(workspace, s) for s in trained.values())])
    first = table([f"WER, {' / '.join(workspace.sets)}", *trained], rows)
    return "\n".join([first, *(each(workspace, trained["ML-SI"]) for each in (steps, volume))])
