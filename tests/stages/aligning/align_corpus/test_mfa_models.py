"""The toy's model, packed as each generation of the Montreal Forced Aligner packs one."""

import json
import os
import zipfile
from pathlib import Path

import pytest
import soundfile

import kaldi_bayes as kb
from kaldi_bayes import InputError, io
from kaldi_bayes.experiment.audio_model import model_inputs, open_model
from kaldi_bayes.experiment.mfa_model import MfaMeta, real_phones
from tests.conftest import TOY
from tests.stages.aligning.align_corpus.running import run, tiers

pytestmark = pytest.mark.usefixtures("corpus")

FEATURES = {"sample_frequency": 8000, "high_frequency": 0, "dither": 1, "energy_floor": 0}


def pack(meta, folder="toy/", **more):
    names = {"final.mdl": "final.mdl", "final.alimdl": "final.alimdl", "tree": "tree"}
    with zipfile.ZipFile("toy.zip", "w") as archive:
        for name, own in (names | {"lda.mat": "final.mat"}).items():
            archive.writestr(folder + name, Path("exp/tri3", own).read_bytes())
        for name, content in (meta | more).items():
            archive.writestr(folder + name, content)
    return Path("toy.zip")


@pytest.mark.parametrize("form", ["mapping", "table", "yaml"])
def test_a_zip_aligns_as_its_kaldi_directory_does_and_writes_nowhere_else(cli, form):
    symbols = Path("exp/tri3/phones.txt").read_text()
    fields = {"features": FEATURES | {"uses_deltas": True}, "optional_silence_phone": "SIL"}
    if form == "mapping":
        fields["phone_mapping"] = {
            name: i for i, name in io.read_symbols("exp/tri3/phones.txt").items()
        }
    meta = {"meta.json": json.dumps(fields)}
    if form == "yaml":
        lines = "".join(f"  {name}: {value}\n" for name, value in FEATURES.items())
        meta = {
            "meta.yaml": f"features:\n{lines}  splice_left_context: null\nx: !!python/name:os.abort"
        }
    table = {} if form == "mapping" else {"phones.txt": symbols}
    model = pack(meta, "../../" if form == "table" else "toy/", **table, **{"../evil": "x"})
    before = set(os.listdir())
    assert "kaldi-bayes-scratch" not in run(cli, model=model)
    run(cli, out=Path("kaldi"))
    assert tiers("first/code") == tiers("first/code", Path("kaldi"))
    assert set(os.listdir()) - before == {"out", "kaldi"} and not Path("../evil").exists()


@pytest.mark.parametrize(
    ("count", "first"),
    [
        (4, "sil spn B a"),
        (5, "sil sp spn B a"),
        (18, "sil sil_B sil_E sil_I sil_S spn spn_B spn_E spn_I spn_S B_B B_E B_I B_S a_B"),
        (23, "sil sil_B sil_E sil_I sil_S sp sp_B sp_E sp_I sp_S spn spn_B"),
    ],
)
def test_without_a_table_the_number_of_phones_tells_how_they_were_numbered(count, first):
    phones = MfaMeta(Path("meta.json"), {"phones": ["a", "B"]}).phones(set(range(1, count + 1)))
    assert " ".join(phones.symbols.values()).startswith(first)
    assert real_phones({0: "<eps>", 1: "#", 2: "#1"}) == {1: "#"}


@pytest.mark.parametrize(
    ("version", "features", "dim"),
    [
        ("2.0.0", {}, 16),
        ("2.1.0", {"use_voicing": False}, 14),
        ("3.0.0", {"use_delta_pitch": True}, 16),
    ],
)
def test_pitch_is_appended_as_each_release_does_and_is_not_normalised(version, features, dim):
    meta = MfaMeta(
        Path("meta.json"), {"version": version, "features": {"use_pitch": True, **features}}
    )
    assert meta.extractor.dim == dim and meta.extractor.pitch.max_f0 == 800
    assert meta.option_files()["cmvn_opts"].endswith("=" + ":".join(map(str, range(13, dim))))


