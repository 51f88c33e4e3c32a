"""Users' files as they really are, and faults, given to train-prior, rescore and the filters."""

import gzip
import os
import re
import resource
import shutil
import signal
import struct
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.transitions import Transitions
from tests.conftest import need_kaldi, rewrite, script
from tests.io.helpers import assert_same, make_lattice
from tests.small_recipe import FIRST_PASS, PRIOR, read, read_jobs, recipe, write

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")

FIRST = "exp/tri2/decode_small"
LATS, OUT, UTT = f"{FIRST}/lat.1.gz", "exp/tri2_bayes/decode", "te01-02"
RESCORE = ("rescore", "--skip-scoring", "--nj=1", "--n=10", "data/lang", "data/small", FIRST, OUT)
TRAIN = ("train-prior", "--nj=1", *PRIOR, "data/few", "data/lang", "exp/tri2", "exp/new")
FILTER = ("rescore-lattice", "--n=10", "exp/tri2_bayes", "ark:feats.ark", f"ark:{LATS}", "ark:out")
ALIGN = ("align", "--nj=1", "data/small", "data/lang", "exp/tri2_bayes", "exp/ali")
PROGRAM = (sys.executable, "-m", "kaldi_bayes")


def rescored(cli, *options):
    cli(*RESCORE, *options)
    lattices = read_jobs(OUT, "lat.*.gz", io.LATTICE)
    shutil.rmtree(OUT)
    return lattices


def edit(pattern, change):
    paths = list(Path().glob(pattern))
    assert paths
    for path in paths:
        rewrite(path, change(path.read_bytes()))


def change_entry(path, codec, key, change):
    table = read(path, codec)
    write(path, codec, table | {key: change(table[key])})


def change_features(name, utt, change):
    data = DataDir(f"data/{name}")
    with io.TableWriter("ark,scp:changed.ark,changed.scp", io.MATRIX) as writer:
        for key in data.utterances:
            features = data.raw_features(key)
            writer.write(key, change(features) if key == utt else features)
    rewrite(f"data/{name}/feats.scp", Path("changed.scp").read_bytes())


def assert_trains_as_usual(cli):
    cli(*TRAIN)
    assert Path("exp/new/mllr.prior").read_bytes() == Path("exp/tri2_bayes/mllr.prior").read_bytes()


def nothing_looks_complete():
    return not [*Path(OUT).glob("lat.*"), *Path().glob("exp/new/*llr.prior"), *Path().glob("out")]


# Text files, names and splits.

