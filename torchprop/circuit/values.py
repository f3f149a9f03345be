"""The values of a circuit's angles, as a user gives them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torchprop import _checks
from torchprop._devices import host_doubles


def named_values(values: Any, names: Sequence[str], what: str) -> dict[str, float]:
    if values is None:
        return {}
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise ValueError(f"{what} and the circuit differ in the name {min(set(values) ^ set(names))!r}")
        values = [values[name] for name in names]
    tensor = host_doubles(values)
    if tensor.shape != (len(names),):
        raise ValueError(f"{what} must have shape [{len(names)}], got {list(tensor.shape)}")
    return {name: _checks.real(value, f"{what} {name!r}") for name, value in zip(names, tensor.tolist(), strict=True)}
