import numpy as np
import pytest

from kaldi_bayes.ragged import row_totals
from kaldi_bayes.settings.training import CriterionOptions, MpeOptions
from kaldi_bayes.training import ebw
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.training.criteria import Criterion
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.families import Mllr
from tests.factories import SILENCE, tiny_model
from tests.training.speech import slope, speakers

RNG = np.random.default_rng(0)
MODEL = tiny_model(RNG)
SPEAKERS, GAUSSIANS = speakers(RNG, MODEL), MODEL.gaussians
CLASSES = np.arange(len(GAUSSIANS)) % 2


def gather(gaussians, name="mpe", transform=lambda own: own):
    criterion = Criterion(CriterionOptions(name, acwt=0.2), [SILENCE])
    total, objective = ebw.empty_sums(gaussians, transform(0) is not None), 0.0
    for own, examples in SPEAKERS:
        model = BlockModel(Mllr(gaussians, CLASSES, 2), transform(own))
        contrast = criterion.contrast(MODEL.transitions, model, examples, 0.0)
        ebw.add_block(total, model, contrast)
        objective += contrast.objective
    return total, objective


def test_the_pull_on_canonical_means_is_the_gradient():
    pulls = gather(GAUSSIANS)[0]["pulls"]
    direction = np.random.default_rng(1).normal(size=GAUSSIANS.means.shape)
    numeric = slope(
        lambda means: gather(GAUSSIANS.with_means(means))[1], GAUSSIANS.means, direction
    )
    assert 0.2 * np.vdot(pulls[0] - pulls[1], direction) == pytest.approx(numeric, rel=5e-3)


@pytest.mark.parametrize("name", ["mpe", "smbr", "mmi"])
@pytest.mark.parametrize("smooth_to", ["model", "ml"])
def test_iterations_raise_the_objective_under_speakers_transforms(name, smooth_to):
    gaussians, objectives = GAUSSIANS, []
    for _ in range(3):
        total, objective = gather(gaussians, name)
        gaussians = ebw.maximise(gaussians, total, 2.0, MpeOptions(tau=2, smooth_to=smooth_to))
        objectives.append(objective)
    assert np.all(np.diff(objectives) > 0)
    np.testing.assert_allclose(row_totals(gaussians.pdfs, np.exp(gaussians.log_weights)), 1)


def test_identity_transforms_give_the_usual_update():
    plain, moved = (
        ebw.maximise(GAUSSIANS, gather(GAUSSIANS, "mpe", each)[0], 2.0, MpeOptions(tau=1))
        for each in (lambda _: None, lambda _: identity_transform(2, 2))
    )
    np.testing.assert_allclose(moved.means, plain.means, atol=1e-8)
    np.testing.assert_allclose(moved.inv_vars, plain.inv_vars, rtol=1e-8)


def test_the_update_is_the_textbook_formula_on_raw_sums():
    criterion = Criterion(CriterionOptions(acwt=0.2), [SILENCE])
    examples = [each for _, own in SPEAKERS for each in own]
    model, total = BlockModel(Mllr(GAUSSIANS, CLASSES, 2)), ebw.empty_sums(GAUSSIANS, False)
    contrast = criterion.contrast(MODEL.transitions, model, examples)
    ebw.add_block(total, model, contrast)
    new = ebw.maximise(GAUSSIANS, total, 3.0, MpeOptions(tau=50))
    num, den, means = contrast.numerator, contrast.denominator, GAUSSIANS.means
    D = 3 * den.counts[:, None] + 50
    count = (num.counts - den.counts)[:, None] + D
    np.testing.assert_allclose(new.means, (num.sums - den.sums + D * means) / count, atol=1e-6)
    second = (num.squares - den.squares + D * (1 / GAUSSIANS.inv_vars + means**2)) / count
    np.testing.assert_allclose(1 / new.inv_vars, second - new.means**2, atol=1e-6)


def test_variances_stay_positive_whatever_the_statistics():
    rng, total = np.random.default_rng(2), ebw.empty_sums(GAUSSIANS, False)
    for _ in range(20):
        for name, scale in (("counts", 1), ("pulls", 30), ("squares", 100)):
            total[name] = scale * rng.exponential(size=total[name].shape)
        total["counts"][:, :2] = total["pulls"][:, :2] = total["squares"][:, :2] = 0
        new = ebw.maximise(GAUSSIANS, total, 1.0, MpeOptions(tau=0, weight_tau=0))
        assert np.all(new.inv_vars > 0) and np.isfinite(new.log_consts).all()
        np.testing.assert_allclose(new.log_consts[:2], GAUSSIANS.log_consts[:2])
