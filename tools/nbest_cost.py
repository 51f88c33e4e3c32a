#!/usr/bin/env python3
"""Measure what one hypothesis of a list costs beside Kaldi's `gmm-est-regtree-mllr`.

It needs the speechocean762 experiment, and Kaldi's programs on PATH. Run it alone.
"""

import argparse
import os
import re
import shutil
import sys
import time
from pathlib import Path

from workspace import PROGRAM, ROOT, Workspace

sys.path.insert(0, str(ROOT))
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.evidence import AlignedList
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions

EVERY = 14  # Kaldi is timed on one utterance in this many.


def multiply_rate() -> float:
    """Return the float32 operations a second of a large matrix product."""
    a, rates = np.ones((1500, 1500), np.float32), []
    for _ in range(9):
        start = time.process_time()
        a @ a
        rates.append(2 * 1500**3 / (time.process_time() - start))
    return float(np.median(rates))


def dev_utterances() -> dict[str, Utterance]:
    """Read `dev` from the working directory."""
    data, pipeline = DataDir("data/dev"), io.FeaturePipeline.from_dir("exp/si")
    paths = sorted(Path("exp/si/decode_dev").glob("lat.*.gz"))
    lattices = (pair for path in paths for pair in io.read_archive(path, io.LATTICE))
    return {u: Utterance(data.features(u, pipeline), SortedLattice.of(x)) for u, x in lattices}


def kaldi_mllr(workspace: Workspace, sample: dict[str, Utterance]) -> float:
    """Return the CPU seconds that Kaldi takes for a two-class transform from one hypothesis."""
    with (
        io.TableWriter("ark:bench.feats", io.MATRIX) as features,
        io.TableWriter("ark:bench.ali", io.INT_VECTOR) as alignments,
    ):
        for utt, utterance in sample.items():
            features.write(utt, utterance.features)
            alignments.write(utt, NBest.of(utterance.lattice, 1, 1 / 12).alignments()[0])
    model, silence = "exp/si/final.mdl", Path("data/lang/phones/silence.csl").read_text().strip()
    flags = "--max-leaves=2", f"--sil-phones={silence}", "--state-occs=exp/si/final.occs"
    workspace.time("gmm-make-regtree", *flags, model, "bench.tree")
    workspace.time("ali-to-post", "ark:bench.ali", "ark:bench.post")
    rest = "ark:bench.post", "bench.tree", "ark:/dev/null"
    command = "gmm-est-regtree-mllr", "--mllr-min-count=1", model
    idle = workspace.time("sh", "-c", '"$@" || true', "sh", *command, "ark:/dev/null", *rest)
    return (workspace.time(*command, "ark:bench.feats", *rest).cpu - idle.cpu) / len(sample)


def kernel_rate(system: str, sample: dict[str, Utterance]) -> tuple[float, float]:
    """Return the useful operations a second in the N-best bounds, and their share of the time."""
    method = System(Path("exp", system)).method(RescoreOptions(supervision="nbest", depth=150))
    method.rescore(next(iter(sample.values())))  # Compile, or load what is compiled.
    bounds, totals = AlignedList.bounds, np.zeros(2)

    def timed(*args):
        start, result = time.process_time(), bounds(*args)
        totals[:] += result.flops, time.process_time() - start
        return result

    AlignedList.bounds, start = timed, time.process_time()
    for utterance in sample.values():
        method.rescore(utterance)
    AlignedList.bounds = bounds
    return totals[0] / totals[1], totals[1] / (time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path)
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    papers = workspace.train_prior("si", "si_rows", "--rank=0")
    sample, rate = dict(list(dev_utterances().items())[::EVERY]), multiply_rate()
    print(f"This core multiplies float32 matrices at {rate / 1e9:.0f} GFLOP/s.")
    flops, share = kernel_rate(papers, sample)
    print(f"The N-best bounds take {share:.0%} of the time, at {flops / rate:.0%} of that rate.")

    theirs = kaldi_mllr(workspace, sample)
    shutil.rmtree(out := f"exp/{papers}/bench", ignore_errors=True)
    flags = "--supervision=nbest", "--n=150", "--depth=150", "--nj=1"
    directories = "data/lang", "data/dev", "exp/si/decode_dev", out
    run = workspace.time(*PROGRAM, "rescore", *flags, *directories)
    ours = run.cpu / int(re.findall(r"Scored (\d+) hypotheses", run.output)[0])
    print(f"Ours: {1e3 * ours:.2f} ms. Kaldi: {1e3 * theirs:.0f} ms, {theirs / ours:.0f} times.")


if __name__ == "__main__":
    main()
