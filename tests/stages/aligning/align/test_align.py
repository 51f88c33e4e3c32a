"""The alignments, the transforms and the table of fit, on synthetic speech."""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from tests.conftest import ROOT, need_kaldi, rewrite
from tests.io.helpers import assert_same
from tests.small_recipe import FIRST_PASS, PRIOR, link_kaldi, shell
from tests.stages.aligning.align.running import OUT, align, change, fit_rows, lines_of
from tests.stages.test_link_recipe import program_on_path
from tests.test_docs import blocks

pytestmark = pytest.mark.usefixtures("recipe")

SCALES = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"


def alignments(directory=OUT):
    return dict(kb.read_alignments(directory))


def kaldi_aligns(model, feats, options=SCALES):
    graphs = f"ark:gunzip -c {OUT}/fsts.1.gz|"
    shell(
        f"gmm-align-compiled {options} --beam=10 --retry-beam=40 "
        f"'{model}' '{graphs}' '{feats}' ark:theirs"
    )
    return alignments("theirs")


def alone():
    """Make each utterance of data/small a speaker."""
    speakers, stats = lines_of("data/small/utt2spk"), lines_of("data/small/cmvn.scp")
    change("data/small/utt2spk", {utt: [utt] for utt in speakers})
    change("data/small/cmvn.scp", {utt: stats[speaker] for utt, (speaker,) in speakers.items()})
    Path("data/small/spk2utt").unlink()


@pytest.mark.parametrize("boost", [1, 20])
def test_the_alignments_are_kaldis_under_the_transforms_that_are_written(cli, boost):
    align(cli, f"--boost-silence={boost}")
    model = f"gmm-boost-silence --boost={boost} 1 {OUT}/final.mdl - |"
    moving = f"transform-feats --utt2spk=ark:data/small/utt2spk ark:{OUT}/trans.1"
    feats = f"ark:{moving} ark:feats.ark ark:- |"
    assert_same(alignments(), kaldi_aligns(model, feats))
    assert len(alignments()) == 18
    copied = [
        "final.mdl",
        "final.alimdl",
        "final.mat",
        "final.occs",
        "tree",
        "splice_opts",
        "cmvn_opts",
    ]
    for name in copied:
        assert (OUT / name).read_bytes() == Path("exp/tri3", name).read_bytes()
    own = ["ali.1.gz", "fsts.1.gz", "trans.1", "num_jobs", "phones.txt", "fit.tsv", "log", ".fit.1"]
    assert sorted(os.listdir(OUT)) == sorted(copied + own)


def test_one_short_utterance_gets_a_transform_that_raises_its_likelihood(cli):
    alone()
    align(cli)
    align(cli, "--fmllr-update-type=none", out="exp/plain")
    adapted, plain = fit_rows(), fit_rows(Path("exp/plain"))
    assert list(dict(kb.read_transforms(OUT))) == sorted(adapted)
    assert max(float(row["seconds"]) for row in adapted.values()) < 5
    assert all(float(adapted[utt]["loglike"]) > float(plain[utt]["loglike"]) for utt in plain)


@pytest.mark.parametrize("kind", ["diag", "offset", "none"])
def test_a_restricted_transform_is_kaldis_when_speech_outweighs_the_prior(cli, kind):
    align(cli, f"--fmllr-update-type={kind}", *["--stats-weight=1000"] * (kind != "none"))
    kaldi_aligns("exp/tri3/final.alimdl", "ark:feats.ark")
    shell(
        "ali-to-post ark:theirs ark:- | "
        "weight-silence-post 0.1 1:2:3:4:5 exp/tri3/final.mdl ark:- ark:- | "
        "gmm-post-to-gpost exp/tri3/final.alimdl ark:feats.ark ark:- ark:- | "
        f"gmm-est-fmllr-gpost --fmllr-update-type={kind} --fmllr-min-count=1 "
        "--spk2utt=ark:data/small/spk2utt exp/tri3/final.mdl ark:feats.ark ark,s,cs:- ark:trans"
    )
    assert_same(dict(kb.read_transforms(OUT)), dict(kb.read_transforms("trans")), atol=0.03)


