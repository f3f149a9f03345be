"""Circuits to PennyLane."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchprop._extras import require
from torchprop.circuit.circuit import Circuit
from torchprop.interop.elementary import with_excitations_spelled
from torchprop.interop.export import bind, named_values, translate

# Our gates and PennyLane's classes. It has no rzx, and writes sdg, tdg and sxdg as adjoints.
CLASS_NAMES = {
    **{name: name.upper() for name in ("s", "t", "sx", "cy", "cz", "swap", "iswap", "ecr", "cswap")},
    **{name: name.upper() for name in ("rx", "ry", "rz", "crx", "cry", "crz")},
    **{name: f"Pauli{name.upper()}" for name in "xyz"},
    **{f"r{name}": f"Ising{name.upper()}" for name in ("xx", "yy", "zz")},
    "h": "Hadamard",
    "cx": "CNOT",
    "ccx": "Toffoli",
    "p": "PhaseShift",
    "u": "U3",
    "cp": "ControlledPhaseShift",
}


def to_pennylane(circuit: Circuit, theta: Any, inputs: Any) -> Callable[..., None]:
    qml = require("pennylane", "pennylane")
    operations = list(with_excitations_spelled(bind(circuit, None, None)[0], only_strings=True))
    groups = {"theta": circuit.parameter_names, "inputs": circuit.input_names}
    defaults = named_values(theta, groups["theta"], "theta") | named_values(inputs, groups["inputs"], "inputs")

    def quantum_function(theta: Any = None, inputs: Any = None) -> None:
        values: dict[str, Any] = dict(defaults)
        for (what, names), given in zip(groups.items(), (theta, inputs), strict=True):
            if given is not None and len(given) == len(names):
                values |= {name: given[index] for index, name in enumerate(names)}
            elif given is not None or not values.keys() >= set(names):
                raise ValueError(f"{what} must be given, with {len(names)} values")
        for name, qubits, expressions, words in operations:
            angles = [
                translate(angle, values, lambda function, x: getattr(qml.math, function)(x)) for angle in expressions
            ]
            if name in CLASS_NAMES:
                getattr(qml, CLASS_NAMES[name])(*angles, wires=list(qubits))
            elif name == "excitation":  # PennyLane's move from their last wires to their first
                wires = [qubit for _, qubit in sorted(zip(words[0], qubits, strict=True))]
                (qml.SingleExcitation if len(wires) == 2 else qml.DoubleExcitation)(angles[0], wires=wires)
            elif name.endswith("dg"):
                qml.adjoint(getattr(qml, CLASS_NAMES[name[:-2]])(wires=list(qubits)))
            elif (word := words[0] if words else "ZX").strip("I"):
                qml.PauliRot(angles[0], word, wires=list(qubits))

    return quantum_function
