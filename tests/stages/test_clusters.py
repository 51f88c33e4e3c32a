"""Kaldi's real launchers and scripts, around our stages. These skip without them."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from kaldi_bayes import io
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from tests.conftest import ROOT, rewrite
from tests.small_recipe import PRIOR, link_kaldi, read_jobs, recipe, shell

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")

RESCORE = ("rescore", "data/lang", "data/small", "exp/tri2/decode_small")
OUT = "exp/tri2_bayes/decode"


@pytest.fixture
def slurm(monkeypatch):
    """A one-node Slurm. It starts daemons as root, so it must be asked for."""
    if not os.environ.get("TEST_WITH_SLURM"):
        pytest.skip("set TEST_WITH_SLURM=1, as root with slurm-wlm installed")
    with tempfile.TemporaryDirectory() as folder:  # munged wants one that everyone can enter.
        subprocess.run([ROOT / "tools/slurm.sh", "start", folder], check=True)
        monkeypatch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        yield Path(folder)
        subprocess.run([ROOT / "tools/slurm.sh", "stop", folder], check=True)


def assert_local_results(cli, cmd):
    link_kaldi()
    for exp, options in (("exp/far", [f"--cmd={cmd}", "--nj=2"]), ("exp/near", ["--nj=1"])):
        cli("train-prior", *options, *PRIOR, "data/few", "data/lang", "exp/tri2", exp)
        cli(*RESCORE, f"{exp}/decode", "--skip-scoring", *options)
    assert Path("exp/far/mllr.prior").read_bytes() == Path("exp/near/mllr.prior").read_bytes()
    shell("cmp <(gunzip -c exp/far/decode/lat.{1,2}.gz) <(gunzip -c exp/near/decode/lat.1.gz)")
    log = Path("exp/far/decode/log/rescore.2.log").read_text()
    assert re.search(r"Done \d+, failed 0\.\n# Accounting", log)
    return log


def test_run_pl_gives_the_bytes_of_a_local_run(cli):
    assert "Ended (code 0)" in assert_local_results(cli, "run.pl --mem 1G")


def test_slurm_pl_gives_the_bytes_of_a_local_run(cli, slurm):
    assert "SLURM_JOB_ID=" in assert_local_results(cli, "slurm.pl --mem 1G")
    assert (slurm / "slurmctld.log").read_text().count("WEXITSTATUS 0") == 5


QSUB = """#!/usr/bin/env bash
while [ "$1" != -t ]; do shift; done
for id in $(seq "${2%:*}" "${2#*:}"); do
  (cd / && env -i PATH=/usr/bin:/bin SGE_TASK_ID="$id" "$3" &)
done
echo "Your job-array 1.$2 has been submitted"
"""


def test_queue_pl_on_a_stand_in_for_grid_engine_gives_the_bytes_of_a_local_run(cli, monkeypatch):
    """As on a cluster, the jobs start elsewhere, and without our environment."""
    Path("grid").mkdir()
    for name, script in (("qsub", QSUB), ("qstat", "#!/bin/sh\n")):
        Path("grid", name).write_text(script)
        Path("grid", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("grid").resolve()), prepend=os.pathsep)
    assert "with status 0" in assert_local_results(cli, "queue.pl --mem 1G")


def test_a_job_that_fails_under_run_pl_gives_its_cause(cli):
    link_kaldi()
    archive = "mfcc/raw_mfcc_test.1.ark"
    rewrite(archive, Path(archive).read_bytes()[:20_000])  # Its first utterances pass the checks.
    log = cli(*RESCORE, OUT, "--cmd=run.pl", "--nj=1", status=1).err
    assert re.search(r"ERROR .*raw_mfcc_test\.1\.ark.*rescore\.1\.log", log)


def test_kaldis_score_script_gives_the_error_rates_of_ours(cli):
    link_kaldi()
    shell("true", "lattice-add-penalty", "compute-wer", "align-text", "compute-wer-bootci")
    ours = cli(*RESCORE, "exp/tri2_bayes/ours").out
    Path("local").mkdir()
    Path("local/score.sh").write_text(
        '#!/usr/bin/env bash\nsteps/score_kaldi.sh --min-lmwt 9 --max-lmwt 11 "$@"\n'
    )
    Path("local/score.sh").chmod(0o755)
    theirs = cli(*RESCORE, OUT).out
    assert Path(OUT, "scoring_kaldi/wer_details/per_utt").exists()
    assert all(re.match("Before: %WER .*\nAfter:  %WER", each) for each in (ours, theirs))
    files = sorted(Path(OUT).glob("wer_*"))
    assert len(files) == 9
    for path in files:
        line = re.compile(r"%WER \S+ \[ \d+ / \d+")
        mine = Path("exp/tri2_bayes/ours", path.name).read_text()
        assert line.search(path.read_text())[0] == line.search(mine)[0]


def word_loop(lang, cost):
    shutil.copytree("data/lang", lang)
    words = io.read_symbols("data/lang/words.txt")
    arcs = [f"0 0 {i} {i} {cost}\n" for i, word in words.items() if word[0] not in "<#"]
    Path(lang, "G.txt").write_text("".join(arcs) + "0\n")
    shell(f"fstcompile {lang}/G.txt | fstarcsort > {lang}/G.fst", "fstcompile")


def costs_by_words(directory):
    costs = {}
    for utt, lattice in read_jobs(directory, "lat.*.gz", io.LATTICE).items():
        best = NBest.of(SortedLattice.of(lattice), 100, 1)
        for words, *pair in zip(best.words(), best.graph_costs, best.acoustic_costs, strict=True):
            costs[utt, tuple(words)] = pair
    return costs


def test_lmrescore_changes_the_lm_costs_of_our_lattices_and_keeps_our_acoustic_ones(cli):
    link_kaldi()
    # Its default mode rebuilds the graph costs from our alignments.
    needs = ["lattice-to-phone-lattice", "lattice-compose", "lattice-add-trans-probs"]
    needs += ["lattice-determinize", "fstdeterminizestar", "fstrmsymbols"]
    cli(*RESCORE, OUT, "--n=10", "--skip-scoring")
    for cost in (2, 3):
        word_loop(f"data/lang{cost}", cost)
        shell(
            f"steps/lmrescore.sh --skip-scoring true data/lang2 data/lang{cost} "
            f"data/small {OUT} {OUT}{cost}",
            *needs,
        )
    ours, old, new = map(costs_by_words, (OUT, f"{OUT}2", f"{OUT}3"))
    assert ours.keys() == old.keys() == new.keys()
    for key, (graph, acoustic) in new.items():
        assert acoustic == pytest.approx(ours[key][1], abs=0.05)
        assert graph - old[key][0] == pytest.approx(len(key[1]), abs=0.01)