def test_a_system_with_only_a_prior_over_means_aligns_with_those_adapted(cli):
    align(cli)
    err = align(cli, "--fmllr-update-type=diag", "--boost-silence=5", system="exp/tri2_bayes").err
    assert "--fmllr-update-type has no effect" in err
    assert not list(OUT.glob("trans.*")) and not (OUT / "final.alimdl").exists()

    model, prior = kb.read_model("exp/tri2"), kb.read_prior("exp/tri2_bayes")
    features, ours = kb.read_features("data/small", "exp/tri2"), alignments()
    first = kaldi_aligns("gmm-boost-silence --boost=5 1 exp/tri2/final.mdl - |", "ark:feats.ark")
    own, start = [utt for utt in first if utt < "te01"], model.adapted(prior.mean, prior.classes)
    pairs = [kb.forward_backward(start, features[u], first[u], realign=False) for u in own]
    stats = sum(
        kb.mllr_stats(model, features[u], p, prior.classes) for u, p in zip(own, pairs, strict=True)
    )
    model.adapted(prior.given(stats * 0.1).mean, prior.classes)._model.save("adapted.mdl")
    wanted = kaldi_aligns("gmm-boost-silence --boost=5 1 adapted.mdl - |", "ark:feats.ark")
    ours, wanted, first = (np.concatenate([each[u] for u in own]) for each in (ours, wanted, first))
    assert np.mean(ours != wanted) < 0.003 < 0.01 < np.mean(ours != first)


def test_the_result_is_the_same_for_any_jobs_and_any_order_of_speakers(cli):
    speakers = {utt: ["te0" + "210"[int(utt[-1]) % 3]] for utt in lines_of("data/small/utt2spk")}
    rewrite("data/small/utt2spk", "")
    change("data/small/utt2spk", dict(reversed(speakers.items())))
    Path("data/small/spk2utt").unlink()
    align(cli)
    align(cli, "--nj=2", out="exp/two")
    assert list(alignments()) == sorted(speakers)
    assert_same(dict(sorted(alignments("exp/two").items())), alignments())
    assert fit_rows(Path("exp/two")) == fit_rows()
    align(cli, out="exp/two")
    assert not list(Path("exp/two").glob("*.2*"))


def test_swapped_transcripts_head_the_table_and_a_wrong_word_is_pointed_at(cli):
    text = lines_of("data/small/text")
    align(cli, "--times=ctm")
    word = [
        line.split() for line in (OUT / "words.ctm").read_text().splitlines() if "te02-03" in line
    ][2]
    edited = [
        *text["te02-03"][:2],
        next(w for w in text["te00-00"] if w != word[4]),
        *text["te02-03"][3:],
    ]
    swaps = {"te00-01": text["te01-04"], "te01-04": text["te00-01"]}
    change("data/small/text", swaps | {"te02-03": edited})
    align(cli, "--max-failed=0.2")
    rows = fit_rows()
    assert set(list(rows)[:2]) == set(swaps)
    others = [row for utt, row in rows.items() if utt not in swaps]
    assert [float(row["fit"]) for row in others] == sorted(float(row["fit"]) for row in others)
    worst = min(others, key=lambda row: float(row["worst_fit"]))
    assert worst["utterance"] == "te02-03"
    assert abs(float(worst["worst_at"]) - float(word[2])) < 0.5
    assert not (OUT / "words.ctm").exists()


def test_the_tables_likelihood_is_kaldis(cli):
    align(cli, "--fmllr-update-type=none")
    kaldi_aligns(
        "exp/tri3/final.mdl",
        "ark:feats.ark",
        f"{SCALES} --write-per-frame-acoustic-loglikes=ark,t:frames",
    )
    for utt, fields in lines_of("frames").items():
        loglikes = [float(each) for each in fields if each.strip("[]")]
        assert float(fit_rows()[utt]["loglike"]) == pytest.approx(np.mean(loglikes), abs=0.01)
        assert float(fit_rows()[utt]["seconds"]) == len(loglikes) / 100


FAULTY = {"te00-00": None, "te00-01": ["ZEBRA", "ZEBRA"], "te00-02": [], "te00-03": ["#0"]}


