"""Bit tricks for the Numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import extending, types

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


@intrinsic
def popcount(_context: Any, _value: Any) -> Any:
    return types.int64(types.int64), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@intrinsic
def leading_zeros(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic
def float_bits(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@intrinsic
def assume(_context: Any, _condition: Any) -> Any:
    """Let the compiler rely on a condition that is known to hold."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        builder.assume(args[0])
        return context.get_dummy_value()

    return types.none(types.boolean), generate


@inline
def mix(state: int, value: int) -> int:
    """Add `value` to a hash. Every table compares whole keys, so a collision only costs time."""
    state = (state ^ value) * -7046029254386353131
    state = (state ^ (state >> 32)) * 0x2545F4914F6CDD1D
    return state ^ (state >> 29)
