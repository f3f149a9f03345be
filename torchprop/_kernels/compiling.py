"""The decorators that compile kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import extending

F = TypeVar("F", bound=Callable[..., Any])

# Typed loosely, since an intrinsic is called without the first argument of its definition.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def _compiled(function: F, **options: Any) -> F:
    try:
        return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # no writable folder for the cache, as on some clusters
        return cast(F, numba.njit(nogil=True, error_model="numpy", **options)(function))


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and release the GIL while it runs."""
    return _compiled(function, no_cfunc_wrapper=True)


def hot_kernel(function: F) -> F:
    """A kernel that cannot allocate, which spares it the counting of array references."""
    return _compiled(function, no_cfunc_wrapper=True, _nrt=False)


def inline(function: F) -> F:
    """A helper of kernels. It cannot allocate, and Python cannot call it: wrappers are slow to compile."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(forceinline=True, error_model="numpy", **options)(function))
