"""Trace a quantum function, and check the trace by running the function again on numbers."""

from __future__ import annotations

import inspect
import random
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch

from torchprop.interop.pennylane.arguments import Replace, replaced
from torchprop.interop.pennylane.tracer import NeedsValue, Traced, data_of, evaluated, symbol


class Symbols:
    """The angles met so far, in order, with their examples."""

    def __init__(self) -> None:
        self.examples: dict[str, float] = {}
        self.inputs: set[str] = set()

    def declare(self, name: str, example: float, is_input: bool) -> Traced:
        self.examples[name] = example
        if is_input:
            self.inputs.add(name)
        return symbol(name)

    def near(self, distance: float) -> dict[str, float]:
        rng = random.Random(0)
        return {name: value + distance * rng.uniform(0.2, 1) for name, value in self.examples.items()}


def trace(
    qml: Any, function: Callable[..., Any], call: inspect.BoundArguments, traced: Collection[str], data: Collection[str]
) -> tuple[Any, Symbols]:
    """The tape of `function`, with symbols for the numbers in the arguments called `traced`."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    keywords = next((p.name for p in call.signature.parameters.values() if p.kind is p.VAR_KEYWORD), None)

    def run(replace: Callable[[str], Replace], as_arrays: bool) -> Any:
        def swap(arguments: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: replaced(value, name, replace(name), name in data, as_arrays) if name in traced else value
                for name, value in arguments.items()
            }

        arguments = swap(call.arguments)
        if keywords in arguments:
            arguments[keywords] = swap(arguments[keywords])
        bound = inspect.BoundArguments(call.signature, arguments)
        random.setstate(states[0])  # a function that draws random numbers gets the same ones in each run
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
        return qml.tape.make_qscript(function)(*bound.args, **bound.kwargs)

    def on_symbols(as_arrays: bool) -> tuple[Any, Symbols]:
        symbols = Symbols()
        return run(
            lambda argument: lambda name, value: symbols.declare(name, value, argument in data), as_arrays
        ), symbols

    as_arrays = False
    try:
        tape, symbols = on_symbols(as_arrays)
    except Exception as error:  # the user's code and the framework's can fail on symbols in any way
        try:  # nested lists may have been given as the example of an array
            tape, symbols = on_symbols(as_arrays := True)
        except Exception:
            cause = error if isinstance(error, NeedsValue) else error.__cause__
            raise ValueError(
                f"{getattr(function, '__name__', 'the function')} cannot be traced{_culprit(error)}: "
                + (
                    str(cause)
                    if isinstance(cause, NeedsValue)
                    else f"{error}. To keep an argument fixed, pass it by keyword"
                )
            ) from error

    for point in (symbols.examples, symbols.near(0.1), symbols.near(-2.0)) if symbols.examples else ():
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                plain = run(lambda _, point=point: lambda name, _: point[name], as_arrays)  # type: ignore[misc]
                difference = _difference(tape.operations, plain.operations, point)
        except Exception:  # the point is outside the function's domain, as a probability above 1 is
            continue
        if difference:
            raise ValueError(
                f"the function does other things with numbers than with symbols for {', '.join(traced)}: {difference}. "
                "To keep an argument fixed, pass it by keyword"
            )
    return tape, symbols


def _culprit(error: BaseException) -> str:
    """The operator that was being made, if there was one."""
    for frame in inspect.getinnerframes(error.__traceback__, 0) if error.__traceback__ else ():
        if hasattr(type(made := frame.frame.f_locals.get("self")), "pauli_rep"):
            return f" through {type(made).__name__}"
    return ""


def _difference(traced: list[Any], plain: list[Any], point: Mapping[str, float]) -> str | None:
    if len(traced) != len(plain):
        return f"it applies {len(plain)} gates, not {len(traced)}"
    for ours, theirs in zip(traced, plain, strict=True):
        settings = [
            {k: v for k, v in gate.hyperparameters.items() if isinstance(v, str | int)} for gate in (ours, theirs)
        ]
        if (ours.name, ours.wires, len(ours.data), settings[0]) != (
            theirs.name,
            theirs.wires,
            len(theirs.data),
            settings[1],
        ):
            return f"it applies {theirs.name} on {list(theirs.wires)} in place of {ours.name} on {list(ours.wires)}"
        for left, right in zip(data_of(ours), data_of(theirs), strict=False):
            left, right = evaluated(left, point), evaluated(right, point)
            if left.size != right.size or not np.allclose(left.ravel(), right.ravel(), rtol=1e-6, atol=1e-7):
                return f"{ours.name} on {list(ours.wires)} gets other angles"
    return None
