"""Bit tricks for the Numba kernels."""

from __future__ import annotations

from typing import Any

from numba import types

from torchprop._kernels.compiling import inline, intrinsic


@intrinsic
def popcount(_context: Any, _value: Any) -> Any:
    return types.int64(types.int64), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@intrinsic
def leading_zeros(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic
def trailing_zeros(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic
def bits_float(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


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