SAVED_AS = {
    "windows": lambda b: b"\xef\xbb\xbf" + b.replace(b"\n", b"\r\n\r\n").rstrip(),
    "utf-16 and tabs": lambda b: b.decode().replace(" ", "\t").encode("utf-16"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_files_give_the_same_results_however_they_were_saved(cli, form):
    scored = [word for word in RESCORE if word != "--skip-scoring"]
    expected = cli(*scored).out, read(f"{OUT}/lat.1.gz", io.LATTICE)
    for pattern in ("data/small/*", "data/few/*", "exp/**/*_opts", "exp/**/num_jobs"):
        edit(pattern, SAVED_AS[form])
    for name in ("words.txt", "phones/silence.csl"):
        edit(f"data/lang/{name}", SAVED_AS[form])
    assert_same((cli(*scored).out, read(f"{OUT}/lat.1.gz", io.LATTICE)), expected)
    assert_trains_as_usual(cli)


@pytest.mark.parametrize("prefix", ["é".encode(), "é".encode("latin-1"), b"a-1-"])
def test_unsorted_and_unusual_keys_come_back_as_they_were(cli, prefix):
    expected = {io.to_str(prefix) + key: value for key, value in rescored(cli).items()}

    def rename(content):
        lines = re.sub(rb"\bte(?=\d\d)", prefix + b"te", content).splitlines(keepends=True)
        return b"".join(reversed(lines))

    edit("data/small/*", rename)
    lattices = reversed(read(LATS, io.LATTICE).items())
    write(LATS, io.LATTICE, {io.to_str(prefix) + key: value for key, value in lattices})
    assert_same(dict(sorted(rescored(cli).items())), expected)


def test_directories_may_have_spaces_quotes_and_the_word_job_in_their_names(cli, two_cores):
    expected, odd = rescored(cli), Path('it\'s a "JOB"; $(touch ran) |')
    odd.mkdir()
    for name in ("data", "exp"):
        Path(name).rename(odd / name)
    for words in (TRAIN, (*RESCORE[:-1], "exp/new/decode", "--nj=2")):
        cli(*(odd / word if word.startswith(("data/", "exp/")) else word for word in words))
    assert_same(read_jobs(odd / "exp/new/decode", "lat.*.gz", io.LATTICE), expected)
    assert not Path("ran").exists()


def test_alignments_and_lattices_may_have_any_job_count(cli):
    expected = rescored(cli)
    for folder, name, codec in (("exp/tri2", "ali", io.INT_VECTOR), (FIRST, "lat", io.LATTICE)):
        records = list(read_jobs(folder, f"{name}.*.gz", codec).items())
        for job in range(5):
            write(f"{folder}/{name}.{job + 1}.gz", codec, dict(records[job::5]))
        rewrite(f"{folder}/num_jobs", "5\n")
    assert_same(rescored(cli), expected)
    assert_trains_as_usual(cli)


def test_features_may_be_ranges_of_one_long_recording(cli):
    expected, data = rescored(cli), DataDir("data/small")
    parts = [data.raw_features(utt) for utt in data.utterances]
    write("long.ark", io.MATRIX, {"all": np.concatenate(parts)})
    ends = np.cumsum([len(part) for part in parts])
    triples = zip(data.utterances, parts, ends, strict=True)
    lines = (f"{utt} long.ark:4[{end - len(part)}:{end - 1}]\n" for utt, part, end in triples)
    rewrite("data/small/feats.scp", "".join(lines))
    assert_same(rescored(cli), expected)


@pytest.mark.parametrize("words", [RESCORE, TRAIN])
def test_paths_left_stale_by_a_move_are_named(cli, words):
    Path("mfcc").rename("moved")
    assert re.search(r"feats\.scp.*mfcc/raw_mfcc_\w+\.1\.ark", cli(*words, status=1).err)
    assert nothing_looks_complete()


# Utterances.


def without_alignments(lattice):
    return replace(lattice, offsets=0 * lattice.offsets, tids=lattice.tids[:0])


def one_path(lattice):
    best = NBest.of(SortedLattice.of(lattice), 1, 0.1)
    return best.to_lattice(best.acoustic_costs).to_lattice()


CYCLE = [(0, 1, 3, 1, 1, [1]), (1, 0, 3, 1, 1, [1]), (1, -1, 0, 0, 0, [])]
BAD_LATTICES = {
    "is empty": lambda _: make_lattice([], 0, start=-1),
    "has a cycle": lambda _: make_lattice(CYCLE, 2),
    "has no alignments": without_alignments,
    "NaN": lambda lattice: replace(lattice, acoustic_cost=lattice.acoustic_cost * np.nan),
    "another model": lambda lattice: replace(lattice, tids=lattice.tids + 10**6),
}
BAD_FEATURES = {
    "no frames|not the shape": lambda x: x[:0, :0],
    "but the features have 1\\b": lambda x: x[:1],
    "frames, but the features have": lambda x: x[:-1],
    "NaN or infinite": lambda x: np.where(np.arange(len(x))[:, None] == 3, np.float32("inf"), x),
    "too large": lambda x: x * np.float32(1e25),
}


def assert_only_it_fails(cli, cause):
    for words, output in ((RESCORE, f"{OUT}/lat.1.gz"), (FILTER, "out")):
        log = cli(*words).err
        assert re.search(rf"WARNING (?=.*{UTT})(?=.*({cause}))", log), log
        assert "Done 17, failed 1." in log
        assert_same(read(output, io.LATTICE)[UTT], read(LATS, io.LATTICE)[UTT])


@pytest.mark.parametrize("cause", BAD_LATTICES)
def test_a_lattice_that_cannot_be_used_is_kept_and_counted(cli, cause):
    change_entry(LATS, io.LATTICE, UTT, BAD_LATTICES[cause])
    assert_only_it_fails(cli, cause)


@pytest.mark.parametrize("cause", BAD_FEATURES)
def test_an_utterance_with_bad_features_keeps_its_lattice_and_is_counted(cli, cause):
    change_features("small", UTT, BAD_FEATURES[cause])
    change_entry("feats.ark", io.MATRIX, UTT, BAD_FEATURES[cause])
    assert_only_it_fails(cli, cause)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("exit 3 |", "the command ended with status 3"),
        ("absent.mat", "absent.mat does not exist"),
        ("data/lang/topo", "data/lang/topo: expected"),
        ("narrow.mat[90:99]", "does not fit"),
        ("narrow.mat", "have 5 dimensions, where other utterances' have 13"),
    ],
)
def test_an_entry_that_is_bad_for_one_utterance_alone_costs_only_that(cli, entry, cause):
    io.write_object("narrow.mat", io.MATRIX, np.ones((9, 5), np.float32))
    for name, utt, words in (("small", "te00-00", RESCORE), ("few", "tr03-01", TRAIN)):
        scp = Path("data", name, "feats.scp")
        rewrite(scp, re.sub(rf"{utt} .*", f"{utt} {entry}", scp.read_text()))
        log = cli(*words).err
        assert re.search(rf"WARNING .*{utt}.*{cause}", log) and "failed 1." in log, log


