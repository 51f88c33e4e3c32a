"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from kaldi_bayes.errors import InputError
from kaldi_bayes.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

if cast(Any, numba.config).DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the kernels use vector instructions and run only when "
        "compiled. Run: unset NUMBA_DISABLE_JIT"
    )


def kernel(function: F) -> F:
    """Compile a function at the top level of a module here at its first call, and keep that."""
    compiled: Any = numba.njit(error_model="numpy")(function)
    cache = KernelCache(function.__module__.rpartition(".")[2], function.__name__)
    compiled._cache = cache
    compiled.compile = cache.turn()(compiled.compile)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Mark a helper that only kernels call, and that becomes part of its caller."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(forceinline=True, error_model="numpy", **options)(function))
