#!/usr/bin/env python3
"""Measure what rescoring costs beside Kaldi, on the speechocean762 experiment. Run it alone.

Where Kaldi is not at hand, its costs are those measured on a core that multiplies float32 matrices
at 82 GFLOP/s, scaled by this core's rate.
"""

import argparse
import os
import re
import shutil
import sys
import time
from pathlib import Path

from workspace import PROGRAM, ROOT, Run, Workspace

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

REFERENCE_RATE, REFERENCE_MLLR, REFERENCE_BASIS = 82e9, 0.062, 0.10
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


def kaldi_basis(workspace: Workspace, sample: dict[str, Utterance], recipe: Path) -> float:
    """Return the CPU seconds for a second of speech in `decode_basis_fmllr.sh`, after pass one."""
    for name in ("steps", "utils"):
        Path(name).unlink(missing_ok=True)
        Path(name).symlink_to(recipe / name)
    data, first_pass = Path("data/bench"), Path("exp/sat/bench.si")
    for folder in (data, first_pass):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    speakers = DataDir("data/dev").utt2spk
    feats, cmvn = (io.read_text_table(f"data/dev/{name}.scp") for name in ("feats", "cmvn"))
    for name in ("utt2spk", "spk2utt"):  # Each utterance is its own speaker.
        (data / name).write_text("".join(f"{utt} {utt}\n" for utt in sample))
    (data / "feats.scp").write_text("".join(f"{u} {feats[u][0]}\n" for u in sample))
    (data / "cmvn.scp").write_text("".join(f"{u} {cmvn[speakers[u]][0]}\n" for u in sample))
    (first_pass / "num_jobs").write_text("1\n")
    with io.TableWriter.to_file(first_pass / "lat.1.gz", io.LATTICE) as writer:
        for utt, utterance in sample.items():
            writer.write(utt, utterance.lattice.to_lattice())
    script = Path("steps/decode_basis_fmllr.sh").read_text().replace("count=200", "count=20")
    Path("bench_basis.sh").write_text(script)
    flags = "--nj", 1, "--beam", 11, "--skip-scoring", "true", "--si-dir", first_pass
    path = f"PATH={recipe / 'utils'}:{os.environ['PATH']}"
    directories = "exp/sat/graph", data, "exp/sat/bench"
    run = workspace.time("env", path, "LC_ALL=C", "bash", "bench_basis.sh", *flags, *directories)
    return run.cpu / seconds_of(sample)


def seconds_of(utterances: dict[str, Utterance]) -> float:
    return sum(len(utterance.features) for utterance in utterances.values()) / 100


def rescore(workspace: Workspace, system: str, *flags: str) -> Run:
    out = f"exp/{system}/bench"
    shutil.rmtree(out, ignore_errors=True)
    directories = "data/lang", "data/dev", "exp/si/decode_dev", out
    return workspace.time(*PROGRAM, "rescore", *flags, *directories)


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
    parser.add_argument("--recipe", type=Path, help="a Kaldi recipe, for its steps/ and utils/")
    args = parser.parse_args()
    recipe = args.recipe and args.recipe.resolve()
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    papers = workspace.train_prior("si", "si_rows", "--rank=0")
    default = workspace.train_prior("sat", "sat_bayes")
    utterances, rate = dev_utterances(), multiply_rate()
    sample, scale = dict(list(utterances.items())[::EVERY]), REFERENCE_RATE / rate
    print(f"This core multiplies float32 matrices at {rate / 1e9:.0f} GFLOP/s.")

    flops, share = kernel_rate(papers, sample)
    print(f"The N-best bounds take {share:.0%} of the time, at {flops / rate:.0%} of that rate.")

    def compare(what: str, ours: float, reference: float, measured: float | None) -> None:
        print(f"{what}: {1e3 * ours:.2f} ms")
        for how, theirs in (("scaled", reference * scale), ("measured here", measured)):
            if theirs:
                print(f"  Kaldi, {how}: {1e3 * theirs:.0f} ms, {theirs / ours:.1f} times as much")

    run = rescore(workspace, papers, "--method=vb", "--n=150", "--depth=150", "--nj=1")
    hypotheses = int(re.findall(r"Scored (\d+) hypotheses", run.output)[0])
    measured = kaldi_mllr(workspace, sample) if shutil.which("gmm-est-regtree-mllr") else None
    compare(
        f"VB for each of {hypotheses} hypotheses", run.cpu / hypotheses, REFERENCE_MLLR, measured
    )

    one, two = (rescore(workspace, default, "--skip-scoring", f"--nj={nj}") for nj in (1, 2))
    measured = kaldi_basis(workspace, sample, recipe) if recipe else None
    cost = one.cpu / seconds_of(utterances)
    compare("The default on exp/sat, for a second of speech", cost, REFERENCE_BASIS, measured)
    print(f"Two cores are {one.wall / two.wall:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
