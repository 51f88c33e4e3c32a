"""Small objects of every type, and comparisons between them."""

import dataclasses
import io

import numpy as np

from kaldi_bayes import io as kio
from kaldi_bayes.io.source import Source


def assert_same(left, right, rtol=0.0, atol=0.0):
    if dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            if field.compare:
                assert_same(getattr(left, field.name), getattr(right, field.name), rtol, atol)
    elif isinstance(left, dict):
        assert_same(list(left.items()), list(right.items()), rtol, atol)
    elif isinstance(left, list | tuple):
        for a, b in zip(left, right, strict=True):
            assert_same(a, b, rtol, atol)
    elif isinstance(left, np.ndarray | float):
        assert np.shape(left) == np.shape(right)
        np.testing.assert_allclose(left, right, rtol=rtol, atol=atol)
    else:
        assert left == right


def load(path, codec):
    return dict(kio.read_archive(path, codec))


def decode(data, codec, chunk=1 << 16):
    stream = io.BytesIO(data)
    return codec.decode(Source(lambda _: stream.read(chunk)))


def make_lattice(rows, num_states, start=0):
    """Rows are (src, dst, word, graph cost, acoustic cost, transition-ids)."""
    rows = sorted(rows, key=lambda row: (row[0], row[1] >= 0))
    dtypes = ["i4", "i4", "i4", "f4", "f4"]
    columns = [np.array([row[i] for row in rows], dtype) for i, dtype in enumerate(dtypes)]
    offsets = np.cumsum([0] + [len(row[5]) for row in rows])
    tids = np.array([tid for row in rows for tid in row[5]], "i4")
    return kio.Lattice(num_states, start, *columns, offsets, tids)


def paths(lattice, state=None):
    """List every path's (words, transition-ids, graph cost, acoustic cost), by brute force."""
    found = []
    for row in np.flatnonzero(lattice.src == (lattice.start if state is None else state)):
        word = (int(lattice.word[row]),) if lattice.word[row] else ()
        tids = tuple(lattice.tids[lattice.offsets[row] : lattice.offsets[row + 1]].tolist())
        graph, acoustic = float(lattice.graph_cost[row]), float(lattice.acoustic_cost[row])
        rest = [((), (), 0, 0)] if lattice.dst[row] < 0 else paths(lattice, lattice.dst[row])
        found += [(word + w, tids + t, graph + g, acoustic + a) for w, t, g, a in rest]
    return sorted(found)


def tiny_model(self_loop_class=0):
    hmm = (kio.HmmState(0, self_loop_class, ((0, 0.5), (1, 0.5))), kio.HmmState(-1, -1, ()))
    tuples = np.array([[1, 0, 0, self_loop_class], [2, 0, 1, 1]], "i4")
    transitions = kio.TransitionModel({1: hmm, 2: hmm}, tuples, np.float32([0, -1, -1, -1, -1]))
    table = np.arange(1, 7, dtype="f4").reshape(3, 2)
    gmms = kio.DiagGmms(np.array([0, 2, 3]), np.float32([0.25, 0.75, 1]), table, table / 2)
    return kio.GmmModel(transitions, gmms)


TINY_TREE = (
    b"ContextDependency 3 1 ToPdf TE 1 3 ( NULL CE 0 SE 0 [ 0 2 ] { CE 1 CE 2 } ) "
    b"EndContextDependency"
)
TINY_LATTICE = make_lattice([(1, 0, 7, 1.5, 2.5, [3, 4]), (0, -1, 0, 0.5, 0, [])], 2, start=1)
SAMPLES = {
    "MATRIX": np.float32([[1, 2.1e-20], [-3, np.inf]]),
    "VECTOR": np.float32([1, 0.1]),
    "FLOAT": -0.25,
    "INT_VECTOR": np.int32([1, -2, 2**31 - 1]),
    "POSTERIOR": kio.Posterior(np.array([0, 0, 2, 2]), np.int32([4, 5]), np.float32([0.1, -2])),
    "LATTICE": TINY_LATTICE,
    "GMM_MODEL": tiny_model(1),
    "DIAG_GMMS": tiny_model().gmms,
    "TREE": decode(TINY_TREE, kio.TREE),
    "REGRESSION_TREE": kio.RegressionTree(
        3, np.int32([2, 2, 2]), (np.int32([[0, 0], [0, 1]]), np.int32([[1, 0]]))
    ),
    "REGTREE_MLLR": kio.RegtreeMllr(np.ones((2, 2, 3), "f4"), np.int32([1, -1, 0])),
}
