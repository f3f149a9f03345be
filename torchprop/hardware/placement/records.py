"""A `Placed` as plain values for JSON. Its device and its words are left to the file that holds it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torchprop.circuit.gates import Operation
from torchprop.hardware.device.description import Hardware
from torchprop.hardware.device.native import Native
from torchprop.hardware.placement.placed import Kept, Placed
from torchprop.hardware.words import Words

_FORECASTS = "noisy_energy", "noisy_uncertainty", "energy", "uncertainty", "routing_gates"


def record_of(placed: Placed) -> dict[str, Any]:
    return {
        "forecasts": {name: getattr(placed, name) for name in _FORECASTS},
        "layout": placed._native.layout,
        "operations": [(each.name, each.qubits, each.angles) for each in placed._native.operations],
    }


def placed_from(record: Mapping[str, Any], hardware: Hardware, words: Words, kept: Kept) -> Placed:
    operations = [Operation(name, tuple(qubits), tuple(angles)) for name, qubits, angles in record["operations"]]
    native = Native(hardware, operations, record["layout"])
    return Placed(**record["forecasts"], _native=native, _words=words, _kept=kept)
