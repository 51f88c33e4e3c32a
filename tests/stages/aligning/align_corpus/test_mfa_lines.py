"""Command lines, dictionaries and TextGrids as the Montreal Forced Aligner's users have them."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_bayes import InputError
from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.cli.parsing import parse
from kaldi_bayes.io.textgrids import format_textgrid, parse_textgrid
from kaldi_bayes.options import flags_of
from tests.stages.aligning.align_corpus.running import OUT, distance, labels, rows, run, tiers

pytestmark = pytest.mark.usefixtures("corpus")

CODE = "k seven b nine q three"
# Every option that `mfa align --help` lists in version 3.4, and the settings that scripts pass.
WITH_MEANING = {
    "-j 3|-j3|--num_jobs 3|--num_jobs=3": {"nj": 3},
    "-s 2|--speaker_characters 2": {"speaker_characters": 2},
    "-s prosodylab": {"speakers": "prosodylab"},
    "-a wavs|--audio_directory wavs": {"audio_directory": Path("wavs")},
    "-c mfa.yaml|--config_path mfa.yaml": {"beam": 50, "retry_beam": 200},
    "-c mfa.yaml --beam 12 --retry_beam 60": {"beam": 12, "retry_beam": 60},
    "--beam 100|--beam 100 --retry_beam 100": {"beam": 100, "retry_beam": 400},
    "--clean|--clean True": {"clean": True},
    "--no_clean|--textgrid_cleanup|--cleanup_textgrids|--uses_speaker_adaptation true": {},
    "--no_textgrid_cleanup|--no_cleanup_textgrids": {"pause_label": "sil"},
    "--uses_speaker_adaptation false": {"fmllr_update_type": "none"},
    "--output_format short_textgrid": {"output_format": "short_textgrid"},
    "--include_original_text": {"include_original_text": True},
    "--boost_silence 1.5": {"boost_silence": 1.5},
    "--acoustic_scale 0.2": {
        "scale_opts": "--transition-scale=1.0 --acoustic-scale=0.2 --self-loop-scale=0.1"
    },
    "--cmd -j": {"cmd": "-j"},
}
IDLE = """
--reference_directory x|--custom_mapping_path x|--no_tokenization|--fine_tune|--g2p_model_path x
--fine_tune_boundary_tolerance 0.1|--ignore_oovs|-p x|--profile x|-t x|--temporary_directory x
--final_clean|--no_final_clean|-v|-nv|--verbose|--no_verbose|-q|-nq|--quiet|--no_quiet|--overwrite
--no_overwrite|--use_mp|--no_use_mp|--use_threading|--no_use_threading|-d|-nd|--debug|--no_debug
--use_postgres|--no_use_postgres|--single_speaker|--use_mp false|--language english|--dither 0
"""


def changed(line):
    Path("mfa.yaml").write_text("beam: 50\nretry_beam: 40\n")
    found = parse(COMMANDS["align-corpus"], ["a", "b", *shlex.split(line), "c", "d"], {})
    assert found[:4] == list(map(Path, "abcd"))
    return {flag.name: getattr(own, flag.name) for own in found[4:] for flag in own.changed()}


def test_each_option_of_mfa_align_has_its_meaning_or_is_said_to_have_no_effect(caplog):
    for lines, wanted in WITH_MEANING.items():
        for line in lines.split("|"):
            assert changed(line) == wanted and not caplog.text, line
    for line in IDLE.strip().replace("\n", "|").split("|"):
        caplog.clear()
        assert changed(line) == {} and "has no effect. " in caplog.text, line
        assert "not known" not in caplog.text, line
    for line, cause in ("-x", "no option -x"), ("--num_job 2", "no option"), ("-j x", "whole"):
        with pytest.raises(InputError, match=cause):
            changed(line)


def test_no_option_of_ours_is_taken_for_one_of_mfas_that_has_no_effect(caplog):
    for flag in (f for own in COMMANDS["align-corpus"].options for f in flags_of(own)):
        assert changed(f"'{flag.spelling}={'' if flag.default is None else flag.default}'") == {}
    assert "MFA's" not in caplog.text


def test_names_are_found_where_mfa_stores_them_and_each_speaker_has_a_dictionary(cli, monkeypatch):
    monkeypatch.setenv("MFA_ROOT_DIR", "root")
    for kind in ("acoustic", "dictionary"):
        Path("root/pretrained_models", kind).mkdir(parents=True)
    Path("root/pretrained_models/acoustic/toy").symlink_to(Path("exp/tri3").absolute())
    shutil.copy("corpus.dict", "root/pretrained_models/dictionary/letters.dict")
    Path("lists").mkdir()
    Path("lists/other.dict").write_text(Path("corpus.dict").read_text().replace("Z IH", "S IH"))
    Path("lists/all.yaml").write_text("default: letters\nsecond: other.dict\nthird: letters\n")
    err = cli("align-corpus", "corpus", "lists/all.yaml", "toy", OUT).err
    assert "Z IH R OW" in labels(tiers("first/number")["phones"]) and "not have: third" in err
    assert "S IH R OW" in labels(tiers("second/plate")["phones"])
    assert "(it has letters)" in cli("align-corpus", "corpus", "none", "toy", OUT, status=1).err
    Path("lists/all.yaml").write_text("second: other.dict\n")
    err = cli("align-corpus", "corpus", "lists/all.yaml", "toy", OUT, status=1).err
    assert "no dictionary for the speaker first" in err


def test_audio_may_be_in_another_folder_and_pauses_may_be_labelled(cli):
    shutil.copytree("corpus", "wavs", ignore=shutil.ignore_patterns("*.lab"))
    for path in Path("corpus").rglob("*.flac"):
        path.unlink()
    run(cli, "-a", "wavs", "--pause-label=sil", "--output_format", "short_textgrid")
    assert "xmin" not in (OUT / "first/code.TextGrid").read_text()
    for tier in tiers("first/code").values():
        assert [end for _, end, _ in tier[:-1]] == [start for start, *_ in tier[1:]]
        assert tier[0][::2] == (0, "sil") and tier[-1][2] == "sil"


def test_a_clitic_is_one_word_with_its_host_and_is_two_in_kaldis_text(cli):
    with open("corpus.dict", "a") as file:
        file.write("se\tS EH\n'ven\tV AH N\n")
    Path("corpus/first/code.lab").write_text("k Se\u2019ven b nine q three")
    run(cli, "--output-format=kaldi")
    code = tiers("first/code")
    assert labels(code["words"]) == CODE.replace("sev", "se'v") and not rows("to_check.tsv")[2:]
    assert (
        "S EH V AH N" in labels(code["phones"]) and " se 'ven " in (OUT / "data/text").read_text()
    )


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("--include-original-text", "--score-tiers"),
        ("--sentences", "--typed-words", "--pause-label=sil"),
    ],
)
def test_our_own_output_is_aligned_again_for_each_of_its_speakers(cli, options):
    samples = soundfile.read("corpus/first/code.flac")[0]
    soundfile.write("corpus/talk.wav", np.tile(samples, 2), 8000)
    half, more = len(samples) / 8000, " seven zero six five zero"
    turns = {"A": [(0, half, CODE + more)], "B": [(half, 2 * half, CODE + more)]}
    Path("corpus/talk.TextGrid").write_bytes(format_textgrid(turns, 2 * half))
    run(cli, *options, out=Path("old"))
    old = tiers("talk", Path("old"))
    assert list(old)[-1] == "unspoken" and labels(old["unspoken"]) == f"A:{more} B:{more}"
    for name in ("talk", "first/code"):
        shutil.copy(f"old/{name}.TextGrid", f"corpus/{name}.TextGrid")
    Path("corpus/first/code.lab").unlink()
    run(cli)
    assert [name for name in tiers("talk") if "words" in name] == ["A - words", "B - words"]
    said = [each for each in old["B - words"] if each[2] != "sil"]
    assert distance(tiers("talk")["B - words"], said) < 0.02
    assert labels(tiers("first/code")["words"]) == CODE


def test_turns_of_one_short_word_are_aligned_beside_old_tiers_in_the_singular(cli):
    run(cli, out=Path("old"))
    old = dict(parse_textgrid(Path("old/first/code.TextGrid").read_text()))
    words = [each for each in old["words"] if each[2]]
    turns = [*words[:2], (words[2][0], words[2][0] + 0.04, "b"), *words[3:]]
    grid = {"Ann": turns, "word": old["words"], "phone": old["phones"]}
    Path("corpus/first/code.lab").unlink()
    Path("corpus/first/code.TextGrid").write_bytes(format_textgrid(grid, 3))
    run(cli)
    found = tiers("first/code")
    assert list(found) == ["words", "phones"] and len(found["phones"]) == 18
    assert all(
        a <= w[0] < w[1] <= b + 1e-6 for w, (a, b, _) in zip(found["words"], turns, strict=True)
    )
