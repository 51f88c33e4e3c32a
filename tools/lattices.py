#!/usr/bin/env python3
"""Compare our lattices of words with those that Kaldi's determiniser makes of the same paths.

The paths are those of an unadapted search. It needs Kaldi's programs on PATH, and its repository in
KALDI_ROOT. It fails if any of a lattice's best word sequences, or any of their costs, differs.
"""

import argparse
import os
import sys
import time
from collections import Counter
from pathlib import Path

from workspace import ROOT, Workspace, table

sys.path.insert(0, str(ROOT))

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm.determinise import determinised
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.search import Beams

BEAMS = Beams(acwt=0.083333, beam=11, max_active=7000, lattice_beam=6)
BEST, TIE = 100, 0.01


def best_of(lattice: SortedLattice) -> dict[tuple[int, ...], tuple[float, float]]:
    """Return the total cost and the graph cost of each of the best word sequences."""
    nbest = NBest.of(lattice, BEST, BEAMS.acwt)
    costs = zip(
        nbest.graph_costs + BEAMS.acwt * nbest.acoustic_costs, nbest.graph_costs, strict=True
    )
    return dict(zip(map(tuple, nbest.words()), costs, strict=True))


def compared(ours: SortedLattice, theirs: SortedLattice) -> Counter[str]:
    """Count the word sequences, but for those that tie for last place or lie past the beam."""
    both, counts = (best_of(ours), best_of(theirs)), Counter[str]()
    ends = [max(each.values())[0] for each in both if len(each) == BEST]
    last = min([min(both[0].values())[0] + BEAMS.lattice_beam, *ends]) - TIE
    for words in {words for each in both for words, (cost, _) in each.items() if cost < last}:
        a, b = (each.get(words) for each in both)
        if a is None or b is None or abs(a[0] - b[0]) > TIE:
            counts["Differ"] += 1
        else:  # Two alignments may tie, and split one total between graph and acoustics otherwise.
            counts["The same" if abs(a[1] - b[1]) < TIE else "Tied alignments"] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the lattices")
    parser.add_argument("system", help="such as tri3b")
    parser.add_argument("--data", default="dev")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    data, models = DataDir(Path("data", args.data)), ModelDir(Path("exp", args.system))
    graph = GraphDir(Path(workspace.graph(args.system))).graph(models.model)
    gaussians, ours, times = models.model_for(transformed=False).gaussians.whitened, {}, []
    with io.TableWriter(Path("paths.ark"), io.LATTICE) as writer:
        for utt in data.utterances:
            paths = graph.search(
                FrameScores.of(gaussians, data.features(utt, models.pipeline)), BEAMS
            ).paths
            writer.write(utt, paths.to_lattice())
            if not ours:  # This loads the kernel.
                determinised(paths, BEAMS.acwt, BEAMS.lattice_beam)
            start = time.process_time()
            ours[utt] = determinised(paths, BEAMS.acwt, BEAMS.lattice_beam)[0]
            times.append(time.process_time() - start)
    flags = f"--acoustic-scale={BEAMS.acwt}", f"--beam={BEAMS.lattice_beam}"
    words = *flags, models / "final.mdl", "ark:paths.ark", "ark:kaldi.ark"
    run, counts = workspace.time("lattice-determinize-phone-pruned", *words), Counter[str]()
    for utt, theirs in io.read_archive("kaldi.ark", io.LATTICE):
        counts += compared(ours.pop(utt), SortedLattice.of(theirs))
    names = "The same", "Tied alignments", "Differ"
    row = [*(counts[name] for name in names), f"{sum(times) / run.cpu:.2f}"]
    print(table((*names, "Our CPU time over Kaldi's"), [row]))
    sys.exit(bool(counts["Differ"] or ours))


if __name__ == "__main__":
    main()
