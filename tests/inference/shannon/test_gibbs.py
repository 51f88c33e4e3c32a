import gzip
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.inference.shannon.chains import scale_reduction
from tests.conftest import rewrite
from tests.inference.shannon.enumerated import Case

LONG = {"chains": 2, "sweeps": 1000, "burn_in": 20}


def distance(first, second):
    return np.abs(first - second).sum() / 2


@pytest.mark.parametrize("move", ["carried", "fixed"])
@pytest.mark.parametrize("level", ["component", "state", "transform", "model"])
def test_the_sampled_posterior_is_the_exact_one_for_each_deweighting(level, move):
    case = Case.random(17, dim=1, num_classes=1, spread=1.0, rank=1)
    options = {"deweighting": level, "deweighting_power": 0.6, "acwt": 0.1}
    exact = case.posterior(case.by_quadrature(level, 0.6))
    sampled = case.posterior(case.scores("gibbs", hypothesis_move=move, **options, **LONG), 0.1)
    assert distance(sampled, exact) < 0.03
    assert distance(case.posterior(case.scores("etmb", **options), 0.1), exact) > 0.1


def test_the_error_falls_with_the_number_of_samples_for_two_classes_and_a_shared_factor():
    case = Case.random(2, rank=2)
    exact = case.posterior(case.exact())

    def error(seed, sweeps):
        return distance(case.posterior(case.scores("gibbs", seed=seed, sweeps=sweeps)), exact)

    assert error(0, 1000) < 0.02
    assert np.mean([error(seed, 6) for seed in range(8)]) > 0.04


def test_the_seed_and_the_features_alone_fix_the_result():
    case = Case.random(0)
    method = case.method("gibbs")
    first = method.rescore(case.utterance).lattice.acoustic_cost
    method.rescore(replace(case, features=case.features + 1).utterance)
    assert np.array_equal(method.rescore(case.utterance).lattice.acoustic_cost, first)
    assert not np.array_equal(case.scores("gibbs", seed=1), case.scores("gibbs"))


def test_burn_in_and_thinning_choose_the_sweeps_that_are_averaged():
    case = Case.random(0)

    def posterior(**schedule):
        return case.posterior(case.scores("gibbs", deweighting="component", chains=1, **schedule))

    singles = [posterior(sweeps=n, burn_in=n) for n in (3, 7, 11)]
    thinned = posterior(sweeps=12, burn_in=3, thinning=4)
    assert thinned == pytest.approx(np.mean(singles, axis=0), abs=1e-5)


def test_chains_stick_with_a_fixed_transform_and_say_so_but_move_with_a_carried_one(caplog):
    case = Case.random(0, dim=12, frames=30, spread=0.5)
    with caplog.at_level(logging.WARNING):
        carried = case.method("gibbs", chains=6).rescore(case.utterance).tallies
        assert carried["changes of hypothesis"] > 0
        caplog.clear()
        fixed = case.method("gibbs", chains=6, hypothesis_move="fixed").rescore(case.utterance)
    assert fixed.tallies["changes of hypothesis"] == 0
    assert fixed.tallies["lists with R-hat over 1.1"] == 1 and "R-hat is" in caplog.text


def test_r_hat_is_one_for_chains_that_agree_and_sees_a_chain_that_drifts():
    steady = np.log(np.tile([0.3, 0.7], (2, 10, 1)))
    assert scale_reduction(steady) == pytest.approx(1)
    drifting = np.log([[[0.9, 0.1]] * 5 + [[0.1, 0.9]] * 5])
    assert scale_reduction(drifting) == pytest.approx(np.sqrt(1 + 0.32 / 0.09))
    assert scale_reduction(steady[:1, :1]) is None


def keep_speakers(data, count):
    speakers = {line.split()[0] for line in (data / "spk2utt").read_text().splitlines()[:count]}
    pairs = map(str.split, (data / "utt2spk").read_text().splitlines())
    keys = speakers | {utt for utt, speaker in pairs if speaker in speakers}
    for path in data.iterdir():
        lines = path.read_text().splitlines(keepends=True)
        rewrite(path, "".join(line for line in lines if line.split()[0] in keys))


def test_a_sat_systems_lattices_do_not_depend_on_the_number_of_jobs(toy, cli):
    keep_speakers(toy / "data/train", 6)
    keep_speakers(toy / "data/test", 2)
    directories = "data/train", "data/lang", "exp/tri3", "exp/b"
    cli("train-prior", "--nj=1", "--rank=2", "--shrinkage=0.5", *directories)
    flags = "--method=gibbs", "--n=3", "--sweeps=2", "--burn-in=1", "--skip-scoring"
    inputs, archives = ("data/lang", "data/test", "exp/tri3/decode_test.si"), []
    for nj in (1, 2):
        out = Path(f"exp/b/decode_{nj}")
        cli("rescore", f"--nj={nj}", *flags, *inputs, out)
        archives.append([gzip.decompress(p.read_bytes()) for p in sorted(out.glob("lat.*"))])
    assert len(archives[1]) == 2 and archives[0] == [b"".join(archives[1])]
    assert "lists sampled" in Path("exp/b/decode_1/log/rescore.1.log").read_text()
