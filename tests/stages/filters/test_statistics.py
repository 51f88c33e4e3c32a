from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.transforms.prior import Prior
from tests.small_recipe import PRIOR, read, write

pytestmark = pytest.mark.usefixtures("recipe")

GIVEN = ("--fmllr=ark:exp/tri3/trans.1", "--utt2spk=ark:data/few/utt2spk")
BY_SPEAKER = "--spk2utt=ark:data/few/spk2utt"


def acc_stats(cli, system, output, *options, status=0):
    inputs = "data/lang", f"exp/{system}", "ark:few_feats.ark", f"ark:exp/{system}/ali.1.gz"
    return cli("acc-stats", *options, *inputs, output, status=status)


@pytest.mark.parametrize(
    ("system", "name", "options", "given"),
    [
        ("tri2", "mllr.prior", [], ()),
        ("tri3", "fmllr.prior", [], GIVEN),
        ("tri3", "mllr.prior", ["--transform=mllr"], GIVEN),
        ("tri3", "mllr.aliprior", ["--alimdl"], ()),
    ],
)
def test_the_chain_gives_train_priors_bytes_but_for_the_strengths(
    cli, system, name, options, given
):
    log = acc_stats(cli, system, "ark:stats", BY_SPEAKER, *options, *given).err
    assert log.endswith("Done 36, failed 0.\n")
    log = cli("est-prior", *PRIOR, *options, "data/lang", f"exp/{system}", "ark:stats", "p").err
    assert f"calls it {name}." in log
    replace(Prior.load(f"exp/{system}_bayes/{name}"), strengths={}).save("trained")
    assert Path("p").read_bytes() == Path("trained").read_bytes()


def test_utterances_in_any_order_sum_to_their_speakers_statistics(cli):
    acc_stats(cli, "tri2", "ark:by_utterance")
    records = list(read("by_utterance", io.VECTOR).items())
    write("even", io.VECTOR, dict(records[::2]))
    write("odd", io.VECTOR, dict(records[::-2]))
    log = cli("sum-stats", GIVEN[1], "ark:| cat > sums", "ark:even", "ark:cat odd |").err
    assert log.endswith("Done 36, failed 0.\n")
    cli("est-prior", *PRIOR, "data/lang", "exp/tri2", "ark:sums", "p")
    ours, theirs = (Prior.load(p).distribution for p in ("p", "exp/tri2_bayes/mllr.prior"))
    # Speech only: the toy's few silence Gaussians leave some of their transform to rounding.
    np.testing.assert_allclose(ours.mean[0], theirs.mean[0], atol=1e-4)
    np.testing.assert_allclose(ours.row_covariance[0], theirs.row_covariance[0], atol=1e-5)


def test_statistics_of_another_model_or_form_are_refused(cli):
    acc_stats(cli, "tri2", "ark:a", BY_SPEAKER)
    acc_stats(cli, "tri2", "ark:b", BY_SPEAKER, "--num-classes=1")
    for words, message in [
        (["sum-stats", "ark:out", "ark:a", "ark:b"], "ark:b, key tr00: these statistics are for"),
        (["est-prior", "data/lang", "exp/tri3", "ark:a", "out"], "not for exp/tri3/final.mdl"),
        (["est-prior", "data/lang", "exp/tri2", "ark:/dev/null", "out"], "There are no statistics"),
        (["sum-stats", "--utt2spk=data/small/utt2spk", "ark:out", "ark:a"], "has no entry"),
    ]:
        assert message in cli(*words, status=1).err
        assert not Path("out").exists()


def test_only_a_sat_model_takes_transforms_and_it_needs_them(cli):
    assert "is a SAT model. Give" in acc_stats(cli, "tri3", "ark:out", status=1).err
    assert "does not apply" in acc_stats(cli, "tri2", "ark:out", *GIVEN, status=1).err
