"""Circuits and operators from Qiskit."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchprop import _checks
from torchprop._extras import require
from torchprop.circuit.angles import UNARY, AngleLike, apply
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import GATES
from torchprop.interop.assembler import MAX_NESTING, Assembler, real_coefficient
from torchprop.pauli.sums import PauliSum

_RENAMED = {"u1": "p", "u3": "u", "cu1": "cp"}


def from_qiskit(obj: Any, *, inputs: Any = None, layout: str | None = None) -> Any:
    """A `Circuit` from a `QuantumCircuit`, or a `PauliSum` from a `SparsePauliOp`, `SparseObservable` or `Pauli`.

    Args:
        inputs: The parameters that are data, in the order you will pass them: parameters, parameter
            vectors or their names. The others are trainable, in the order of `obj.parameters`.
        layout: For a transpiled circuit: "virtual" numbers the qubits as they were before, and
            "physical" keeps the device's numbers, for observables that have had `apply_layout`.
    """
    qiskit = require("qiskit", "qiskit")
    info = require("qiskit.quantum_info", "qiskit")
    if isinstance(obj, qiskit.QuantumCircuit):
        return _circuit(obj, inputs, layout)
    if isinstance(obj, info.SparseObservable):
        obj = info.SparsePauliOp.from_sparse_observable(obj)
    if not isinstance(obj, info.SparsePauliOp | info.Pauli):
        raise TypeError(f"from_qiskit takes a QuantumCircuit or a Pauli operator, got {type(obj).__name__}")
    operator = info.SparsePauliOp(obj)
    if operator.parameters:
        raise ValueError(f"the operator's coefficients have free parameters, such as {operator.parameters[0]}")
    terms = operator.to_sparse_list()
    return PauliSum(
        (real_coefficient(c), " ".join(map("{}{}".format, letters, qubits))) for letters, qubits, c in terms
    )


def _input_names(source: Any, inputs: Any) -> list[str]:
    names = {parameter.name for parameter in source.parameters}
    if inputs is None:
        return []
    if isinstance(inputs, str) or not isinstance(inputs, Iterable):
        name = getattr(inputs, "name", inputs)
        vector = [p.name for p in source.parameters if getattr(getattr(p, "vector", None), "name", None) == name]
        if name not in names and not vector:
            raise ValueError(f"the circuit has no parameter called {name!r}")
        return [name] if name in names else vector
    return [name for entry in inputs for name in _input_names(source, entry)]


def _places(source: Any, layout: str | None) -> list[int]:
    """Our number for each of the circuit's qubits."""
    physical = list(range(source.num_qubits))
    if layout is not None:
        _checks.choice(layout, "layout", ("virtual", "physical"))
    if source.layout is None or layout == "physical":
        return physical
    final = source.layout.final_index_layout(filter_ancillas=False)
    if layout is None and final != physical:
        raise ValueError(
            "the circuit was transpiled and its layout moves qubits. Apply the layout to your observables, with "
            "observable.apply_layout(circuit.layout), and pass layout='physical'; or pass layout='virtual' to undo it"
        )
    return sorted(physical, key=final.__getitem__)


def _circuit(source: Any, inputs: Any, layout: str | None) -> Circuit:
    circuit = Circuit(source.num_qubits)
    names = [parameter.name for parameter in source.parameters]
    # Qiskit sorts parameters by name, so `to_qiskit` leaves their order in the metadata.
    noted = source.metadata.get("torchprop", {})
    data = [n for n in noted.get("inputs", ()) if n in names] if inputs is None else _input_names(source, inputs)
    rank = {name: index for index, name in enumerate(noted.get("parameters", ()))}
    symbols = {name: circuit.input(name) for name in data}
    symbols |= {
        n: circuit.parameter(n) for n in sorted(names, key=lambda n: rank.get(n, len(rank))) if n not in symbols
    }
    _add(Assembler(circuit), source, _places(source, layout), symbols, 0)
    return circuit


