"""Circuits to PennyLane."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchprop._extras import require
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import GATES, Operation, rotations_of
from torchprop.circuit.values import named_values
from torchprop.interop.elementary import with_excitations_spelled
from torchprop.interop.export import bind, translate


def _class_of(name: str) -> str | None:
    return GATES[name].pennylane if name in GATES else None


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
            if theirs := _class_of(name):
                getattr(qml, theirs)(*angles, wires=list(qubits))
            elif name == "excitation":  # PennyLane's move from their last wires to their first
                wires = [qubit for _, qubit in sorted(zip(words[0], qubits, strict=True))]
                (qml.SingleExcitation if len(wires) == 2 else qml.DoubleExcitation)(angles[0], wires=wires)
            elif theirs := _class_of(name.removesuffix("dg")):
                qml.adjoint(getattr(qml, theirs)(wires=list(qubits)))
            else:
                for word, angle in rotations_of(Operation(name, qubits, tuple(angles), words)):
                    if word.strip("I"):
                        qml.PauliRot(angle, word, wires=list(qubits))

    return quantum_function
