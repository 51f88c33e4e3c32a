"""`decode` on speech that is uncut, or that has several synthetic voices under one label."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.search import DecodingGraph
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.io.feature_steps import cmvn_stats
from tests.acoustics.voices import MFCC, RATE, notes
from tests.conftest import rewrite
from tests.evaluation.lattices import word_errors
from tests.io.helpers import assert_same
from tests.small_recipe import best_words, read_jobs, recipe, shell

__all__ = ["recipe"]

MODEL, GRAPH = "exp/tri3_bayes", "exp/tri3/graph"
OUT, FAST = Path(MODEL, "decode"), ("--beam=10", "--skip-scoring", "--nj=1")
TURNS = [f"te0{speaker}-0{n}" for n in range(6) for speaker in range(3)]


def raw(utt):
    return DataDir(Path("data/small")).raw_features(utt)


def make_data(utterances, folder=Path("data/found")):
    """Write utterances under the one label `show`, whose CMN is of them all."""
    folder.mkdir(exist_ok=True)
    stats = {"show": cmvn_stats(np.concatenate([*utterances.values()]))}
    for name, table in (("feats", utterances), ("cmvn", stats)):
        with io.TableWriter(f"ark,scp:{folder}/{name}.ark,{folder}/{name}.scp", io.MATRIX) as out:
            for key, matrix in table.items():
                out.write(key, matrix)
    (folder / "utt2spk").write_text("".join(f"{key} show\n" for key in utterances))


@pytest.fixture
def decode(recipe, cli):
    def run(*options, out=OUT, **how):
        return cli("decode", *FAST, *options, GRAPH, "data/found", out, **how).err

    return run


def errors(turns, out=OUT):
    text, said = DataDir(Path("data/small")).text, io.read_text_table(out / "transcripts.txt")
    reference = [word for utt in turns for word in text[utt]]
    return word_errors(reference, [word for words in said.values() for word in words])


def cost_a_frame(lattice):
    own = SortedLattice.of(lattice)
    return own.acoustic_cost[own.best_path(0.1)].sum() / own.num_frames


def rttm(out=OUT):
    rows = map(str.split, (out / "voices.rttm").read_text().splitlines())
    return [(row[1], float(row[3]), float(row[3]) + float(row[4]), row[7]) for row in rows]


def test_an_uncut_recording_gets_one_whole_lattice_and_its_true_turns(decode, cli):
    whole = np.concatenate([*map(raw, TURNS)])
    make_data({"all": whole})
    assert "Found 3 voices under 1 labels" in decode()
    (lattice,) = read_jobs(OUT, "lat.*.gz", io.LATTICE).values()
    assert SortedLattice.of(lattice).num_frames == len(whole)
    _, starts, _, names = zip(*rttm(), strict=True)
    assert names == tuple(f"show-voice{n}" for n in (1, 2, 3)) * 6
    assert starts == pytest.approx(np.cumsum([0, *map(len, map(raw, TURNS[:-1]))]) / 100, abs=0.4)
    cli("decode", *FAST, GRAPH, "data/small", true := Path(MODEL, "true"))
    assert errors(TURNS) <= errors(sorted(TURNS), true) + 4
    trusting = Path(MODEL, "trusting")
    assert "Found" not in decode("--find-voices=false", out=trusting)
    assert {name for *_, name in rttm(trusting)} == {"show"}
    (pooled,) = read_jobs(trusting, "lat.*.gz", io.LATTICE).values()
    assert cost_a_frame(lattice) < cost_a_frame(pooled) - 0.3

    decode("--nj=3", out=(shared := Path(MODEL, "shared")))
    assert_same(read_jobs(shared, "lat.*.gz", io.LATTICE), {"all": lattice})
    assert len([*shared.glob("log/search.*.log")]) == 3
    assert (shared / "num_jobs").read_text() == "1\n"

    decoder = kb.Decoder(MODEL, GRAPH, beam=10)
    cli("decode-mbr", "data/found", "data/lang", OUT, "mbr")
    rows = [line.split() for line in Path("mbr/ctm").read_text().splitlines()]
    for features in ({"all": whole}, kb.read_features("data/found", MODEL)):
        words = decoder.timed_words(decoder.decode(features)["all"])
        assert word_errors([row[4] for row in rows], [word.label for word in words]) <= 3
        assert {word.speaker for word in words} == {f"speaker-voice{n}" for n in (1, 2, 3)}
    words = decoder.timed_words(dict(kb.read_lattices(OUT))["all"])
    assert [(w.label, w.start, w.confidence) for w in words] == [
        (row[4], float(row[2]), float(row[5])) for row in rows
    ]


def test_segments_under_one_label_stay_whole_and_kaldis_transform_serves_them_all(decode, cli):
    make_data({f"{n:02}": raw(utt) for n, utt in enumerate(TURNS)})
    rewrite("data/found/segments", "".join(f"{n:02} tape {10 * n} -1\n" for n in range(18)))
    decode("--save-states")
    assert [(file, start, name) for file, start, _, name in rttm()] == [
        ("tape", 10.0 * n, f"show-voice{1 + n % 3}") for n in range(18)
    ]
    assert [path.name for path in (OUT / "states").iterdir()] == ["show.state"]
    decode("--find-voices=false", out=(trusting := Path(MODEL, "trusting")))
    model, features = (
        AcousticModel.load("exp/tri3/final.mdl"),
        kb.read_features("data/found", MODEL),
    )
    g, tables = model.gaussians, model.transitions

    def fit(transform):
        """Return the log-likelihood of a frame of the label's features, on the best paths."""
        found = []
        for key, lattice in kb.read_lattices(OUT):
            x = io.apply_transform(features[key][::5], transform)[:, None]
            scores = g.log_consts - (np.square(x - g.means) * g.inv_vars).sum(2) / 2
            pdfs = tables.pdf[lattice.nbest(1).alignments[0][::5], None]
            found.append(np.logaddexp.reduce(np.where(g.pdfs == pdfs, scores, -np.inf), 1))
        return np.concatenate(found).mean() + np.linalg.slogdet(transform[:, :-1])[1]

    ours, pooled = (read_jobs(each, "trans.*", io.MATRIX)["show"] for each in (OUT, trusting))
    assert fit(ours) > fit(pooled) - 0.15 and fit(ours) > fit(np.eye(40, 41)) + 0.5

    again = "rescore", "--block=folds", "--skip-scoring", GRAPH, "data/found", trusting
    assert "Found 3 voices" in cli(*again, rescored := Path(MODEL, "rescored")).err
    assert rttm(rescored) == rttm()


