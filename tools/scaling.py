#!/usr/bin/env python3
"""Show how time and memory grow with ten times the work, on a SAT system's first pass of `dev`.

Each case runs in a process of its own. Memory is that process's peak resident size.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, repeat
from pathlib import Path

from workspace import ROOT, Workspace, table

sys.path.insert(0, str(ROOT))
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import kaldi_bayes as kb
from kaldi_bayes import io, ragged
from kaldi_bayes.cli.main import main as program
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.training.priors import estimate_prior
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector


def utterances(system: str) -> list[Utterance]:
    features = kb.read_features("data/dev", f"exp/{system}")
    paths = sorted(Path(f"exp/{system}/decode_dev.si").glob("lat.*.gz"))
    lattices = (pair for path in paths for pair in io.read_archive(path, io.LATTICE))
    return [Utterance(features[utt], SortedLattice.of(lattice)) for utt, lattice in lattices]


def joined(parts: Sequence[Utterance]) -> Utterance:
    """Return the utterances as one, with their lattices end to end."""
    lattices = [part.lattice for part in parts]
    starts = np.cumsum([0] + [lattice.num_states - 1 for lattice in lattices])

    def whole(name: str, shifts: Iterable[int]) -> np.ndarray:
        pairs = zip(lattices, shifts, strict=False)
        return np.concatenate([getattr(lattice, name) + shift for lattice, shift in pairs])

    lattice = SortedLattice(
        int(starts[-1]) + 1,
        *(whole(name, starts) for name in ("src", "dst")),
        *(whole(name, repeat(0)) for name in ("word", "graph_cost", "acoustic_cost")),
        ragged.offsets_of(np.concatenate([np.diff(lattice.offsets) for lattice in lattices])),
        whole("tids", repeat(0)),
    )
    return Utterance(np.concatenate([part.features for part in parts]), lattice)


def with_more_gaussians(stream: Stream, times: int) -> Stream:
    """Split each Gaussian into several that lie about it."""
    g, space = stream.model.gaussians, stream.prior.space
    log_weights, means, inv_vars = (
        np.repeat(x, times, 0) for x in (g.log_weights, g.means, g.inv_vars)
    )
    means = means + 0.3 * np.random.default_rng(0).normal(size=means.shape) / np.sqrt(inv_vars)
    split = Gaussians(g.offsets * times, log_weights - np.log(times), means, inv_vars)
    model = replace(stream.model, gaussians=split)
    tree = replace(space.tree, classes=np.repeat(space.tree.classes, times))
    space = replace(space, model=model.fingerprint, tree=tree)
    return Stream(model, replace(stream.prior, space=space))


def cpu_seconds(method: Method, speech: Sequence[Utterance], warm_up: Utterance) -> float:
    method.rescore(warm_up)  # Compile, or load what is compiled.
    start = time.process_time()
    for utterance in speech:
        method.rescore(replace(utterance))  # A copy, so that nothing stays cached in it.
    return time.process_time() - start


def length(system: str, minutes: int) -> float:
    """Return the CPU seconds for one utterance. Either way, the same ten minutes are rescored."""
    parts = utterances(system)
    ends = np.cumsum([len(part.features) for part in parts]) / 6000
    cuts = [0, *np.searchsorted(ends, np.arange(minutes, 11, minutes)) + 1]
    speech = [joined(parts[start:stop]) for start, stop in pairwise(cuts)]
    method = System(Path(f"exp/{system}_bayes")).method(RescoreOptions())
    return cpu_seconds(method, speech, parts[0]) / len(speech)


def rescoring(system: str, n: int = 0, gaussians: int = 1) -> float:
    """Return the CPU seconds for 20 utterances that have deep lattices, under the MLLR stream."""
    deep = [u for u in utterances(system) if len(u.lattice.src) > 200][:20]
    stream = System(Path(f"exp/{system}_bayes")).streams(0.4, False)[-1]
    options = RescoreOptions(supervision="nbest", n=n, depth=n) if n else RescoreOptions()
    method = new_method([with_more_gaussians(stream, gaussians)], options)
    return cpu_seconds(method, deep, deep[0])


def job(system: str, every: int) -> float:
    """Return the CPU seconds of one `rescore` job, on one utterance in `every`."""
    data, out = Path(f"data/one_in_{every}"), f"exp/{system}_bayes/one_in_{every}"
    data.mkdir(exist_ok=True)
    for name in ("utt2spk", "feats.scp", "cmvn.scp"):
        lines = Path("data/dev", name).read_text().splitlines(keepends=True)
        (data / name).write_text("".join(lines[:: 1 if name == "cmvn.scp" else every]))
    shutil.rmtree(out, ignore_errors=True)
    words = ["--nj=1", "--skip-scoring", "data/lang", str(data), f"exp/{system}/decode_dev.si", out]
    start = time.process_time()
    assert program(["rescore", *words]) == 0
    return time.process_time() - start


def prior(system: str, speakers: int) -> float:
    """Return the CPU seconds to estimate a prior from an archive of this many blocks."""
    method = System(Path(f"exp/{system}_bayes")).method(RescoreOptions())
    start_from, real = method.streams[-1].prior, utterances(system)
    space = start_from.space
    path, scp = Path("scaling.ark"), Path("scaling.scp")
    with io.TableWriter.to_file(path, io.VECTOR, scp) as writer:  # 100 real blocks, reused.
        for i, utterance in enumerate(real[:: len(real) // 100][:100]):
            writer.write(
                str(i), stats_to_vector(method.expect(utterance)[-1] * 20, space.fingerprint)
            )
    start, keys = time.process_time(), {str(i): str(i) for i in range(speakers)}
    with io.RandomAccessTable(scp, io.VECTOR) as vectors:

        def read(key: str):
            return stats_from_vector(vectors[str(int(key) % 100)], key)[0]

        estimate_prior(keys, read, start_from, PriorOptions(rank=40, shrinkage=0.5, num_iters=1))
    return time.process_time() - start


def measure(function, system, arguments) -> tuple[float, float]:
    return function(system, **arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


CASES = {
    "Utterances in a job": (job, {"every": 10}, {"every": 1}),
    "Length of an utterance, 1 and 10 minutes": (length, {"minutes": 1}, {"minutes": 10}),
    "N in a list, 150 and 1500": (rescoring, {"n": 150}, {"n": 1500}),
    "Gaussians": (rescoring, {}, {"gaussians": 10}),
    "Training speakers, 545 and 5446": (prior, {"speakers": 545}, {"speakers": 5446}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("system", help="the SAT system, such as tri3b")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    workspace.train_prior(args.system, f"{args.system}_bayes")
    os.chdir(workspace.path)
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (function, *sizes) in CASES.items():
            (t1, m1), (t10, m10) = (
                pool.apply(measure, (function, args.system, size)) for size in sizes
            )
            rows.append([name, f"{t10 / t1:.1f} times", f"{m1:.0f} MB, then {m10:.0f} MB"])
    print(table(["Ten times the", "CPU time", "Peak memory"], rows))


if __name__ == "__main__":
    main()
