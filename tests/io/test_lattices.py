import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import FLOAT, INT_VECTOR, LATTICE
from tests.io.helpers import assert_same, decode, load, make_lattice, paths


@st.composite
def lattices(draw):
    """Acyclic, but with the states in any order."""
    states = draw(st.integers(1, 5).flatmap(lambda size: st.permutations(range(size))))
    cost = st.integers(-8, 8).map(lambda value: value / 4)
    weight = st.tuples(cost, cost, st.lists(st.integers(1, 9), max_size=3))
    rows = []
    for index, state in enumerate(states):
        if draw(st.booleans()):
            rows.append((state, -1, 0, *draw(weight)))
        for later in states[index + 1 :]:
            rows += [
                (state, later, word, *draw(weight))
                for word in draw(st.lists(st.integers(0, 2), max_size=2))
            ]
    return make_lattice(rows, len(states), states[0])


def state_level(lattice):
    """Return the text of a lattice that has an arc for each transition-id."""
    lines, spare = [], itertools.count(lattice.num_states)
    for row in np.argsort(lattice.src != lattice.start, kind="stable"):
        tids = [0, *lattice.tids[slice(*lattice.offsets[row : row + 2])]]
        states = [lattice.src[row], *itertools.islice(spare, len(tids))]
        rest = f"{lattice.word[row]} {lattice.graph_cost[row]},{lattice.acoustic_cost[row]}"
        for step, tid in enumerate(tids):
            lines.append(f"{states[step]} {states[step + 1]} {tid} {0 if step else rest}")
        lines.append(f"{states[-1]}" + f" {lattice.dst[row]} 0 0" * int(lattice.dst[row] >= 0))
    return "\n".join(["", *lines * (lattice.start in lattice.src), "", ""]).encode()


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(lattices())
def test_every_form_keeps_every_path(lattice):
    assert_same(decode(LATTICE.encode(lattice), LATTICE), lattice)
    for data in (LATTICE.encode(lattice), LATTICE.encode(lattice, False), state_level(lattice)):
        assert paths(decode(data, LATTICE, 7)) == paths(lattice)


def test_kaldis_text_and_binary_lattices_agree(golden):
    assert_same(load(golden / "lat.ark", LATTICE), load(golden / "lat.txt", LATTICE), rtol=1e-5)


@pytest.mark.parametrize("name", ["lat_state_level.ark", "lat_state_level.txt"])
def test_state_level_lattices_hold_the_compact_ones_paths(golden, name):
    compact, ours = load(golden / "lat.ark", LATTICE), load(golden / name, LATTICE)
    assert list(ours) == list(compact)
    for key, lattice in compact.items():
        assert ours[key].num_states < 2 * lattice.num_states
    found, expected = paths(ours["te00-02"]), paths(compact["te00-02"])
    assert [path[:2] for path in found] == [path[:2] for path in expected]
    np.testing.assert_allclose([p[2:] for p in found], [p[2:] for p in expected], rtol=1e-5)


def test_linear_lattices_hold_what_nbest_to_linear_gives(golden):
    codecs = {"words": INT_VECTOR, "ali": INT_VECTOR, "lm_cost": FLOAT, "ac_cost": FLOAT}
    tables = [load(golden / f"nbest_{name}.ark", codec) for name, codec in codecs.items()]
    ours = {key: paths(value)[0] for key, value in load(golden / "nbest.ark", LATTICE).items()}
    assert_same({key: [table[key] for table in tables] for key in tables[0]}, ours, rtol=1e-6)


def test_we_write_kaldis_bytes_after_the_header(golden):
    for lattice in load(golden / "lat.ark", LATTICE).values():
        data = LATTICE.encode(lattice)
        assert data[data.index(b"lattice4") + 25 :] in (golden / "lat.ark").read_bytes()


@pytest.mark.parametrize("binary", [True, False])
def test_an_empty_lattice_stays_empty(binary):
    empty = make_lattice([], 0, -1)
    assert_same(decode(LATTICE.encode(empty, binary), LATTICE), empty)


def test_text_may_leave_out_weights():
    assert paths(decode(b"\n0 1 5\n1\n\n", LATTICE)) == [((5,), (), 0, 0)]
    assert paths(decode(b"\n0 1 3 5\n1 2 0 0\n2\n\n", LATTICE)) == [((5,), (3,), 0, 0)]


def test_an_infinite_final_weight_is_no_row_but_nan_costs_are_kept():
    lattice = decode(b"\n0 1 5 nan,1,\n0 Infinity,Infinity,\n1\n\n", LATTICE)
    assert lattice.dst.tolist() == [1, -1]
    assert np.isnan(lattice.graph_cost[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"\n0 1 5 1,2,3\n1\n", "cut short"),
        (b"\n0 1 5 1,2,3\n1 2 3 4 1,2\n\n", "mixes"),
        (b"\n0 -1 5\n\n", "negative"),
        (b"\n0 1 -5\n\n", "negative"),
        (b"\n0\n0\n\n", "two final weights"),
        (b"\n0\n1 2 3 0\n2 1 3 0\n\n", "cycle"),
    ],
)
def test_a_broken_lattice_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        decode(text, LATTICE)


def test_an_arc_to_nowhere_is_refused():
    with pytest.raises(InputError, match="does not have"):
        decode(LATTICE.encode(make_lattice([(0, 5, 1, 0, 0, [])], 1)), LATTICE)
