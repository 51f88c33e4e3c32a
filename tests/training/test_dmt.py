import numpy as np
import pytest

from kaldi_bayes.settings.training import CriterionOptions
from kaldi_bayes.training import dmap_prior, dmt
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.training.criteria import Criterion
from kaldi_bayes.transforms.algebra import identity_transform, matvec, unpack
from kaldi_bayes.transforms.families import Fmllr, Mllr
from kaldi_bayes.transforms.mapping import Dmt
from kaldi_bayes.transforms.regression import RegressionClasses
from tests.factories import SILENCE, random_prior, random_stats, tiny_model
from tests.training.speech import slope, speakers

RNG = np.random.default_rng(0)
MODEL = tiny_model(RNG)
SPEAKERS, GAUSSIANS = speakers(RNG, MODEL), MODEL.gaussians
MLLR, CLASSES = Mllr(GAUSSIANS, np.arange(len(GAUSSIANS)) % 2, 2), np.arange(len(GAUSSIANS)) // 6
IDENTITY = identity_transform(3, 2)


def gather(transforms, name="mpe", family=MLLR, num_utterances=1):
    criterion, sums = Criterion(CriterionOptions(name, acwt=0.2), [SILENCE]), dmt.DmtSums(3, 2)
    objective = 0.0
    for own, examples in SPEAKERS:
        model = BlockModel(family, own, None, Dmt("", CLASSES, transforms), num_utterances)
        contrast = criterion.contrast(MODEL.transitions, model, examples, 0.0)
        sums.add(model, contrast, 2.0, 0.0)
        objective += contrast.objective
    return sums.arrays(), objective


@pytest.mark.parametrize("name", ["mpe", "smbr", "mmi"])
@pytest.mark.parametrize("family", [MLLR, Fmllr(GAUSSIANS)])
def test_the_auxiliary_function_has_the_objectives_gradient(name, family):
    rng = np.random.default_rng(1)
    point = IDENTITY + 0.1 * rng.normal(size=IDENTITY.shape)
    sums = gather(point, name, family)[0]
    gradient = 0.2 * (sums["k"] - matvec(unpack(sums["G"]), point - IDENTITY))
    for direction in rng.normal(size=(2, *point.shape)):
        numeric = slope(lambda at: gather(at, name, family)[1], point, direction, 3e-3)
        assert np.vdot(gradient, direction) == pytest.approx(numeric, rel=5e-3, abs=0.02)


def test_iterations_raise_the_objective():
    transforms, objectives = IDENTITY, []
    for _ in range(4):
        sums, objective = gather(transforms)
        transforms = dmt.maximise(transforms, **sums, tau=1.0)
        objectives.append(objective)
    assert np.all(np.diff(objectives) > 0)


def test_the_sums_do_not_depend_on_how_the_work_is_batched(monkeypatch):
    expected = gather(IDENTITY * 1.1)[0]
    monkeypatch.setattr(dmt, "_WAITING", 1)
    for name, found in gather(IDENTITY * 1.1, num_utterances=99)[0].items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6, atol=1e-6)


def test_lattices_with_no_competitors_leave_the_identity():
    found = dmt.maximise(IDENTITY, **dmt.DmtSums(3, 2).arrays(), tau=1.0)
    np.testing.assert_array_equal(found, IDENTITY)


@pytest.mark.parametrize(
    ("min_count", "groups"),
    [(0, [0, 1, 2, 3]), (5, [0, 2, 1, 1]), (50, [0, 1, 1, 1]), (500, [0, 0, 0, 0])],
)
def test_classes_back_off_until_they_have_enough_frames(min_count, groups):
    tree = RegressionClasses(np.arange(4), np.array([4, 4, 5, 5, 6, 6, 6]))
    assert dmt.tie_classes(tree, np.array([100.0, 2, 3, 4]), min_count).tolist() == groups


def test_a_speakers_discriminative_transform_beats_its_start():
    prior = random_prior(np.random.default_rng(2), MODEL)
    criterion, (start, examples) = Criterion(CriterionOptions(acwt=0.2), [SILENCE]), SPEAKERS[0]

    def at(transform):
        return criterion.contrast(MODEL.transitions, BlockModel(MLLR, transform), examples)

    found = dmap_prior.discriminative_transform(MLLR, prior.distribution, start, at, 2.0)
    assert at(found).objective > at(start).objective


def test_with_many_speakers_the_dmap_prior_has_their_mean_and_covariance():
    rng = np.random.default_rng(3)
    points, stats = rng.normal(size=(2000, 2, 2, 3)) * [1, 2, 3], random_stats(rng, 2, 2)
    each = [dmap_prior.speaker_sums(point, stats) for point in points]
    sums = {name: sum(own[name] for own in each) for name in each[0]}
    found = dmap_prior.estimate(random_prior(rng, MODEL), sums).distribution
    np.testing.assert_allclose(found.mean, points.mean(0))
    np.testing.assert_allclose(found.row_covariance[1, 0], np.cov(points[:, 1, 0].T), atol=0.03)
