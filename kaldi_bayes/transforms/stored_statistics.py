"""Statistics as Kaldi float vectors, so that they travel in ordinary archives.

A vector holds: the format version; 1 for fMLLR or 0 for MLLR; the number of classes; the dimension;
the fingerprint of the transform space as four 16-bit numbers; then count, k, and each G's lower
triangle, row by row.
"""

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.transforms.algebra import pack, unpack
from kaldi_bayes.transforms.statistics import TransformStats

_VERSION, _HEADER = 1, 8


def stats_to_vector(stats: TransformStats, fingerprint: str) -> Floats:
    """Return the stored form of statistics that belong to the space with this fingerprint."""
    digest = np.frombuffer(bytes.fromhex(fingerprint), ">u2")
    header = [_VERSION, stats.constrained, *stats.k.shape[:2], *digest]
    parts = header, stats.count, stats.k.ravel(), pack(stats.G).ravel()
    return np.concatenate(parts).astype(np.float32)


def stats_from_vector(vector: Floats, where: str) -> tuple[TransformStats, str]:
    """Return the statistics and their space's fingerprint. `where` names them in an error."""
    header = vector[:_HEADER]
    if len(header) < _HEADER or not np.all((header >= 0) & (header < 2**16) & (header % 1 == 0)):
        raise InputError(f"{where}: this vector does not hold kaldi-bayes statistics")
    version, constrained, classes, dim = map(int, header[:4])
    if version > _VERSION:
        raise InputError(f"{where}: format version {version} is too new. Upgrade kaldi-bayes")
    rows, size = classes * dim, dim + 1
    ends = np.cumsum([classes, rows * size, rows * size * (size + 1) // 2])
    body = vector[_HEADER:].astype(np.float64)
    if not rows or len(body) != ends[-1] or not np.isfinite(body).all():
        raise InputError(f"{where}: these statistics are cut or corrupt")
    count, k, G = np.split(body, ends[:-1])
    stats = TransformStats(
        unpack(G.reshape(classes, dim, -1)), k.reshape(classes, dim, size), count, bool(constrained)
    )
    return stats, header[4:].astype(">u2").tobytes().hex()
