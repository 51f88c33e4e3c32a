"""An option that is given, and that has no effect in the chosen mode, says so."""

import re
from dataclasses import dataclass

import pytest

from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.cli.parsing import parse
from kaldi_bayes.modes import unless, when
from kaldi_bayes.options import Options, build_options, option
from kaldi_bayes.settings.adaptation import RescoreOptions


def unread(caplog):
    return re.findall(r"(\S+) has no effect", caplog.text)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("rescore --forgetting=1.0 --seed=0 --n=5", "--seed --forgetting"),
        ("rescore --forgetting=0.9 --seed=1 --block=incremental --method=gibbs", ""),
        ("rescore --supervision=lattice --n=150 --depth=3 --band=2", "--n --depth --band"),
        ("rescore --method=none --block=speaker --num-iters=2", "--num-iters --block"),
        ("rescore --min-count=9 --lattice-beam=6", "--min-count --lattice-beam"),
        ("rescore --min-count=9 --block=incremental --strategy=threshold", ""),
        ("rescore --min-count=9 --strategy=threshold", "--min-count --strategy"),
        ("rescore --block=incremental --method=ml --rate-power=1", "--rate-power"),
        ("rescore --block=incremental --strategy=threshold --lattice-passes=2", "--lattice-passes"),
        ("rescore-nbest --dmap-iters=3 --method=map", "--dmap-iters"),
        ("rescore-lattice --method=etmb --chains=2 --deweighting=state", "--chains"),
        ("est-transform --supervision=alignment --si-weight=0.4", "--si-weight"),
        ("adapt-online --u0=10 --refresh=0 --tau=40", "--tau --refresh"),
        ("adapt-online --u0=10 --tau=4 --method=quasi-bayes", "--u0"),
        ("adapt-online --tau=4 --epsilon=0.1 --method=quasi-bayes", "--tau"),
        ("adapt-online --num-classes=4 --save-states", "--num-classes"),
        ("adapt-online --num-classes=4 --predictor=mllr --covariance=full", ""),
        (
            "train-prior --transform=fmllr --num-classes=2 --num-blocks=3",
            "--num-classes --num-blocks",
        ),
        ("acc-stats --transform=mllr --silence-weight=0", "--silence-weight"),
        ("train-mpe --drop-frames=true", "--drop-frames"),
        ("decode-mbr --skip-ctm --frame-shift=0.03", "--frame-shift"),
    ],
)
def test_an_option_that_the_mode_does_not_read_gets_a_warning(caplog, words, expected):
    name, *flags = words.split()
    command = COMMANDS[name]
    parse(command, [*flags, *["x"] * len(command.arguments)], {})
    assert sorted(unread(caplog)) == sorted(expected.split())


@pytest.mark.parametrize("method", ["none", "fi"])
def test_an_option_that_is_said_to_have_no_effect_does_not_choose_a_list(caplog, method):
    (options,) = build_options([RescoreOptions], {"method": method, "num_iters": 2, "depth": 3})
    assert (options.supervision, unread(caplog)) == ("arcs", ["--num-iters", "--depth"])


def test_every_mode_names_options_and_values_that_exist():
    flags = [flag for name in sorted(COMMANDS) for flag in COMMANDS[name].flags]
    for term in (term for flag in flags for terms in flag.read_with.clauses for term in terms):
        named = [flag for flag in flags if flag.name == term.name]
        for value in term.values:
            assert any(value in (flag.choices or [value]) for flag in named), term


@dataclass(frozen=True)
class Search(Options):
    kind: str = option("arcs", "What is scored.", choices=("arcs", "list"))
    n: int = option(5, "The list's length.", read_with=when("kind", "list") | unless("passes", 0))

    @classmethod
    def implied(cls, given):
        return {"kind": "list"} if "n" in given else {}


def test_giving_an_option_at_its_default_can_choose_the_mode(caplog):
    assert build_options([Search], {}) == [Search("arcs")]
    assert build_options([Search], {"n": 5}) == [Search("list")]
    assert build_options([Search], {"n": 5, "kind": "arcs"}, passes=1) == [Search("arcs")]
    assert not caplog.messages
    (options,) = build_options([Search], {"n": 5, "kind": "arcs"}, passes=0)
    options.warn_if_given("n", "a second time")
    assert caplog.messages == [
        "--n has no effect with --kind=arcs and --passes=0. "
        "It needs --kind=list, or another --passes."
    ]
