import json
import math
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.evaluation.report.comparison import Contender, compare
from kaldi_bayes.evaluation.report.figures import draw_figures
from kaldi_bayes.evaluation.report.markup import tag
from kaldi_bayes.evaluation.report.page import render_page
from kaldi_bayes.evaluation.report.rankings import Ranked
from kaldi_bayes.settings.scoring import ReportOptions
from tests.conftest import ROOT

SAMPLE = ROOT / "tests" / "evaluation" / "report" / "report_v1.json"
REFERENCES = {"a1": tuple("abcde"), "a2": tuple("fg"), "b1": tuple("hij"), "b2": ("k",)}
SPEAKERS = {"a": ["a1", "a2"], "b": ["b1", "b2"]}


def system(name, **lists):
    """Each list has a hypothesis's letters, posterior and acoustic score."""
    ranked = {
        key: Ranked(*zip(*((tuple(text), *scores) for text, *scores in rows), strict=True))
        for key, rows in lists.items()
    }
    return Contender(name, f"exp/{name}", 10, 0.5, ranked)


OLD = system(
    "old",
    a1=[("XbcdY", 0.5, -10), ("abcdY", 0.3, -11), ("abcde", 0.2, -12)],
    a2=[("fg", 1, -5)],
    b1=[("hj", 1, -7)],
    b2=[("k", 1, -1)],
)
NEW = system(
    "new",
    a1=[("abcde", 0.5, -6), ("XbcdY", 0.5, -8)],
    a2=[("fgZ", 1, -4)],
    b1=[("hj", 1, -3)],
)


@pytest.fixture(scope="module")
def report():
    return compare("data/test", REFERENCES, SPEAKERS, [OLD, NEW], ReportOptions())


def table(groups):
    return {group["label"]: (group["words"], *group["errors"]) for group in groups}


def test_systems_are_compared_on_the_utterances_that_all_have(report):
    assert (report["left_out"], report["words"]) == (["b2"], 10)
    assert [each["wer"]["value"] for each in report["systems"]] == [30, 20]
    assert [report["pairs"][0][name] for name in ("better", "worse", "different")] == [1, 1, 2]


def test_errors_fall_in_their_groups(report):
    assert table(report["by_speaker"]) == {"a": (7, 2, 1), "b": (3, 1, 1)}
    assert table(report["by_length"]) == {"2": (2, 0, 1), "3": (3, 1, 1), "5": (5, 2, 0)}
    assert table(report["by_utterance_position"]) == {"1": (8, 3, 1), "2": (2, 0, 1)}
    assert table(report["by_word_position"]) == {
        "first": (3, 1, 0),
        "early": (1, 0, 0),
        "middle": (2, 1, 1),
        "late": (1, 0, 0),
        "last": (3, 1, 1),
    }


def test_a_system_chooses_only_among_the_baselines_n_best(report):
    assert report["against_n"] == {
        "n": [1, 2, 3],
        "rescored": [[30, 30, 30], [30, 30, 10]],
        "oracle": [[30, 20, 10], [20, 20, 20]],
    }


def test_entropies_are_in_nats_and_log_ratios_pair_equal_words(report):
    assert report["entropy"]["mean"][1] == pytest.approx(math.log(2) / 3)
    assert report["entropy"]["counts"][1] == [2, 0, 0, 1, 0, 0, 0, 0]
    assert report["log_ratios"][0]["percentiles"][::50] == [2, 4, 6]


def test_the_largest_change_comes_first_and_is_aligned(report):
    first, second = report["most_changed"][0]["utterances"]
    assert (first["key"], first["change"]) == ("a1", -2)
    assert second["columns"] == [["f"] * 3, ["g"] * 3, [None, None, "Z"]]


def test_version_1_keeps_its_fields_and_still_renders(report):
    def shape(value):
        if isinstance(value, dict):
            return {key: shape(item) for key, item in value.items()}
        return shape(value[0]) if isinstance(value, list) else None

    sample = json.loads(SAMPLE.read_text())
    assert (sample["version"], shape(sample)) == (report["version"], shape(report))
    assert "30.00%" in render_page(sample, draw_figures(sample))


def test_systems_with_nothing_in_common_and_an_empty_reference_still_give_a_page():
    references = {"a1": ("a",), "b1": ()}
    systems = [system(x, a1=[(x, 1, 0)], b1=[(x, 1, 0)]) for x in "xy"]
    report = compare("data", references, SPEAKERS, systems, ReportOptions(n=1))
    assert report["log_ratios"][0]["hypotheses"] == 0
    assert report["by_speaker"][1]["wer"] == [None, None]
    assert "200.00%" in render_page(report, draw_figures(report))


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(st.characters(exclude_categories=()) | st.sampled_from("<>&\"'")))
def test_any_string_stays_one_piece_of_text(text):
    element = ElementTree.fromstring(tag("p", text, title=text).encode())
    assert (len(element), list(element.attrib)) == (0, ["title"])
    assert element.get("title") == (element.text or "")
    if text.isprintable():
        assert element.get("title") == text