def add_faults():
    text = lines_of("data/small/text")
    change("data/small/text", FAULTY | {"te00-04": text["te00-04"] * 30})


def test_faulty_utterances_are_named_and_counted(cli):
    add_faults()
    change("data/small/text", {"stranger": ["A"]})
    change("data/small/feats.scp", {"te00-05": None})
    err = align(cli, "--max-failed=0.3").err
    for line in (
        "Done 14, failed 4.",
        "1 utterances have no transcript in data/small/text: te00-00",
        "2 words in 1 utterances are not in data/lang/words.txt",
        "3 utterances could not be aligned",
        "does not list: stranger",
    ):
        assert line in err
    rows, log = fit_rows(), (OUT / "log/align.1.log").read_text()
    causes = {"00": "no transcript", "03": "has no graph", "04": "no path", "05": "has no entry"}
    assert list(rows)[:4] == [f"te00-{number}" for number in causes]
    for number, cause in causes.items():
        assert cause in rows[f"te00-{number}"]["note"] and cause in log
    assert rows["te00-01"]["note"] == "not in the lexicon: ZEBRA ZEBRA"
    assert rows["te00-02"]["note"] == "the transcript is empty"
    assert set(alignments()) == set(list(rows)[4:])

    assert "4 of 18 utterances failed" in align(cli, status=1).err
    assert len(fit_rows()) == 18
    assert len(alignments()) == 14 and (OUT / "final.mdl").exists()  # The earlier run's.


def test_a_job_with_nothing_usable_still_gives_its_speakers_a_transform(cli):
    change("data/small/text", {f"te02-0{i}": None for i in range(6)})
    assert "no transcript for 6 of 18" in align(cli, status=1).err and not OUT.exists()
    assert "Done 12, failed 6." in align(cli, "--nj=3", "--max-failed=0.4").err
    prior = kb.read_prior("exp/tri3_bayes/fmllr.prior")
    np.testing.assert_allclose(dict(kb.read_transforms(OUT))["te02"], prior.mean[0], atol=1e-6)


def test_finished_work_is_kept_and_given_graphs_are_used(cli):
    align(cli)
    wanted = alignments()
    assert "keeping 1 jobs" in align(cli, "--times=ctm").err
    assert "keeping" not in align(cli, "--beam=11").err
    assert "so the graphs are compiled" in align(cli, "--use-graphs=true").err
    shutil.copy(OUT / "fsts.1.gz", "exp/tri3_bayes")
    rewrite("exp/tri3_bayes/num_jobs", "1\n")
    rewrite("data/lang/L.fst", "not a lexicon")
    for option in ("--stage=1", "--use-graphs=true"):
        align(cli, option)
        assert_same(alignments(), wanted)
    assert "split for 1 jobs" in align(cli, "--use-graphs=true", "--nj=2", status=1).err
    assert "compile-train-graphs ended with status" in align(cli, status=1).err


def test_what_is_wrong_is_refused_before_earlier_results_are_touched(cli, monkeypatch):
    align(cli)
    before = {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()}
    assert "also the input" in align(cli, out="exp/tri3_bayes", status=1).err
    assert "above --beam=50" in align(cli, "--beam=50", status=1).err
    assert "not '--beam=3'" in align(cli, "--scale-opts=--beam=3", status=1).err
    rewrite("path.sh", "PATH=/nowhere\n")
    assert "needs Kaldi's compile-train-graphs" in align(cli, status=1).err
    Path("data/small/text").unlink()
    assert "needs transcripts" in align(cli, status=1).err
    phones = lines_of("data/lang/phones.txt")
    first, second = list(phones)[1], list(phones)[9]
    change("data/lang/phones.txt", {first: phones[second], second: phones[first]})
    assert "not compatible" in align(cli, status=1).err
    assert {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()} == before


def test_train_prior_and_ali_dir_take_the_directory(cli):
    align(cli, out=(out := "exp/with space's"))
    assert (
        "Done 18, failed 0"
        in cli("train-prior", "--nj=1", *PRIOR, "data/small", "data/lang", out, "exp/again").err
    )
    assert Path("exp/again/fmllr.prior").exists()
    directories = "data/lang", "data/small", FIRST_PASS["tri3"], "exp/tri3_bayes/decode"
    cli("rescore", "--block=incremental", f"--ali-dir={out}", "--skip-scoring", *directories)
    assert "supervised: 18" in Path("exp/tri3_bayes/decode/log/rescore.1.log").read_text()


