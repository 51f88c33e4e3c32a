"""`train-prior` and `rescore` from end to end, on the synthetic toy."""

import gzip
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes
from kaldi_bayes import io
from kaldi_bayes.cli.main import main
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.transforms.prior import Prior
from tests.conftest import TOY, TOY_PARTS, link_tree, rewrite

SI_PASS = {"tri2": "exp/tri2/decode_test", "tri3": "exp/tri3/decode_test.si"}
QUICK = ("--rank=2", "--shrinkage=0.7", "--num-iters=1", "--nj=1")


def keep_speakers(data, count):
    lines = Path(data, "spk2utt").read_text().splitlines(keepends=True)[:count]
    utts = {utt for line in lines for utt in line.split()[1:]}
    rewrite(f"{data}/spk2utt", "".join(lines))
    for name in ("utt2spk", "text"):
        lines = Path(data, name).read_text().splitlines(keepends=True)
        rewrite(f"{data}/{name}", "".join(line for line in lines if line.split()[0] in utts))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Priors from ten speakers, for both of the toy's systems."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(link_tree(TOY, tmp_path_factory.mktemp("trained"), TOY_PARTS))
        keep_speakers("data/train", 10)
        for name in SI_PASS:
            words = ["data/train", "data/lang", f"exp/{name}", f"exp/{name}_bayes"]
            assert main(["train-prior", *QUICK, *words]) == 0
        return Path.cwd()


@pytest.fixture
def rescore(toy, trained, cli):
    """Rescore three test speakers; return the outcome, and the lattices by utterance."""
    link_tree(trained, toy, [f"exp/{name}_bayes" for name in SI_PASS])
    keep_speakers("data/test", 3)

    def run(name, *flags, out="decode", status=0):
        folder = Path(f"exp/{name}_bayes", out)
        words = "data/lang", "data/test", SI_PASS[name], folder
        outcome = cli("rescore", "--nj=1", "--n=10", *flags, *words, status=status)
        return outcome, lattices_in(folder)

    return run


def lattices_in(folder):
    archives = (io.read_archive(path, io.LATTICE) for path in sorted(Path(folder).glob("lat.*.gz")))
    return {utt: SortedLattice.of(lattice) for archive in archives for utt, lattice in archive}


def best_cost(lattices):
    return sum(NBest.of(lattice, 1, 0.1).acoustic_costs[0] for lattice in lattices.values())


@pytest.mark.parametrize("name", SI_PASS)
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--method=map --supervision=1best --num-iters=2",
        "--method=ml --min-count=0",
        "--supervision=lattice",
        "--block=speaker",
        "--block=speaker --method=ml --supervision=1best",
        "--n=2 --num-iters=2 --final-alignment --realign=false",
    ],
)
def test_adaptation_raises_the_likelihood_and_keeps_the_graph_costs(rescore, name, flags):
    outcome, lattices = rescore(name, *flags.split(), "--skip-scoring")
    before = {utt: x for utt, x in lattices_in(SI_PASS[name]).items() if utt in lattices}
    assert len(lattices) == 18 and "Done 18, failed 0" in outcome.err
    assert best_cost(lattices) < best_cost(before) - 18 * 20
    for utt, lattice in lattices.items():
        old, new = NBest.of(before[utt], 10_000, 0.1), NBest.of(lattice, 3, 0.1)
        costs = dict(zip(map(tuple, old.words()), old.graph_costs, strict=True))
        assert new.graph_costs == pytest.approx([costs[tuple(w)] for w in new.words()], abs=1e-3)


@pytest.mark.parametrize("name", SI_PASS)
def test_no_adaptation_on_the_lattices_own_alignments_changes_nothing(rescore, name):
    outcome, lattices = rescore(name, "--method=none", "--supervision=lattice")
    before = lattices_in(SI_PASS[name])
    for utt, lattice in lattices.items():
        old, new = (NBest.of(each, 10_000, 0.1).acoustic_costs for each in (before[utt], lattice))
        assert sorted(new) == pytest.approx(sorted(old), rel=1e-4)
    first, second = re.findall(r"(?:Before|After): +%WER (\S+)", outcome.out)
    assert first == second


