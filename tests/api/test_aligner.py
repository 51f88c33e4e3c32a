"""`Aligner`, beside the command and in a service."""

import gc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_bayes as kb
from kaldi_bayes.experiment.data_dir import DataDir
from tests.conftest import TOY
from tests.stages.aligning.align.running import OUT, align

pytestmark = pytest.mark.usefixtures("recipe")


def speaker(name="te00"):
    data, features = DataDir("data/small"), kb.read_features("data/small", "exp/tri3")
    utts = data.spk2utt[name]
    return {u: features[u] for u in utts}, {u: data.raw_features(u) for u in utts}, data.text


@pytest.mark.parametrize("boundaries", ["viterbi", "posterior"])
def test_it_gives_the_commands_alignments_and_times_from_either_kind_of_features(cli, boundaries):
    align(cli, "--times=ctm", f"--boundaries={boundaries}", "--boost-silence=2")
    ready, raw, text = speaker()
    aligner = kb.Aligner("exp/tri3_bayes", "data/lang", boundaries=boundaries, boost_silence=2)
    wanted, found = dict(kb.read_alignments(OUT)), aligner.align(raw, text)
    for result in (found, aligner.align(ready, text)):
        assert list(result) == list(ready)
        # Kaldi rounds the weights in its graphs, which can settle a near tie the other way.
        assert np.concatenate([result[utt].tids != wanted[utt] for utt in ready]).mean() < 0.005
    for level in ("words", "phones"):
        lines = [line.split() for line in (OUT / f"{level}.ctm").read_text().splitlines()]
        theirs = [line for line in lines if line[0] in ready]
        ours = [each for utt in ready for each in getattr(found[utt], level)]
        assert [each.label for each in ours] == [line[4] for line in theirs]
        times = [(float(line[2]), float(line[2]) + float(line[3])) for line in theirs]
        moves = np.abs(np.subtract([(each.start, each.end) for each in ours], times))
        assert moves.max() < 0.011 and np.mean(moves > 0.001) < 0.03


def test_a_bad_utterance_costs_only_itself_and_a_failed_call_nothing(caplog):
    (ready, _, text), aligner = speaker(), kb.Aligner("exp/tri3", "data/lang")
    wanted, first = aligner.align(ready, text), ready["te00-00"]
    bad = {
        "empty": [],
        "nan": first * np.nan,
        "narrow": first[:, :5],
        "short": first[:4],
        "mute": first,
    }
    texts = text | dict.fromkeys(list(bad)[:-1], text["te00-00"])
    assert aligner.align(ready | bad, texts) == wanted
    assert all(f"Cannot align {key}:" in caplog.text for key in bad)
    for arguments, complaint in [
        (({"short": first[:4]}, texts), "takes at least"),
        ((ready, {"te00-00": "A B"}), "list of words"),
        ((ready, {"te00-00": ["Seven,", "nine."]}), "only in case"),
        (([first], text), "mapping"),
        (({"te00-00": first[:, :5]}, text), "columns"),
    ]:
        with pytest.raises(kb.InputError, match=complaint):
            aligner.align(*arguments)
    assert aligner.align(ready, text) == wanted


def test_threads_share_it_and_calls_leave_nothing_behind():
    aligner, calls = kb.Aligner("exp/tri3", "data/lang"), [speaker(f"te0{i}")[1:] for i in range(3)]
    wanted = [aligner.align(*each) for each in calls]
    Path("data/lang/L.fst").unlink()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda each: aligner.align(*each), calls)) == wanted
    counts = []
    for each in calls:
        aligner.align(*each)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[2] - counts[0] < 20


def test_samples_may_be_of_any_usual_type_and_shape():
    samples, aligner = (
        soundfile.read(TOY / "corpus/first/code.flac")[0],
        kb.Aligner("exp/tri3", "data/lang"),
    )
    wanted = aligner.align_audio(samples, 8000, "K, seven; B nine Q three.")
    assert [word.label for word in wanted.words] == ["K", "seven", "B", "nine", "Q", "three"]
    assert wanted.phones[-1].end == pytest.approx(len(samples) / 8000, abs=1e-6)
    whole = (samples * 32768).astype(np.int16)
    for own in (whole, whole.astype(float), whole.astype(np.int32) << 16, np.stack([samples] * 2)):
        assert aligner.align_audio(own, 8000.0, "K seven B nine Q three") == wanted
    for arguments in [
        (samples, 8, "k"),
        (samples, 8000, ["K"]),
        ([], 8000, "k"),
        (samples * np.nan, 8000, "k"),
    ]:
        with pytest.raises(kb.InputError):
            aligner.align_audio(*arguments)