def test_the_script_leaves_out_what_kaldis_does_and_kaldis_scripts_take_its_output(
    cli, monkeypatch
):
    link_kaldi()
    cli("link-recipe")
    program_on_path(monkeypatch, Path("bin").absolute())
    add_faults()
    shell("steps/align_fmllr.sh --nj 2 data/small data/lang exp/tri3 exp/theirs")
    shell(
        f"local/bayes/align.sh --nj 2 --max-failed 0.2 --scale-opts '{SCALES}' --times ctm "
        f"data/small data/lang exp/tri3_bayes {OUT}"
    )
    assert list(alignments()) == list(alignments("exp/theirs"))
    shell(f"steps/get_train_ctm.sh data/small data/lang {OUT}")
    assert (OUT / "ctm").read_text().count("\n") == (OUT / "words.ctm").read_text().count("\n")
    log = shell(
        f"steps/train_sat.sh --num-iters 3 100 200 data/small data/lang {OUT} exp/sat"
    ).stdout
    assert f"Using transforms from {OUT}" in log
    assert Path("exp/sat/final.alimdl").exists()


def test_the_manuals_example_runs(cli):
    need_kaldi("gmm-align-compiled")
    aligning = shlex.split(blocks(ROOT / "docs/align.md", "sh")[0])
    assert "Timed 144 utterances" in cli(*aligning[1:], "--nj=1").err


# Every variable that steps/align_fmllr.sh lets its user set, with a value that is not its default.
KALDIS_OPTIONS = {
    "stage": "-1",
    "nj": "2",
    "cmd": "",
    "use_graphs": "true",
    "scale_opts": "--transition-scale=1.0 --acoustic-scale=0.083 --self-loop-scale=0.1",
    "beam": "8",
    "retry_beam": "100",
    "careful": "true",
    "boost_silence": "1.25",
    "fmllr_update_type": "diag",
}


def test_every_option_of_kaldis_script_is_taken_as_a_recipe_gives_it(cli):
    words = [
        w for name, value in KALDIS_OPTIONS.items() for w in (f"--{name.replace('_', '-')}", value)
    ]
    assert "Done 18, failed 0" in align(cli, *words, system="exp/tri3").err
    rewrite("align.conf", "".join(f'{name}="{value}"\n' for name, value in KALDIS_OPTIONS.items()))
    align(cli, "--config", "align.conf", system="exp/tri3", out="exp/configured")
    assert_same(alignments("exp/configured"), alignments())
    matrix = dict(kb.read_transforms(OUT))["te00"][:, :-1]
    assert (OUT / "ali.2.gz").exists() and np.allclose(matrix, np.diag(np.diag(matrix)), atol=1e-4)


def test_those_are_all_the_options_of_kaldis_script():
    link_kaldi()
    head = Path("steps/align_fmllr.sh").read_text().partition("parse_options.sh")[0]
    assert set(re.findall(r"^(\w+)=", head, re.M)) == set(KALDIS_OPTIONS)


def test_careful_fails_a_transcript_that_ends_early_as_kaldi_does(cli):
    text = lines_of("data/small/text")
    change("data/small/text", {"te00-00": text["te00-00"][:2], "te00-01": text["te00-01"][:1]})
    for careful in ("false", "true"):
        align(cli, f"--careful={careful}", "--fmllr-update-type=none", "--max-failed=0.5")
        options = f"{SCALES} --careful={careful}"
        assert list(alignments()) == list(
            kaldi_aligns("exp/tri3/final.mdl", "ark:feats.ark", options)
        )


def test_a_text_as_people_type_it_is_refused_with_the_cause(cli):
    text = lines_of("data/small/text")
    change(
        "data/small/text", {utt: [word.title() + "," for word in own] for utt, own in text.items()}
    )
    assert "use align-corpus" in align(cli, status=1).err and not OUT.exists()
