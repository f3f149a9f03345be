"""Calibrations from Qiskit's `Target`, and back."""

from __future__ import annotations

from itertools import permutations
from typing import Any

from torchprop._extras import require
from torchprop.hardware.calibration import FIXED_ENTANGLERS, ONE_QUBIT_GATES, TURNING_ENTANGLERS, Gate, Gates, Qubit

NANOSECOND = 1e-9  # the time step of a device that states none
_TIMING = "dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment"


def calibration_of(backend: Any) -> tuple[str, list[Qubit], Gates, dict[str, Any]]:
    target = getattr(backend, "target", backend)
    if not isinstance(target, require("qiskit.transpiler", "qiskit").Target):
        raise TypeError(f"hardware must be a Qiskit backend, a Target or a Hardware, got {type(backend).__name__}")
    name, size, gates = getattr(backend, "name", None) or target.description or "the device", target.num_qubits, Gates()
    if not size:
        raise ValueError(f"{name} does not say how many qubits it has")
    for gate in filter(target.__contains__, ONE_QUBIT_GATES + FIXED_ENTANGLERS + TURNING_ENTANGLERS):
        listed = dict(target[gate])
        if None in listed:  # it acts on any qubits
            listed = dict.fromkeys(permutations(range(size), 2 - (gate in ONE_QUBIT_GATES)), listed[None])
        gates[gate] = {on: Gate(*(getattr(each, key, None) for key in Gate._fields)) for on, each in listed.items()}
    check_gates(list(gates), name, size)
    readouts = target.get("measure") or {}
    qubits = [
        Qubit(getattr(each, "t1", None), getattr(each, "t2", None), getattr(readouts.get((q,)), "error", None))
        for q, each in enumerate(target.qubit_properties or [None] * size)
    ]
    return name, qubits, gates, {key: getattr(target, key) for key in _TIMING} | {"dt": target.dt or NANOSECOND}


def check_gates(names: list[str], device: str, size: int) -> None:
    turns_any_way = "u" in names or len({"rx", "ry", "rz"}.intersection(names)) > 1 or {"rz", "sx"} <= set(names)
    if not turns_any_way or (size > 1 and set(names) <= set(ONE_QUBIT_GATES)):
        raise ValueError(
            f"{device} needs rz and sx, or two of rx, ry and rz, or u; and one of "
            f"{', '.join(FIXED_ENTANGLERS + TURNING_ENTANGLERS)}. Of those it has {', '.join(names) or 'none'}"
        )


def target_of(size: int, qubits: dict[int, Qubit], gates: Gates, timing: dict[str, Any]) -> Any:
    transpiler = require("qiskit.transpiler", "qiskit")
    standard = require("qiskit.circuit.library", "qiskit").get_standard_gate_name_mapping()
    target = transpiler.Target(num_qubits=size, **timing)
    for name, listed in gates.items():
        if listed:
            properties = {on: transpiler.InstructionProperties(g.duration, g.error) for on, g in listed.items()}
            target.add_instruction(standard[name], properties)
    target.add_instruction(standard["delay"], {(q,): None for q in qubits})
    return target