@pytest.mark.parametrize("cause", ["frames, but the features have", "NaN or infinite"])
def test_training_leaves_out_an_utterance_with_bad_features(cli, cause):
    change_features("few", "tr03-01", BAD_FEATURES[cause])
    log = cli(*TRAIN).err
    assert re.search(rf"WARNING (?=.*tr03-01)(?=.*({cause}))", log), log
    assert "Done 35, failed 1." in log


def with_a_click(features):
    return np.where(np.arange(len(features))[:, None] == 50, np.float32(1e4), features)


def test_a_wild_frame_does_not_move_what_is_learnt_of_its_speaker(cli):
    def learnt():
        tables = "ark:feats.ark", "ark:exp/tri3/decode_small.si/lat.1.gz", "ark:trans"
        logs = [
            cli("est-transform", "--spk2utt=ark:data/small/spk2utt", "exp/tri3_bayes", *tables).err,
            cli("adapt-online", "--export", "--skip-scoring", *RESCORE[-4:]).err,
        ]
        means = AcousticModel.load(f"{OUT}/states/te01.mdl").gaussians.means
        return logs, read("trans", io.MATRIX)["te01"] - np.eye(40, 41), means - start

    start = AcousticModel.load("exp/tri2/final.mdl").gaussians.means
    logs, *clean = learnt()
    assert UTT not in "".join(logs)
    change_features("small", UTT, with_a_click)
    change_entry("feats.ark", io.MATRIX, UTT, with_a_click)
    logs, *spoilt = learnt()
    assert all(UTT in log for log in logs)
    for before, after in zip(clean, spoilt, strict=True):
        assert np.linalg.norm(after - before) < 0.1 * np.linalg.norm(before)


