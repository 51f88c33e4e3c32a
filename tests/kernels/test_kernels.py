import re

import numba
import numpy as np
import pytest

from kaldi_bayes.kernels import cache, cholesky, simd


@numba.njit
def vector_exp(values):
    out = np.empty_like(values)
    for i in range(0, len(values), simd.LANES):
        simd.store(out, i, simd.exp(simd.load(values, i)))
    return out


def test_the_vector_exponential_is_accurate_and_never_denormal():
    values = -np.linspace(0, 40, 1600, dtype=np.float32)
    np.testing.assert_allclose(vector_exp(values), np.exp(values.astype(float)), rtol=5e-6)
    assert np.all(vector_exp(np.full(16, -np.inf, np.float32)) == 2.0**-60)


def test_kernels_compile_to_whole_vectors():
    vector_exp(np.zeros(16, np.float32))
    assert re.search(r"fmuladd\.v16f32", vector_exp.inspect_llvm(vector_exp.signatures[0]))


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 4), (16, 7), (17, 14), (40, 41)])
def test_side_by_side_inverses_are_numpys(count, size):
    roots = np.random.default_rng(size).normal(size=(count, size, 3 * size + 2))
    matrices = (roots @ roots.swapaxes(1, 2)).astype(np.float32)
    inverses, log_det = cholesky.invert_all(matrices)
    np.testing.assert_allclose(
        inverses, np.linalg.inv(matrices.astype(float)), atol=1e-6, rtol=1e-4
    )
    assert log_det == pytest.approx(np.linalg.slogdet(matrices.astype(float))[1].sum(), abs=1e-3)


def test_aligned_zeros_start_on_a_cache_line():
    assert {simd.aligned_zeros(size).ctypes.data % 64 for size in range(1, 40)} == {0}


def test_a_kernels_cache_depends_on_the_files_that_it_calls():
    assert set(cache.sources("evidence")) == {"evidence", "cholesky", "simd", "jit", "cache"}
