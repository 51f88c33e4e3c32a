#!/usr/bin/env python3
"""Time the marginalised bounds and the sampler against VB, in CPU time within one process."""

import argparse
import sys
import time
from pathlib import Path

from workspace import ROOT, table

sys.path.insert(0, str(ROOT))

from kaldi_bayes.process import use_one_thread

use_one_thread()

from kaldi_bayes import io  # noqa: E402
from kaldi_bayes.experiment.archives import job_archives  # noqa: E402
from kaldi_bayes.experiment.data_dir import DataDir  # noqa: E402
from kaldi_bayes.experiment.system import System  # noqa: E402
from kaldi_bayes.hmm.lattice import SortedLattice  # noqa: E402
from kaldi_bayes.inference.streams import Utterance  # noqa: E402
from kaldi_bayes.settings.adaptation import RescoreOptions  # noqa: E402

# Each method, with options that VB has too. It runs on every k-th utterance.
CASES = [
    ("etmb", {}, 1),
    ("etmb", {"n": 5, "final_alignment": True}, 2),
    ("stmb", {"n": 10}, 12),
    ("gibbs", {"n": 10}, 7),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp_dir", type=Path, help="as train-prior wrote it")
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("decode_dir", type=Path, help="the first pass")
    args = parser.parse_args()
    system, data = System(args.exp_dir), DataDir(args.data_dir)
    pipeline = io.FeaturePipeline.from_dir(args.exp_dir)
    utterances = [
        Utterance(data.features(utt, pipeline), SortedLattice.of(lattice))
        for path in job_archives(args.decode_dir, "lat.JOB.gz")
        for utt, lattice in io.read_archive(path, io.LATTICE)
    ]
    rows = []
    for name, common, step in CASES:
        methods = [
            system.method(RescoreOptions(method=each, supervision="nbest", **common))
            for each in (name, "vb")
        ]
        part, seconds = utterances[::step], [0.0, 0.0]
        for method in methods:
            method.rescore(part[0])  # This loads the kernels.
        for index, utterance in enumerate(part):
            for which in (index % 2, 1 - index % 2):  # The second to run finds warmer caches.
                start = time.process_time()
                methods[which].rescore(utterance)
                seconds[which] += time.process_time() - start
        given = {"method": name, **common}.items()
        flags = " ".join(f"--{key.replace('_', '-')}={str(value).lower()}" for key, value in given)
        frames = sum(len(each.features) for each in part) / len(part)
        costs = f"{seconds[0] / len(part):.3f}", f"{seconds[0] / seconds[1]:.2f}"
        rows.append([f"`{flags}`", len(part), f"{frames:.0f}", *costs])
    print(table(["Options", "Utterances", "Mean frames", "CPU s each", "Over VB's"], rows))


if __name__ == "__main__":
    main()
