"""The toy's model, packed as each generation of the Montreal Forced Aligner packs one."""

import json
import os
import zipfile
from pathlib import Path

import pytest

from kaldi_bayes import InputError, io
from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.experiment.mfa_model import MfaMeta, real_phones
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
    ],
)
def test_a_faulty_description_is_named(meta, complaint):
    with pytest.raises(InputError, match=complaint), open_model(pack({"meta.json": meta})) as model:
        _ = model.extractor, model.phones