def test_true_speakers_stay_one_and_are_decoded_as_if_trusted(recipe, cli):
    log = cli("decode", *FAST, GRAPH, "data/small", OUT).err
    assert "Found 3 voices under 3 labels.\n" in log
    trusted = "--find-voices=false", "--cut-seconds=0"
    cli("decode", *FAST, *trusted, GRAPH, "data/small", trusting := Path(MODEL, "trusting"))
    assert_same(*(read_jobs(each, "lat.*.gz", io.LATTICE) for each in (OUT, trusting)))


@pytest.mark.parametrize("kind", ["zeros", "music"])
def test_a_long_stretch_with_no_speech_gets_no_words_and_harms_none(decode, kind):
    turns = sorted(TURNS)[:6] * 2
    sound = notes(40) if kind == "music" else np.zeros(40 * RATE)
    gap, parts = FeatureExtractor(MFCC).extract([sound])[0], [*map(raw, turns)]
    make_data({"all": np.concatenate(parts)})
    decode(out=(plain := Path(MODEL, "plain")))
    make_data({"all": np.concatenate([*parts[:6], gap, *parts[6:]]), "none": gap})
    assert "2 stretches hold no speech" in decode()
    assert errors(turns) <= errors(turns, plain) + 2
    (_, _, end, name), (_, start, _, other) = rttm()
    middle = sum(map(len, parts[:6])) / 100
    assert (end, start) == pytest.approx((middle, middle + 40), abs=1.2) and name == other == "show"
    lattices = read_jobs(OUT, "lat.*.gz", io.LATTICE)
    assert SortedLattice.of(lattices["none"]).num_frames == len(gap)
    if kind == "music":
        assert "hold no speech" not in decode("--find-speech=false", "--beam=6")