def _angle(value: Any, symbols: Mapping[str, AngleLike]) -> Any:
    if not hasattr(value, "parameters"):
        return value
    if not value.parameters:
        return value.numeric()
    return (
        symbols[value.name] if value.is_symbol() and hasattr(value, "name") else _from_sympy(value.sympify(), symbols)
    )


def _from_sympy(expression: Any, symbols: Mapping[str, AngleLike]) -> AngleLike:
    if expression.is_number:
        return _checks.real(complex(expression), "a number in an angle")
    if str(expression) in symbols if expression.is_Atom or expression.is_Indexed else False:
        return symbols[str(expression)]
    name = type(expression).__name__.lower()
    parts = [_from_sympy(part, symbols) for part in expression.args]
    if name in ("add", "mul", "pow"):
        return functools.reduce(functools.partial(apply, {"add": "+", "mul": "*", "pow": "**"}[name]), parts)
    if name not in UNARY:
        raise ValueError(f"the function {name} in the angle {expression} is not supported")
    return apply(name, *parts)


def _add(
    assembler: Assembler, source: Any, places: Sequence[int], symbols: Mapping[str, AngleLike], depth: int
) -> None:
    from qiskit import circuit as kinds

    if depth > MAX_NESTING:
        raise ValueError(f"gates are nested deeper than the limit of {MAX_NESTING}")
    place = dict(zip(source.qubits, places, strict=True))
    for instruction in source.data:
        qubits, name = [place[qubit] for qubit in instruction.qubits], _RENAMED.get(instruction.name, instruction.name)
        # By kind and not by name alone: users can give their own gates any name.
        if name in GATES and instruction.is_standard_gate():
            assembler.gate(name, qubits, [_angle(value, symbols) for value in instruction.params])
            continue
        operation = instruction.operation
        if isinstance(operation, kinds.Measure):
            assembler.measure(qubits[0])
        elif isinstance(operation, kinds.Reset):
            assembler.reset(qubits[0])
        elif isinstance(operation, kinds.ControlFlowOp | kinds.Store):
            raise ValueError(f"classical control ({name}) is not supported")
        elif isinstance(operation, kinds.Barrier | kinds.Delay) or not qubits:
            continue
        elif isinstance(operation, kinds.library.PauliEvolutionGate) and (terms := _commuting_terms(operation)):
            for letters, indices, coefficient in terms:
                angle = _angle(operation.time * 2 * coefficient, symbols)
                if letters:
                    assembler.gate("pauli_rotation", [qubits[index] for index in indices], [angle], [letters])
        elif not (name == "id" and instruction.is_standard_gate()):
            _add(assembler, _decomposed(operation), qubits, symbols, depth + 1)


def _commuting_terms(gate: Any) -> list[tuple[str, list[int], float]] | None:
    from qiskit.quantum_info import SparsePauliOp

    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    operator = SparsePauliOp.sum(
        [p if isinstance(p, SparsePauliOp) else SparsePauliOp.from_sparse_observable(p) for p in parts]
    )
    if any(operator.paulis.anticommutes(pauli).any() for pauli in operator.paulis):
        warnings.warn(
            "a PauliEvolutionGate has terms that do not commute, so it is read as its product formula, "
            "which is what hardware would run",
            stacklevel=2,
        )
        return None
    return [(letters, indices, real_coefficient(value)) for letters, indices, value in operator.to_sparse_list()]


def _decomposed(operation: Any) -> Any:
    from qiskit import QiskitError, QuantumCircuit, transpile

    try:
        if getattr(operation, "definition", None) is not None:
            return operation.definition
        if not hasattr(operation, "definition"):  # Cliffords and annotated gates are synthesised on request
            alone = QuantumCircuit(operation.num_qubits)
            alone.append(operation, alone.qubits)
            return transpile(
                alone, basis_gates=["u", "cx", "h", "s"], optimization_level=0, qubits_initially_zero=False
            )
    except QiskitError as error:
        raise ValueError(
            f"the gate {operation.name!r} is not supported, and Qiskit cannot decompose it: {error}"
        ) from None
    raise ValueError(f"the gate {operation.name!r} is not supported, and has no definition in Qiskit")