@pytest.mark.parametrize("system", ["tri2", "tri3"])
@pytest.mark.parametrize(
    ("method", "supervision"), [("vb", "nbest"), ("map", "lattice"), ("ml", "nbest")]
)
def test_odd_but_valid_utterances_get_finite_scores(cli, system, method, supervision):
    first = f"exp/{system}/decode_small{'.si' * (system == 'tri3')}/lat.1.gz"
    lattice, features = read(first, io.LATTICE)[UTT], read("feats.ark", io.MATRIX)[UTT]
    tids = NBest.of(SortedLattice.of(lattice), 1, 0.1).alignments()[0]
    tables = Transitions.of(io.read_object(f"exp/{system}/final.mdl", io.GMM_MODEL).transitions)
    phones = tables.state_phone[tables.state[tids]]
    silence = tids[: np.argmax(phones != 1)]
    assert len(silence) > 2

    def wordless(tids):
        return make_lattice([(0, -1, 0, 1, 100, tids)], 1)

    cases = {
        "one-path": (one_path(lattice), features),
        "constant": (lattice, np.ones_like(features)),
        "zero": (lattice, np.zeros_like(features)),
        "silent": (wordless(silence), features[: len(silence)]),
        "one-frame": (wordless(silence[:1]), features[:1]),
    }
    write("odd.lats", io.LATTICE, {key: case[0] for key, case in cases.items()})
    write("odd.ark", io.MATRIX, {key: case[1] for key, case in cases.items()})
    options = f"--method={method}", f"--supervision={supervision}", "--n=10", "--max-failed=0.2"
    files = f"exp/{system}_bayes", "ark:odd.ark", "ark:odd.lats", "ark:out"
    log = cli("rescore-lattice", *options, *files).err
    assert set(re.findall(r"WARNING .*key (\S+):", log)) <= {"one-frame"}  # No whole phone.
    result = read("out", io.LATTICE)
    assert list(result) == list(cases)
    assert all(np.isfinite(each.acoustic_cost).all() for each in result.values())


@pytest.mark.parametrize("block", ["speaker", "incremental"])
def test_a_speaker_may_have_one_utterance_or_none_that_is_usable(cli, block):
    alone = ("te00-00", "te00-01")
    for name in ("utt2spk", "cmvn.scp"):
        lines = Path("data/small", name).read_text().splitlines(keepends=True)
        own = [f"{u} {u}\n" if name == "utt2spk" else u + lines[0][4:] for u in alone]
        rewrite(f"data/small/{name}", "".join(own + lines[2 * (name == "utt2spk") :]))
    Path("data/small/spk2utt").unlink()
    first, out = "exp/tri3/decode_small.si", "exp/tri3_bayes/decode"
    change_entry(f"{first}/lat.1.gz", io.LATTICE, alone[1], without_alignments)
    assert "Done 17, failed 1." in cli(*RESCORE[:-2], first, out, f"--block={block}").err
    assert len(read(f"{out}/lat.1.gz", io.LATTICE)) == 18


def test_a_stage_fails_above_the_stated_share_and_leaves_no_result(cli):
    for utt in ("te00-00", UTT):
        change_entry(LATS, io.LATTICE, utt, without_alignments)
    rewrite("exp/tri2/ali.1.gz", gzip.compress(b"tr00-00 1\n"))
    for words in (RESCORE, FILTER):
        assert "2 of 18 utterances failed, which is above" in cli(*words, status=1).err
    assert "35 of 36 utterances are unusable" in cli(*TRAIN, status=1).err
    assert nothing_looks_complete()
    assert len(rescored(cli, "--max-failed=0.2")) == 18


# The wrong model.


def test_a_prior_knows_its_model(cli):
    rewrite("exp/tri2_bayes/final.mdl", Path("exp/tri3/final.mdl").read_bytes())
    rewrite("exp/tri2_bayes/tree", Path("exp/tri3/tree").read_bytes())
    Path("exp/tri2/final.mdl").unlink()  # Or the lattices would be refused first.
    for words in (RESCORE, FILTER, ("adapt-model", "exp/tri2_bayes", "out")):
        assert "mllr.prior was trained for another model" in cli(*words, status=1).err


