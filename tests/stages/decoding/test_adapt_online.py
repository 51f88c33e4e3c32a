"""`adapt-online` and `rescore --block=incremental`, on a few speakers of the synthetic toy."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import InputError, Rescorer, SpeakerState, io
from kaldi_bayes.cli.main import main
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from tests.conftest import TOY, TOY_PARTS, link_tree

SPK2UTT = dict(list(DataDir(TOY / "data" / "train").spk2utt.items())[:2])
(FIRST, SECOND), UTTS = SPK2UTT, [utt for utts in SPK2UTT.values() for utt in utts]
COMMANDS = {
    "incremental": ("rescore", "--block=incremental", "--n=5"),
    "quasi-bayes": ("adapt-online", "--method=quasi-bayes", "--step=2", "--num-iters=2"),
    "macroscopic": ("adapt-online",),
}
every_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)


def subset(name, utts):
    """Make data/<name> from some training utterances, which have lattices and alignments."""
    source, target = Path("data/train"), Path("data", name)
    target.mkdir()
    shutil.copy(source / "cmvn.scp", target)
    for file in ("feats.scp", "utt2spk", "text"):
        table = io.read_text_table(source / file)
        (target / file).write_text("".join(f"{utt} {' '.join(table[utt])}\n" for utt in utts))
    return target


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    path = link_tree(TOY, tmp_path_factory.mktemp("toy"), TOY_PARTS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        subset("all", UTTS)
        subset("early", [utt for utts in SPK2UTT.values() for utt in utts[:3]])
        subset("late", [utt for utts in SPK2UTT.values() for utt in utts[3:]])
        subset("one", SPK2UTT[FIRST])
        few = subset("few", DataDir("data/train").utterances[:60])
        flags = ["--nj=1", "--rank=0", "--shrinkage=0.7", "--num-iters=1"]
        assert main(["train-prior", *flags, str(few), "data/lang", "exp/tri2", "exp/bayes"]) == 0
        Path("exp/first").mkdir()
        with io.TableWriter.to_file(Path("exp/first/lat.1.gz"), io.LATTICE) as writer:
            for utt, lattice in io.read_archive(Path("exp/tri2_denlats/lat.1.gz"), io.LATTICE):
                if utt in UTTS:
                    writer.write(utt, lattice)
    return path


@pytest.fixture
def run(recipe, cli, monkeypatch, tmp_path):
    """Run a command on data/<data>; return its output directory, or its messages if it fails."""
    monkeypatch.chdir(recipe)
    count = iter(range(100))

    def call(command, data, *flags, status=0, out=None):
        out = out or Path(f"exp/bayes/{tmp_path.name}_{next(count)}")
        directories = "data/lang", f"data/{data}", "exp/first", out
        outcome = cli(*command, "--skip-scoring", "--nj=1", *flags, *directories, status=status)
        return outcome.err if status else out

    return call


def costs(directory):
    archives = (io.read_archive(path, io.LATTICE) for path in sorted(directory.glob("lat.*.gz")))
    return {utt: lattice.acoustic_cost.tolist() for each in archives for utt, lattice in each}


def features_of(utt):
    return DataDir("data/all").features(utt, io.FeaturePipeline.from_dir("exp/bayes"))


ENROL = "--enrol-data=data/early", "--enrol-ali-dir=exp/tri2"


@every_command
def test_two_runs_joined_by_saved_states_equal_one(run, command):
    early = run(command, "early", "--save-states", "--export")
    late = run(command, "late", f"--resume-from={early}")
    assert costs(early) | costs(late) == costs(run(command, "all"))
    assert costs(late) != costs(run(command, "late"))


@pytest.mark.parametrize("command", [COMMANDS["incremental"], COMMANDS["macroscopic"]])
def test_enrolment_is_supervised_adaptation_on_the_earlier_utterances(run, command):
    supervised = costs(run(command, "all", "--ali-dir=exp/tri2"))
    assert costs(run(command, "late", *ENROL, "--ali-dir=exp/tri2")).items() < supervised.items()
    frozen, (fourth, fifth) = costs(run(command, "late", *ENROL, "--unsupervised=false")), UTTS[3:5]
    assert frozen[fourth] == supervised[fourth] and frozen[fifth] != supervised[fifth]
    assert supervised[UTTS[0]] == costs(run(command, "one"))[UTTS[0]]  # Never its own transcript.


@pytest.mark.parametrize("flags", [("--method=quasi-bayes", "--update-flags=m"), ("--method=map",)])
def test_batch_map_means_match_kaldis(run, golden, flags):
    enrol = "--enrol-data=data/one", "--enrol-ali-dir=exp/tri2", "--unsupervised=false"
    batch = "--step=0", "--tau=10", "--alignment=fixed", "--export"
    out = run(["adapt-online"], "one", *flags, *enrol, *batch)
    ((speaker, theirs),) = io.read_archive(golden / "train_map_tau10.ark", io.DIAG_GMMS)
    ours = AcousticModel.load(out / "states" / f"{speaker}.mdl").gaussians.means
    np.testing.assert_allclose(ours, theirs.means_invvars / theirs.inv_vars, atol=2e-4)


@pytest.mark.parametrize(
    "command",
    [
        *(("adapt-online", f"--method={m}", "--step=0") for m in ("bias", "bias-map", "mllr-map")),
        ("adapt-online", "--predictor=mllr", "--covariance=full", "--step=3"),
        ("adapt-online", "--method=quasi-bayes", "--epsilon=0.05", "--supervision=1best"),
        *((*COMMANDS["incremental"], f"--strategy={each}") for each in ("1", "2", "threshold")),
    ],
    ids=" ".join,
)
def test_every_method_makes_the_speakers_last_utterance_likelier(run, command):
    def best(out):
        lattice = dict(io.read_archive(out / "lat.1.gz", io.LATTICE))[UTTS[5]]
        return NBest.of(SortedLattice.of(lattice), 1, 0.083333).acoustic_costs[0]

    assert best(run(command, "one", "--min-count=500")) < best(Path("exp/first")) - 1


def test_a_group_is_adapted_to_as_one_speaker_in_the_order_of_its_file(run, tmp_path):
    (groups := tmp_path / "groups").write_text(f"{SECOND} a/b\n{FIRST} a/b\n")
    command = COMMANDS["macroscopic"]
    out, alone = (
        run(command, "all", f"--groups={groups}", "--save-states"),
        costs(run(command, "all")),
    )
    assert list(costs(out)) == SPK2UTT[FIRST] + SPK2UTT[SECOND]  # Written in key order.
    assert [costs(out)[utt] == alone[utt] for utt in UTTS] == [False] * 6 + [True] * 6
    assert [path.name for path in (out / "states").iterdir()] == ["a%2Fb.state"]


def test_a_refresh_of_0_makes_a_groups_speakers_independent(run, tmp_path):
    (groups := tmp_path / "groups").write_text(f"{FIRST} all\n{SECOND} all\n")
    command = COMMANDS["quasi-bayes"]
    grouped, alone = (
        costs(run(command, "all", f"--groups={groups}", "--refresh=0")),
        costs(run(command, "all")),
    )
    for utt in UTTS:
        np.testing.assert_allclose(grouped[utt], alone[utt], atol=0.01)


def test_segments_order_a_speaker_and_a_group(tmp_path):
    (tmp_path / "utt2spk").write_text("a1 a\na2 a\nb1 b\nc1 c\n")
    (tmp_path / "segments").write_text("a1 r 10 11\na2 r 2 3\nb1 r 5 6\nc1 r 0 1\n")
    (tmp_path / "groups").write_text("a g\nb g\n")
    data = DataDir(tmp_path)
    assert data.groups(None)["a"] == ["a2", "a1"]
    assert data.groups(tmp_path / "groups") == {"g": ["a2", "b1", "a1"], "c": ["c1"]}


def test_an_absent_speakers_state_is_carried_on_and_a_stale_one_is_removed(run):
    command, names = COMMANDS["macroscopic"], [f"{FIRST}.state", f"{SECOND}.state"]
    early = run(command, "early", "--save-states")
    out = run(command, "one", f"--resume-from={early}", "--save-states")
    before, after = ([(d / "states" / name).read_bytes() for name in names] for d in (early, out))
    assert before[0] != after[0] and before[1] == after[1]
    (out / "states" / names[0]).unlink()
    assert "no such file" in run(command, "one", f"--resume-from={out}", status=1)
    run(command, "one", f"--resume-from={early}", "--save-states", out=out)
    assert (out / "states" / names[0]).read_bytes() == after[0]
    assert (run(command, "one", out=out) / "states" / names[0]).read_bytes() == after[0]


def test_hyperparameters_from_training_speakers_set_the_prior(run, cli, tmp_path):
    command, file = COMMANDS["quasi-bayes"], tmp_path / "hyper"
    assert "Done 60, failed 0" in cli("est-hyperparameters", "data/few", "exp/tri2", file).err
    found, plain = (
        costs(run(command, "one", f"--hyperparameters={file}")),
        costs(run(command, "one")),
    )
    assert found[UTTS[0]] == plain[UTTS[0]] and found[UTTS[5]] != plain[UTTS[5]]
    assert "two speakers" in cli("est-hyperparameters", "data/one", "exp/tri2", file, status=1).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (("rescore", "--save-states"), "--save-states needs a speaker's state"),
        (("adapt-online", ENROL[0]), "go together"),
        (("adapt-online", "--step=0", "--ali-dir=exp/tri2"), "its own transcript"),
        (("adapt-online", "--enrol-data=data/test", ENROL[1]), "has none of the speakers"),
        (("adapt-online", "--resume-from=exp/tri2"), "has no saved states"),
        (("adapt-online", "--groups=data/all/text"), "expected one group"),
        (("adapt-online", "--groups=data/all/utt2spk"), "has the name of a speaker"),
        (("adapt-online", "--groups=data/test/utt2spk"), "lists no speaker"),
        (("adapt-online", "--method=map", "--forgetting=0.5"), "--forgetting is for"),
        (("adapt-online", "--update-flags=x"), "some of the letters"),
    ],
)
def test_options_that_cannot_work_are_refused(run, command, message):
    assert message in run(command, "all", status=1)


def test_a_system_without_a_prior_gets_one_from_its_model(run):
    out = run(["adapt-online"], "one", out=Path("exp/tri2/new"))
    assert "Done 6, failed 0." in (out / "log/adapt_online.1.log").read_text()


def test_a_failed_enrolment_leaves_no_result(run, tmp_path):
    (tmp_path / "ali.1.gz").write_bytes(gzip.compress(f"{UTTS[0]} 1 2 3\n".encode()))
    flags, out = (
        (ENROL[0], f"--enrol-ali-dir={tmp_path}", "--save-states"),
        Path("exp/bayes/failed"),
    )
    assert "has no alignment for it" in run(["adapt-online"], "late", *flags, status=1, out=out)
    assert not [*out.glob("lat.*"), *out.glob("states.*"), *out.glob("states/*")]


@pytest.mark.parametrize("kind", ["incremental", "online"])
def test_the_python_interface_learns_as_the_commands_do(run, kind, tmp_path):
    command = ["adapt-online"] if kind == "online" else ["rescore", "--block=incremental"]
    out = run(command, "early", "--ali-dir=exp/tri2", "--save-states", "--export")
    learnt, loaded = (getattr(SpeakerState, kind)("exp/bayes") for _ in range(2))
    alignments = dict(io.read_archive(Path("exp/tri2/ali.1.gz"), io.INT_VECTOR))
    for utt in UTTS[:3]:
        learnt.learn(features_of(utt), alignments[utt])
    learnt.export(tmp_path / "mdl")
    assert (tmp_path / "mdl").read_bytes() == (out / "states" / f"{FIRST}.mdl").read_bytes()

    loaded.load(out / "states" / f"{FIRST}.state")
    listed = features_of(UTTS[3]), [alignments[UTTS[3]]], [0.0], [0.0]
    cost = loaded.rescore_nbest(*listed, learn=False)
    assert cost == learnt.rescore_nbest(*listed) == loaded.rescore_nbest(*listed, learn=False)
    assert (
        learnt.rescore_nbest(*listed)
        < cost
        < Rescorer("exp/bayes", method="none").rescore_nbest(*listed)
    )


def test_a_python_batch_waits_for_the_end_of_its_step(run):
    state = SpeakerState.online("exp/bayes", method="map", step=0)
    alignment = dict(io.read_archive(Path("exp/tri2/ali.1.gz"), io.INT_VECTOR))[UTTS[0]]
    listed = features_of(UTTS[0]), [alignment], [0.0], [0.0]
    before = state.rescore_nbest(*listed)
    assert state.rescore_nbest(*listed, learn=False) == before
    state.end_step()
    assert state.rescore_nbest(*listed) < before


@pytest.mark.parametrize("options", [{"strategy": 1}, {"method": "none"}, {"u0": 3}])
def test_the_python_interface_refuses_what_keeps_no_causal_state(run, options):
    with pytest.raises(InputError):
        SpeakerState.incremental("exp/bayes", **options)