@pytest.mark.parametrize(
    ("meta", "complaint"),
    [
        ("{", "toy.zip/meta.json is damaged"),
        ('{"features": {"type": "plp"}}', "only MFCCs"),
        ('{"features": {"high_frequency": 9000}}', "mel bins must lie"),
        ('{"features": {"num_coefficients": 12}}', "takes 13 raw features"),
        ('{"phones": ["a"]}', "does not list the 117 phones"),
        ('{"frame_shift": 0.1}', "meta.json: --sample-frequency, --frame-shift"),
        ('{"num_mel_bins": 100000}', "meta.json: --num-ceps, --num-mel-bins"),
        ('{"use_pitch": true, "delta_pitch": 1e-12}', "meta.json: --delta-pitch"),
        ('{"energy_floor": NaN}', "energy_floor has the invalid value"),
        pytest.param(" " * (1 << 20) + "{}", "meta.json is too large", id="large"),
    ],
)
def test_a_faulty_description_is_named(meta, complaint):
    with pytest.raises(InputError, match=complaint), open_model(pack({"meta.json": meta})) as model:
        _ = model.extractor, model.phones


@pytest.mark.parametrize("field", ["frame_length: *a9", "phones: *a9", "phone_mapping: {a: *a9}"])
def test_aliases_are_never_spelt_out(field):
    lines = [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 10)}]" for i in range(9)]
    model = pack({"meta.yaml": "\n".join(["a0: &a0 x", *lines, field])})
    with pytest.raises(InputError, match=r"meta\.yaml: a value of"), open_model(model) as opened:
        _ = opened.phones


@pytest.mark.parametrize(
    ("method", "complaint"),
    [(zipfile.ZIP_DEFLATED, "would grow over 100 times"), (zipfile.ZIP_BZIP2, "not packed by")],
)
def test_a_zip_that_could_swell_is_not_unpacked(method, complaint):
    with zipfile.ZipFile("toy.zip", "w", method) as archive:
        archive.writestr("toy/final.mdl", bytes(2 << 20))
    with pytest.raises(InputError, match=complaint), open_model(Path("toy.zip")):
        pass


def test_the_folder_of_mfa_3_4_is_a_model_and_each_of_its_files_counts():
    with zipfile.ZipFile(pack({"meta.json": "{}"}, "hub/acoustic/")) as archive:
        archive.extractall()
    with open_model(Path("hub")) as model:
        assert model.system.pipeline.matrix is not None and model.system.si_model is not None
    matrix = Path("hub/acoustic/lda.mat")
    assert model_inputs(Path("hub"), None) == [matrix.parent]
    matrix.unlink()
    matrix.symlink_to("gone")
    with pytest.raises(InputError, match=r"lda\.mat: no such file"), open_model(Path("hub")):
        pass


@pytest.mark.parametrize(
    ("version", "names"),
    [
        ("2.0.0b8", "sil sp spn A1"),
        ("2.0.0b9", "noi sil spn A1"),
        ("2.0.0b11", "noi sil spn A A1"),
        ("2.0.0rc3", "noi sil spn A1"),
        ("2.0.0rc4", "sil spn A1"),
    ],
)
def test_silence_has_the_number_that_its_release_gave_it(version, names):
    symbols = dict(enumerate(names.split(), 1))
    phones = MfaMeta(Path("meta.json"), {"phones": ["A1"], "version": version}).phones(set(symbols))
    assert phones.symbols == symbols and [symbols[i] for i in phones.pauses.phones] == ["sil"]


@pytest.mark.parametrize(
    ("given", "used"), [((0.2, 2.5), (0.2, 1)), ((3, 0.4), (1, 0.4)), ((0.2, None), (1, 1))]
)
def test_final_corrections_count_only_where_they_do_in_mfa(given, used):
    fields = dict(
        zip(("final_non_silence_correction", "final_silence_correction"), given, strict=True)
    )
    assert MfaMeta(Path("meta.json"), fields).phones({1, 2}).final_factors == used


def test_an_aligner_outlives_its_zip():
    meta = {"features": FEATURES, "optional_silence_phone": "SIL"}
    model = pack(
        {"meta.json": json.dumps(meta), "phones.txt": Path("exp/tri3/phones.txt").read_text()}
    )
    aligner = kb.Aligner(model, "data/lang")
    model.unlink()
    samples, rate = soundfile.read(TOY / "corpus/first/code.flac")
    text = (TOY / "corpus/first/code.lab").read_text()
    found = aligner.align_audio(samples, rate, text)
    assert found.words == kb.Aligner("exp/tri3", "data/lang").align_audio(samples, rate, text).words