def test_the_same_input_gives_the_same_bytes_for_any_number_of_jobs(rescore):
    for out, nj in (("a", 1), ("b", 1), ("c", 3)):
        rescore("tri3", f"--nj={nj}", "--skip-scoring", out=out)

    def contents(out, pattern):
        return [path.read_bytes() for path in sorted(Path("exp/tri3_bayes", out).glob(pattern))]

    assert contents("a", "lat.*.gz") == contents("b", "lat.*.gz")
    assert len(contents("c", "lat.*.gz")) == 3
    whole, parts = (gzip.decompress(b"".join(contents(out, "lat.*.gz"))) for out in "ac")
    assert whole == parts
    assert b"".join(contents("a", "trans.*")) == b"".join(contents("c", "trans.*"))


def test_a_prior_is_the_same_for_any_number_of_jobs(toy, trained, cli):
    keep_speakers("data/train", 10)
    cli("train-prior", *QUICK, "--nj=2", "data/train", "data/lang", "exp/tri2", "exp/again")
    theirs = trained / "exp" / "tri2_bayes" / "mllr.prior"
    assert Path("exp/again/mllr.prior").read_bytes() == theirs.read_bytes()


def test_ml_says_how_often_it_backed_off_and_to_what(rescore):
    outcome, _ = rescore("tri2", "--method=ml", "--skip-scoring")
    assert re.search(r"Of 36 transforms.* \d+ backed off to diagonal", outcome.err)


def test_given_transforms_are_applied_and_the_means_adapt_on_top(rescore):
    given = "--transform-dir=exp/tri3/decode_test", "--si-weight=0", "--skip-scoring"
    plain = best_cost(rescore("tri3", *given, "--method=none", "--realign=false", out="a")[1])
    kaldis = lattices_in("exp/tri3/decode_test")
    kaldis = best_cost({utt: kaldis[utt] for utt in DataDir("data/test").utterances})
    assert plain == pytest.approx(kaldis, rel=0.01)
    assert best_cost(rescore("tri3", *given, out="b")[1]) < plain
    assert not list(Path("exp/tri3_bayes/b").glob("trans.*"))


def test_without_text_there_are_hypotheses_and_no_scores(rescore):
    os.unlink("data/test/text")
    rescore("tri2", "--method=fi")
    folder = Path("exp/tri2_bayes/decode")
    assert len((folder / "scoring_kaldi/penalty_0.0/10.txt").read_text().splitlines()) == 18
    assert not list(folder.glob("wer_*"))


def test_a_monophone_system_on_delta_features_works(toy, golden, cli):
    """Its lattices are the toy's alignments with each transition-id mapped to the monophone's."""
    keep_speakers("data/train", 4)
    mono, tri = AcousticModel.load(golden / "mono.mdl"), AcousticModel.load("exp/tri2/final.mdl")
    state = tri.transitions.state
    own = mono.transitions.sole_states[
        tri.transitions.state_phone[state], tri.transitions.hmm_state[state]
    ]
    mapped = (
        mono.transitions.first_id[own] + np.arange(len(state)) - tri.transitions.first_id[state]
    )
    os.makedirs("exp/mono/decode")
    shutil.copy(golden / "mono.mdl", "exp/mono/final.mdl")
    with (
        io.TableWriter.to_file("exp/mono/ali.1.gz", io.INT_VECTOR) as alignments,
        io.TableWriter.to_file("exp/mono/decode/lat.1.gz", io.LATTICE) as lattices,
    ):
        for utt, tids in io.read_archive(Path("exp/tri2/ali.1.gz"), io.INT_VECTOR):
            alignments.write(utt, mapped[tids].astype(np.int32))
            lattices.write(
                utt, NBest.of_alignments(mapped[tids][None], [0], [0]).lattice.to_lattice()
            )
    cli("train-prior", *QUICK, "--structure=block", "data/train", "data/lang", "exp/mono", "exp/b")
    assert Prior.load("exp/b/mllr.prior").space.shape == (2, 39, 40)
    for method in ("none", "vb"):
        words = "data/lang", "data/train", "exp/mono/decode", f"exp/b/{method}"
        cli("rescore", f"--method={method}", "--skip-scoring", "--nj=1", *words)
    assert best_cost(lattices_in("exp/b/vb")) < best_cost(lattices_in("exp/b/none")) - 24 * 20


