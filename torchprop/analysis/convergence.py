"""A value at given angles, under ever looser cutoffs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprop import _checks
from torchprop._devices import host_doubles
from torchprop._memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.methods.choice import expectation
from torchprop.methods.graph import anchoring
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum

_CUTOFFS = ("min_coefficient", "max_weight", "max_frequency", "max_sines", "max_nodes", "threshold")


@dataclass(frozen=True)
class Convergence:
    """The `values` at the `levels` of a `cutoff` that fitted in memory.

    `change` is the largest difference among the last three values, or 0 if the last is exact.
    It is evidence and no bound: a series can rest on a plateau.

    >>> import torchprop as tp
    >>> circuit, hamiltonian = tp.ansatz.local_entangler(4, 1), tp.hamiltonians.annni(4)
    >>> series = tp.analysis.convergence(circuit, hamiltonian, [0.3] * 12)
    >>> series.cutoff, len(series.values) == len(series.levels)
    ('min_coefficient', True)
    """

    cutoff: str
    levels: list[float]
    values: list[float]
    is_exact: bool
    change: float | None
    converged: bool


def convergence(
    circuit: Circuit,
    observable: PauliSum,
    theta: Any = (),
    *,
    inputs: Any = (),
    cutoff: str = "min_coefficient",
    levels: Sequence[float] | None = None,
    tolerance: float = 1e-3,
    **options: Any,
) -> Convergence:
    """Propagate at each of the `levels` until three values in a row lie within `tolerance`.

    By default `min_coefficient` falls by factors of three from 1/100 of the largest coefficient.
    `cutoff="threshold"` does the same with the numeric method, which is much faster.
    Other `options`, such as `max_memory`, go to `propagate` or `expectation`.

    Args:
        circuit, observable: As for `propagate`, with one observable.
        theta, inputs: The angles at which the value is wanted, of shapes [P] and [I].

    Raises:
        MemoryLimitError: Not even the first level fits.

    >>> import torchprop as tp
    >>> circuit, hamiltonian = tp.ansatz.local_entangler(4, 1), tp.hamiltonians.annni(4)
    >>> series = tp.analysis.convergence(circuit, hamiltonian, [0.3] * 12)
    >>> series.converged
    True
    """
    checked_single(circuit, observable)
    tolerance = _checks.real(tolerance, "tolerance", 0)
    angles, data = host_doubles(theta), host_doubles(inputs)
    if _checks.choice(cutoff, "cutoff", _CUTOFFS) in ("min_coefficient", "max_nodes"):
        options = {"around": torch.cat([angles, data]), "radius": 0, **options}
    if levels is None:
        if cutoff not in ("min_coefficient", "threshold"):
            raise ValueError(f"give the levels of {cutoff} to try")
        largest = max((abs(value) for value, word in observable if word), default=1.0)
        levels = [largest / 100 / 3**power for power in range(8)]
    return series_of(
        lambda level: _value(circuit, observable, angles, data, options | {cutoff: level}), cutoff, levels, tolerance
    )


def series_of(
    value_at: Callable[[float], tuple[float, bool]], cutoff: str, levels: Sequence[float], tolerance: float
) -> Convergence:
    """`value_at` gives the value at a level, and whether it is exact."""
    values: list[float] = []
    exact, change = False, None
    for level in levels:
        try:
            value, is_exact = value_at(level)
        except MemoryLimitError:
            if not values:
                raise
            break
        values.append(value)
        exact = is_exact
        # Nothing but zeros, because nothing survived, is no sign of convergence.
        change = 0.0 if exact else max(values[-3:]) - min(values[-3:]) if len(values) > 2 and any(values) else None
        if change is not None and change <= tolerance:
            break
    return Convergence(
        cutoff, list(levels[: len(values)]), values, exact, change, change is not None and change <= tolerance
    )


@torch.no_grad()
def _value(
    circuit: Circuit, observable: PauliSum, theta: Tensor, inputs: Tensor, options: dict[str, Any]
) -> tuple[float, bool]:
    if "threshold" in options:
        module: Any = expectation(circuit, observable, method="numeric", **options)
        return module._fresh_value(torch.cat([theta, inputs])), module.is_exact
    with anchoring.switched_off():
        module = propagate(circuit, observable, **options)
    return module(inputs.to(module.theta), theta=theta.to(module.theta)).item(), module.is_exact