@pytest.mark.parametrize(("ours", "theirs"), [("tri2", "tri3"), ("tri3", "tri2")])
def test_lattices_and_alignments_from_another_tree_are_refused(cli, ours, theirs):
    first, exp = FIRST_PASS[theirs], f"exp/{ours}_bayes"
    assert "whose tree is not that of" in cli(*RESCORE[:-2], first, f"{exp}/decode", status=1).err
    for name in ("rescore-lattice", "est-transform"):
        files = exp, "ark:feats.ark", f"ark:{first}/lat.1.gz", "ark:out"
        assert "another model" in cli(name, "--supervision=lattice", *files, status=1).err
    rewrite(f"exp/{ours}/ali.1.gz", Path(f"exp/{theirs}/ali.1.gz").read_bytes())
    assert "another model" in cli(*TRAIN[:-2], f"exp/{ours}", "exp/new", status=1).err
    assert nothing_looks_complete()


def test_features_of_the_wrong_dimension_are_explained(cli):
    for system in ("tri2", "tri2_bayes"):
        Path("exp", system, "final.mat").unlink()
    raw = (*FILTER[:3], "scp:data/small/feats.scp", *FILTER[4:])
    for words in (RESCORE, TRAIN, raw):
        log = cli(*words, status=1).err
        assert re.search(r"feats\.scp, key t.*final\.mdl takes 40-dim.*final\.mat", log)


def test_a_sat_system_without_its_transforms_says_so(cli):
    sat = (*RESCORE[:-2], "exp/tri3/decode_small.si", "exp/tri3_bayes/decode")
    log = cli(*sat, "--transform-dir=exp/tri3/decode_test.si", status=1).err
    assert "decode_test.si/trans.1: no such file" in log
    assert "has no transform for te00" in cli(*sat, "--transform-dir=exp/tri3", status=1).err
    Path("exp/tri3_bayes/fmllr.prior").unlink()
    assert "Give the transforms" in cli(*sat, status=1).err
    Path("exp/tri3/trans.2").unlink()
    log = cli(*TRAIN[:-2], "exp/tri3", "exp/new", status=1).err
    assert "exp/tri3/trans.2: no such file" in log


@pytest.mark.parametrize(
    ("token", "name"), [(b"<Nnet3>", "nnet"), (b"<SGMM>", "SGMM"), (b"<FullGMM>", "full-cov")]
)
def test_other_kinds_of_model_are_refused_by_name(cli, token, name):
    edit("exp/tri2*/final.mdl", lambda b: b[: b.index(b"<DIMENSION>")] + token + b" ")
    for words in (RESCORE, TRAIN, FILTER):
        assert re.search(rf"final\.mdl.*{name}", cli(*words, status=1).err)


# Broken files.