def test_kaldis_programs_take_a_joined_lattice(decode):
    gap = FeatureExtractor(MFCC).extract([np.zeros(8 * RATE)])[0]
    whole = np.concatenate([*map(raw, TURNS[:6]), gap, raw(TURNS[6])[:-60], gap, raw(TURNS[7])])
    make_data({"all": whole})
    shell("true", "lattice-align-words")
    decode()
    done = shell(
        f"gunzip -c {OUT}/lat.1.gz | lattice-align-words data/lang/phones/word_boundary.int "
        "exp/tri3/final.mdl ark:- ark:- | lattice-1best --acoustic-scale=0.0833333 ark:- ark:- | "
        "nbest-to-ctm ark:- -"
    )
    rows = [line.split() for line in done.stdout.splitlines()]
    (words,) = best_words(read_jobs(OUT, "lat.*.gz", io.LATTICE)).values()
    assert "0 had errors" in done.stderr and [int(row[4]) for row in rows] == list(words)
    assert float(rows[-1][2]) == pytest.approx(len(whole) / 100, abs=1.2)


def test_a_piece_that_cannot_end_is_named_and_left_as_silence(decode, cli, monkeypatch):
    make_data({"all": (whole := np.concatenate([*map(raw, TURNS)]))})
    search, beams = DecodingGraph.search, []

    def never_ends_the_first(graph, scores, own):
        found = search(graph, scores, own)
        if own.beam >= 10 and scores.shape[0] == (beams[0][0] if beams else scores.shape[0]):
            beams.append((scores.shape[0], own.beam))
            return replace(found, is_partial=True)
        return found

    monkeypatch.setattr(DecodingGraph, "search", never_ends_the_first)
    assert re.search(r"all\[\d+:\d+\]: no sentence of the graph fits", decode())
    assert [beam for _, beam in beams] == [10, 20, 80]
    (lattice,) = read_jobs(OUT, "lat.*.gz", io.LATTICE).values()
    assert SortedLattice.of(lattice).num_frames == len(whole)
    cli("decode-mbr", "data/found", "data/lang", OUT, "mbr")


def test_nothing_is_too_long_unless_cutting_is_turned_off(decode, monkeypatch):
    make_data({"all": np.concatenate([*map(raw, sorted(TURNS)[:6] * 3)])})
    monkeypatch.setattr("kaldi_bayes.recognition.search.most_memory", lambda: 25 * 10**6)
    assert "Cut 1 utterances" in decode()
    assert re.search("frames need .* --cut-seconds", decode("--cut-seconds=0", status=1))


def test_one_lm_weight_is_the_default_and_the_option_sets_it(decode, cli):
    make_data({utt: raw(utt) for utt in sorted(TURNS)[:3]})
    assert "LM weight 12, insertion penalty 0.0" in decode("--skip-scoring=false")
    usual = (OUT / "transcripts.txt").read_text()
    assert "LM weight 12 " in cli("decode-mbr", "data/found", "data/lang", OUT, "mbr").err
    shutil.copy("data/small/text", "data/found")
    for scoring in ("true", "false"):
        assert "LM weight 300" in decode(f"--skip-scoring={scoring}", "--lmwt=300")
        assert (OUT / "transcripts.txt").read_text() != usual
