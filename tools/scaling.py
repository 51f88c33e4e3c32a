#!/usr/bin/env python3
"""Show how time and memory grow with ten times the work, on the speechocean762 experiment.

Each case runs in a process of its own. Memory is that process's peak resident size.
"""

import argparse
import multiprocessing
import os
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from benchmark import dev_utterances
from workspace import Workspace, table

from kaldi_bayes import io
from kaldi_bayes.cli.main import main as program
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.training.priors import estimate_prior


def repeated(utterance: Utterance, times: int) -> Utterance:
    """Return the utterance said several times over."""
    one, copies = utterance.lattice, np.arange(times)[:, None]
    inner = one.num_states - 1
    lattice = SortedLattice(
        inner * times + 1,
        *((states + inner * copies).ravel() for states in (one.src, one.dst)),
        *(np.tile(part, times) for part in (one.word, one.graph_cost, one.acoustic_cost)),
        np.append((one.offsets[:-1] + len(one.tids) * copies).ravel(), len(one.tids) * times),
        np.tile(one.tids, times),
    )
    return Utterance(np.tile(utterance.features, (times, 1)), lattice)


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


def rescoring(length: int = 1, n: int = 150, gaussians: int = 1) -> float:
    """Return the CPU seconds for 20 utterances that have deep lattices."""
    deep = [u for u in dev_utterances().values() if len(u.lattice.src) > 200][:20]
    stream = with_more_gaussians(System(Path("exp/si_bayes")).streams(0, False)[0], gaussians)
    method = new_method([stream], RescoreOptions(supervision="nbest", n=n, depth=n))
    method.rescore(deep[0])
    start = time.process_time()
    for utterance in deep:
        method.rescore(repeated(utterance, length))
    return time.process_time() - start


def job(utterances: int) -> float:
    """Return the CPU seconds of one `rescore` job."""
    data = Path(f"data/first_{utterances}")
    data.mkdir(exist_ok=True)
    for name in ("utt2spk", "feats.scp", "cmvn.scp"):
        lines = Path("data/dev", name).read_text().splitlines(keepends=True)
        (data / name).write_text("".join(lines[:: 1 if name == "cmvn.scp" else 840 // utterances]))
    out = f"exp/si_bayes/first_{utterances}"
    Path(out, "lat.1.gz").unlink(missing_ok=True)
    words = ["--nj=1", "--skip-scoring", "data/lang", str(data), "exp/si/decode_dev", out]
    start = time.process_time()
    assert program(["rescore", *words]) == 0
    return time.process_time() - start


def prior(speakers: int) -> float:
    """Return the CPU seconds to estimate a prior from an archive of this many blocks."""
    from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector

    method = System(Path("exp/si_bayes")).method(RescoreOptions())
    space, real = method.streams[0].prior.space, list(dev_utterances().values())
    path, scp = Path("scaling.ark"), Path("scaling.scp")
    with io.TableWriter.to_file(path, io.VECTOR, scp) as writer:  # 100 real blocks, reused.
        for i, utterance in enumerate(real[::8][:100]):
            writer.write(
                str(i), stats_to_vector(method.expect(utterance)[0] * 20, space.fingerprint)
            )
    start, keys = time.process_time(), {str(i): str(i) for i in range(speakers)}
    with io.RandomAccessTable(scp, io.VECTOR) as vectors:

        def read(key: str):
            return stats_from_vector(vectors[str(int(key) % 100)], key)[0]

        estimate_prior(keys, read, space, PriorOptions(rank=40, shrinkage=0.5, num_iters=1))
    return time.process_time() - start


def measure(function, arguments) -> tuple[float, float]:
    return function(**arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


CASES = {
    "Utterances in a job, 84 and 840": (job, {"utterances": 84}, {"utterances": 840}),
    "Utterance length, by repetition": (rescoring, {}, {"length": 10}),
    "N, 150 and 1500": (rescoring, {}, {"n": 1500}),
    "Gaussians": (rescoring, {}, {"gaussians": 10}),
    "Training speakers, 545 and 5446": (prior, {"speakers": 545}, {"speakers": 5446}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path)
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    workspace.train_prior("si", "si_bayes")
    os.chdir(workspace.path)
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (function, *sizes) in CASES.items():
            (t1, m1), (t10, m10) = (pool.apply(measure, (function, size)) for size in sizes)
            rows.append([name, f"{t10 / t1:.1f} times", f"{m1:.0f} MB, then {m10:.0f} MB"])
    print(table(["Ten times the", "CPU time", "Peak memory"], rows))


if __name__ == "__main__":
    main()