BROKEN = {
    "cut": lambda b: b[: len(b) // 2],
    "zeroed": lambda b: b[:20] + bytes(len(b) - 20),
}


@pytest.mark.parametrize("damage", BROKEN)
@pytest.mark.parametrize(
    ("name", "commands"),
    [
        (LATS, [RESCORE, FILTER]),
        ("exp/tri2_bayes/mllr.prior", [RESCORE, FILTER]),
        ("exp/tri2_bayes/tree", [RESCORE, FILTER]),
        ("exp/tri2/ali.2.gz", [TRAIN]),
        ("exp/tri2/final.mdl", [TRAIN]),
        ("mfcc/cmvn_train.ark", [TRAIN]),
        ("feats.ark", [FILTER]),
    ],
)
def test_a_broken_file_is_named_and_leaves_no_result(cli, damage, name, commands):
    edit(name, BROKEN["zeroed" if "cmvn" in name else damage])
    for words in commands:
        assert re.search(rf"ERROR .*{name}", cli(*words, status=1).err)
    assert nothing_looks_complete()


@pytest.mark.parametrize(
    ("record", "cause"),
    [(b"\0BFM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1), "limit"), (b"PKL.", "")],
)
def test_an_absurd_header_or_a_pickle_is_refused(cli, record, cause):
    rewrite("feats.ark", b"te00-00 " + record)
    edit("data/small/feats.scp", lambda b: b"te00-00 feats.ark:8\n" + b.partition(b"\n")[2])
    for words in (RESCORE, FILTER):
        assert re.search(
            rf"ERROR (?=.*feats\.ark)(?=.*te00-00).*{cause}", cli(*words, status=1).err
        )


def test_a_pipe_in_an_scp_file_runs_unless_it_is_forbidden(cli, monkeypatch):
    features = DataDir("data/small").raw_features("te00-00")
    io.write_object("one.mat", io.MATRIX, features)
    line = b"te00-00 touch ran; cat one.mat |\n"
    edit("data/small/feats.scp", lambda b: line + b.partition(b"\n")[2])
    monkeypatch.setenv("KALDI_BAYES_NO_PIPES", "")  # The option sets it, and this puts it back.
    assert "feats.scp" in cli(*RESCORE, "--allow-pipes=false", status=1).err
    assert not Path("ran").exists()
    monkeypatch.delenv("KALDI_BAYES_NO_PIPES")
    assert "Done 18, failed 0." in cli(*RESCORE).err
    assert Path("ran").exists()


# Faults.


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] in (b"", b"Z")


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_rescore_leaves_no_process_and_a_rerun_does_only_what_is_missing(cli, sign):
    expected = rescored(cli)
    script("./one_job.sh", '#!/bin/sh\nsh "$4" 1 "$6"; echo $$ > pid; exec sleep 100\n')
    with subprocess.Popen(
        [*PROGRAM, *RESCORE, "--nj=2", "--cmd=./one_job.sh"],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        wait_for(lambda: Path("pid").exists() and Path("pid").read_text())
        parent.send_signal(sign)
        assert parent.wait() == -sign
        wait_for(lambda: has_ended(int(Path("pid").read_text())))
    assert nothing_looks_complete()
    assert "keeping 1 jobs" in cli(*RESCORE, "--nj=2").err
    assert_same(read_jobs(OUT, "lat.*.gz", io.LATTICE), expected)
    assert not list(Path(OUT).glob(".*"))  # No lock, draft or scratch folder is left.


def test_a_rerun_with_other_options_or_another_prior_reuses_nothing(cli):
    results = []
    for before, options in [((), ()), ((), ["--method=map"]), (TRAIN[:-1], ["--method=map"])]:
        if before:
            cli(*before, "exp/tri2_bayes", "--rank=0")
        assert "keeping" not in cli(*RESCORE, *options).err
        results.append(Path(OUT, "lat.1.gz").read_bytes())
    assert len(set(results)) == 3
    assert "keeping 1 jobs" in cli(*RESCORE, "--method=map").err


@pytest.mark.parametrize("words", [RESCORE, ALIGN], ids=["rescore", "align"])
def test_work_that_reads_a_pipe_is_never_reused(cli, words):
    if words is ALIGN:
        need_kaldi("compile-train-graphs")
    cli(*words)
    assert "keeping" in cli(*words).err
    io.write_object("one.mat", io.MATRIX, DataDir("data/small").raw_features("te00-00"))
    edit("data/small/feats.scp", lambda b: b"te00-00 cat one.mat |\n" + b.partition(b"\n")[2])
    cli(*words)
    assert "keeping" not in cli(*words).err


@pytest.mark.parametrize("words", [RESCORE, TRAIN, FILTER])
def test_a_disk_that_fills_is_an_error_and_a_rerun_recovers(cli, words):
    rescored(cli)  # So that no kernel needs saving.
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        log = cli(*words, status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert re.search(r"ERROR .*(exp/|out).*File too large", log)
    assert nothing_looks_complete()
    assert not list(Path().rglob("*.tmp"))
    assert "failed 0." in cli(*words).err


def test_a_filter_whose_reader_has_gone_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, *FILTER[:-1], "ark:-"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (128 + signal.SIGPIPE, b"")
