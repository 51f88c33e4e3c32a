"""Cumulative word error rate against utterance number (Yu and Gales, Fig. 3).

It uses the speaker-independent system, 20-best lists and the first set.
"""

from pathlib import Path

import numpy as np
from streams import DataSet, draw
from workspace import Workspace, table

from kaldi_bayes.evaluation.report.charts import Axis
from kaldi_bayes.stages.scoring.transcripts import read_transcripts
from studies import on_list

LIST = on_list("--n=20")
ON = "--block=incremental"
PAPER = "--utterance-variance=0", "--hypothesis-weight=1", "--learn-from=best", "--rate-power=0"
CURVES = {
    "Unadapted": ("--method=none",),
    "ML with a threshold": (ON, "--method=ml", "--strategy=threshold"),
    "ML": (ON, "--method=ml"),
    "MAP": (ON, "--method=map"),
    "VB": (ON,),
    "VB with their history": (ON, *PAPER),
    "VB, each utterance alone": (),
}
NOT_DRAWN = {
    "VB, `--strategy=2`": (ON, "--strategy=2"),
    "VB, `--strategy=1 --num-histories=2`": (ON, "--strategy=1", "--num-histories=2"),
}


def cumulative(corpus: DataSet, decode_dir: Path) -> list[tuple[int, float]]:
    """Return the error rate of all speakers' first n utterances, at the best weights for all."""
    scoring = decode_dir / "scoring_kaldi"
    lmwt, penalty = ((scoring / "wer_details" / n).read_text().strip() for n in ("lmwt", "wip"))
    found = read_transcripts(scoring / f"penalty_{penalty}" / f"{lmwt}.txt")
    speakers = corpus.data.spk2utt.values()
    return [
        (n, corpus.scorer.score({utt: found[utt] for utts in speakers for utt in utts[:n]}).wer)
        for n in range(1, max(map(len, speakers)) + 1)
    ]


def run(workspace: Workspace) -> str:
    system, data = workspace.train_prior("si", "si_bayes"), workspace.sets[0]
    corpus, rows, curves = DataSet(workspace, data), [], {}
    for name, flags in (CURVES | NOT_DRAWN).items():
        result = workspace.rescore(system, data, *LIST, *flags)
        points = cumulative(corpus, Path(workspace.decode_dir(system, data, *LIST, *flags)))
        rows.append([name, f"{points[4][1]:.2f}", f"{result.wer:.2f}"])
        if name in CURVES:
            curves[name] = points
    ticks = [(n, str(n)) for n in (1, *np.arange(5, len(points) + 1, 5).tolist())]
    axis = Axis("Utterances of each speaker", 1, len(points), ticks)
    title, dashed = "Cumulative word error rate", ["Unadapted", "VB, each utterance alone"]
    figure = draw("incremental-wer", title, curves, axis, dashed=dashed)
    return figure + "\n" + table(["Method", "First 5 utterances", "All"], rows)
