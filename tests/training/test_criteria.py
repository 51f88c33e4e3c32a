import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from kaldi_bayes import io
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.settings.training import CriterionOptions
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.training.criteria import Criterion, Example
from kaldi_bayes.transforms.families import Fmllr
from tests.conftest import TOY
from tests.factories import SILENCE, pdf_loglikes, tiny_model
from tests.training.speech import example


@pytest.mark.parametrize("name", ["mpe", "smbr"])
def test_posteriors_agree_with_kaldi(golden, name):
    transitions = AcousticModel.load(TOY / "exp/tri2/final.mdl").transitions
    silence = io.read_int_list(TOY / "data/lang/phones/silence.csl")
    criterion = Criterion(CriterionOptions(name, 0.1, boost=0, one_silence_class=False), silence)
    alignments = dict(io.read_table(f"ark:{golden}/train_ali.txt", io.INT_VECTOR))
    expected = dict(io.read_table(f"ark:{golden}/train_{name}_post.txt", io.POSTERIOR))
    largest = []
    for key, lattice in io.read_table(f"ark:{golden}/train_denlats.ark", io.LATTICE):
        lattice, post = SortedLattice.of(lattice), expected[key]
        weights = criterion.arc_weights(transitions, lattice, alignments[key])[1]
        ours, theirs = np.zeros((2, lattice.num_frames, len(transitions.pdf)))
        np.add.at(
            ours, (lattice.tid_frames, lattice.tids), weights.repeat(np.diff(lattice.offsets))
        )
        frames = np.arange(lattice.num_frames).repeat(np.diff(post.offsets))
        np.add.at(theirs, (frames, post.ids), post.weights)
        np.testing.assert_allclose(ours, theirs, atol=2e-3, rtol=1e-3)
        largest.append(np.abs(theirs).max())
    assert len(largest) == 20 and max(largest) > 1


@pytest.mark.parametrize("name", ["mpe", "smbr", "mmi"])
def test_the_objective_is_the_sum_over_paths(name):
    rng = np.random.default_rng(0)
    model = tiny_model(rng)
    tables, each = model.transitions, example(rng, model)
    options = CriterionOptions(name, acwt=0.3, boost=0.1, one_silence_class=True)
    nbest = NBest.of(each.lattice, 99, 1.0)
    paths, table = nbest.alignments(), pdf_loglikes(model.gaussians, each.features)
    phones = tables.state_phone[tables.state]
    labels, silent = tables.pdf if name == "smbr" else phones, phones == SILENCE
    right = (labels[paths] == labels[each.alignment]) | (silent[paths] & silent[each.alignment])
    joint = 0.3 * table[range(16), tables.pdf[paths]].sum(1) - nbest.graph_costs
    joint += 0.1 * (~right).sum(1)
    reference = 0.3 * table[range(16), tables.pdf[each.alignment]].sum()
    expected = reference - logsumexp(joint) if name == "mmi" else softmax(joint) @ right.sum(1)
    found = Criterion(options, [SILENCE]).contrast(
        tables, BlockModel(Fmllr(model.gaussians)), [each]
    )
    assert found.objective == pytest.approx(expected, abs=1e-4)


def test_mmi_drops_just_the_frames_at_which_the_lattice_lacks_the_reference():
    rng = np.random.default_rng(1)
    model = tiny_model(rng)
    truth, rival = example(rng, model), example(rng, model, rivals=0)
    each = Example(truth.features, truth.alignment, rival.lattice)
    pdfs = model.transitions.pdf
    missing = np.sum(pdfs[truth.alignment] != pdfs[rival.alignment])
    assert missing
    for drop, expected in ((True, 0), (False, missing)):
        criterion = Criterion(CriterionOptions("mmi", drop_frames=drop), [SILENCE])
        found = criterion.contrast(model.transitions, BlockModel(Fmllr(model.gaussians)), [each])
        assert found.numerator.counts.sum() == pytest.approx(expected)
