"""The circuits of a plan, as a sampler takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchprop._extras import require
from torchprop.circuit.gates import Operation
from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.jobs import REGISTER
from torchprop.hardware.measurement.plan import Plan
from torchprop.hardware.placement.placed import Placed
from torchprop.hardware.placement.scheduling import scheduled
from torchprop.hardware.words import LETTERS

# These gates turn each letter into Z.
_TO_Z = {"X": ("h",), "Y": ("sdg", "h"), "Z": ()}


def for_a_sampler(native: Native, qubits: np.ndarray, with_delays: bool) -> Any:
    """Twirling regroups the gates in layers. Written delays would then come on top of each layer's own waits."""
    if not with_delays:
        native = replace(native, operations=native.gates)
    circuit = native.to_qiskit()
    register = require("qiskit", "qiskit").ClassicalRegister(len(qubits), REGISTER)
    circuit.add_register(register)
    circuit.measure([native.layout[qubit] for qubit in qubits], register)
    return circuit


def turns_into(basis: np.ndarray, qubits: Sequence[int]) -> list[Operation]:
    """After these gates, reading Z on each of the qubits gives its letter of the basis."""
    letters = [LETTERS[letter] for letter in basis]
    return [Operation(name, (qubit,)) for qubit, letter in zip(qubits, letters, strict=True) for name in _TO_Z[letter]]


def circuit_of_kind(kind: int, plan: Plan, placed: Placed) -> Native:
    """The placed circuit with the turns into a basis, or else a calibration."""
    native = placed._native
    qubits = plan.qubits.tolist()
    is_basis = kind < len(plan.bases)
    if is_basis:
        last = turns_into(plan.bases[kind], qubits)
    elif kind == len(plan.bases):
        last = []
    else:
        last = [Operation("x", (qubit,)) for qubit in qubits]
    key = is_basis, tuple(last)
    if key not in placed._prepared:
        placed._prepared[key] = scheduled(native.gates + last if is_basis else last, native.layout, native.hardware)
    return placed._prepared[key]