def test_the_python_interface_gives_the_stages_scores(rescore):
    _, lattices = rescore("tri2", "--lattice-passes=0", "--skip-scoring")
    data, (utt, after) = DataDir("data/test"), next(iter(lattices.items()))
    rescorer = kaldi_bayes.Rescorer("exp/tri2_bayes", lattice_passes=0)
    features = rescorer.features(data.raw_features(utt), data.cmvn_stats(data.utt2spk[utt]))
    nbest = NBest.of(lattices_in(SI_PASS["tri2"])[utt], 10, 1 / 12)
    hypotheses = nbest.alignments()[::-1], nbest.graph_costs[::-1], nbest.acoustic_costs[::-1]
    costs = rescorer.rescore_nbest(features, *hypotheses)[::-1]
    wanted = NBest.of(after, 10, 0.1)
    by_words = dict(zip(map(tuple, wanted.words()), wanted.acoustic_costs, strict=True))
    assert costs == pytest.approx([by_words[tuple(w)] for w in nbest.words()], abs=0.01)
    with pytest.raises(kaldi_bayes.InputError, match="40-dimensional"):
        rescorer.rescore_nbest(features[:, :39], *hypotheses)
    with pytest.raises(kaldi_bayes.InputError, match="no option 'metod'"):
        kaldi_bayes.Rescorer("exp/tri2_bayes", metod="map")


def test_decoding_again_finds_likelier_paths(rescore):
    Path("data/lang/HCLG.fst").symlink_to(Path("exp/tri3/graph/HCLG.fst").resolve())
    flags = "--supervision=lattice", "--skip-scoring"
    once, twice = rescore("tri3", *flags, out="a"), rescore("tri3", *flags, "--decode-again")
    assert len(twice[1]) == 18
    assert best_cost(twice[1]) < best_cost(once[1])


def test_the_defaults_lower_the_error_rate_on_real_speech(ocean, cli):
    keep_speakers("data/train", 30)
    keep_speakers("data/dev", 21)
    cli("train-prior", "data/train", "data/lang", "exp/si", "exp/bayes")
    outcome = cli("rescore", "data/lang", "data/dev", "exp/si/decode_dev", "exp/bayes/decode_dev")
    before, after = map(float, re.findall(r"%WER (\S+)", outcome.out))
    assert before == 48.66
    assert after < 46.8


@pytest.mark.parametrize(("block", "key"), [("utterance", "te00-00"), ("speaker", "te00")])
def test_speech_that_cannot_be_adapted_gets_the_priors_mean_transform(rescore, block, key):
    lines = Path("data/test/cmvn.scp").read_text().splitlines(keepends=True)
    rewrite("data/test/cmvn.scp", "".join(lines[1:]))
    outcome, _ = rescore("tri3", f"--block={block}", "--max-failed=0.5", "--skip-scoring")
    assert "Done 12, failed 6" in outcome.err
    transforms = dict(io.read_archive(Path("exp/tri3_bayes/decode/trans.1"), io.MATRIX))
    mean = Prior.load("exp/tri3_bayes/fmllr.prior").distribution.mean[0]
    np.testing.assert_allclose(transforms[key], mean, atol=1e-6)
