"""Circuits and operators from PennyLane. Functions are traced with arrays of symbolic angles."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from torchprop._extras import require
from torchprop.circuit.angles import Angle
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.interop.assembler import MAX_NESTING, Assembler, real_coefficient
from torchprop.interop.pennylane.writing import CLASS_NAMES
from torchprop.interop.qasm.library import inverted
from torchprop.pauli.sums import PauliSum

_IGNORED = {"Identity", "Barrier", "WireCut", "Snapshot", "GlobalPhase"}
_OUR_NAMES = {theirs: ours for ours, theirs in CLASS_NAMES.items()} | {"AmplitudeDamping": "amplitude_damp"}
_CHANNELS = {"BitFlip": "X", "PhaseFlip": "Z", "DepolarizingChannel": "XYZ"}


def from_pennylane(
    obj: Any,
    *args: Any,
    inputs: Collection[str | int] = (),
    parameters: Collection[int] = (),
    wires: Sequence[Hashable] | None = None,
    **kwargs: Any,
) -> Any:
    """A `Circuit` from a quantum function, QNode, tape or template; a `PauliSum` from an observable.

    A function is called with symbols shaped like `args`, which are named after its arguments
    and flattened in order, and with `kwargs` as they are. Its measurements are ignored.

    Args:
        inputs: The arguments of a function that are data; the others are trainable.
            For a tape or a template, the positions of the data among its parameters.
        parameters: For a tape or a template, the positions of the trainable ones, such as
            `tape.trainable_params`. All other values stay fixed.
        wires: The wire labels in the order of our qubits. By default a QNode's device gives
            them, and otherwise the labels must be qubit numbers.
    """
    qml = require("pennylane", "pennylane")
    # PennyLane picks an array library by the module of a value's class; NumPy can hold angles.
    require("autoray", "pennylane").register_backend(Angle, "numpy")
    symbols: dict[str, bool] = {}  # whether each is an input
    if isinstance(obj, qml.operation.Operator) and not _is_gate(qml, obj):
        return _observable(qml, obj, _places(obj.wires, wires))
    if isinstance(obj, qml.operation.Operator | qml.tape.QuantumScript):
        tape = obj if isinstance(obj, qml.tape.QuantumScript) else qml.tape.QuantumScript([obj])
        positions = sorted({*parameters, *inputs})
        values = [value for operation in tape.operations for value in operation.data]
        if any(not isinstance(position, numbers.Integral) or not 0 <= position < len(values) for position in positions):
            raise ValueError(f"the gates have {len(values)} parameters, so positions run from 0 to {len(values) - 1}")
        arrays = [
            _symbols(f"{'x' if k in inputs else 'theta'}{k}", values[int(k)], k in inputs, symbols) for k in positions
        ]
        tape = tape.bind_new_parameters(arrays, positions) if positions else tape
    elif callable(obj):
        if isinstance(obj, qml.QNode):
            obj, wires = _plain_function(obj), obj.device.wires if wires is None else wires
        names = list(inspect.signature(obj).parameters)[: len(args)]
        data = {inputs} if isinstance(inputs, str) else set(inputs)
        if parameters or len(names) < len(args) or not data <= set(names):
            raise ValueError(f"give one example for each argument, and name the inputs among {names}")
        arrays = [_symbols(name, value, name in data, symbols) for name, value in zip(names, args, strict=True)]
        tape = qml.tape.make_qscript(obj)(*arrays, **kwargs)
    else:
        raise TypeError(f"from_pennylane takes a function, a QNode, a tape or an operator, got {type(obj).__name__}")

    places = _places(tape.wires, wires)
    assembler = Assembler(Circuit(max(places.values(), default=0) + 1))
    for name, is_input in symbols.items():
        (assembler.circuit.input if is_input else assembler.circuit.parameter)(name)
    with qml.QueuingManager.stop_recording():
        for gate in tape.operations:
            for wire in gate.wires if isinstance(gate, qml.operation.StatePrepBase) else ():
                assembler.reset(places[wire])  # its decomposition starts from zeros
            for operation in _operations(qml, gate, places):
                assembler.gate(*operation)
    return assembler.circuit


def _plain_function(qnode: Any) -> Any:
    if len(qnode.compile_pipeline if hasattr(qnode, "compile_pipeline") else qnode.transform_program):
        raise ValueError("the QNode has transforms, which would be lost; apply them to its quantum function")
    return qnode.func


def _is_gate(qml: Any, operator: Any) -> bool:
    """A Pauli or a Hadamard is both, and is read as an observable."""
    is_both = operator.name in ("PauliX", "PauliY", "PauliZ", "Identity", "Hadamard", "Projector")
    return isinstance(operator, qml.operation.Operation) and not is_both


def _symbols(name: str, example: Any, is_input: bool, symbols: dict[str, bool]) -> Any:
    array = np.empty(tuple(np.shape(example)), object)
    for index in np.ndindex(array.shape):
        label = f"{name}[{','.join(map(str, index))}]" if index else name
        array[index], symbols[label] = Angle("symbol", name=label), is_input
    return array if array.ndim else array.item()


def _places(used: Collection[Hashable], wires: Sequence[Hashable] | None) -> dict[Hashable, int]:
    if wires is None:
        if not all(isinstance(wire, numbers.Integral) and wire >= 0 for wire in used):
            raise ValueError(f"the wires {list(used)} are not qubit numbers; give their order as wires=[...]")
        return {wire: int(wire) for wire in used}  # type: ignore[call-overload]
    places = {wire: index for index, wire in enumerate(wires)}
    if len(places) != len(wires) or not set(used) <= set(places):
        raise ValueError(f"wires={list(wires)} must name each of the wires {list(used)} once")
    return places


def _observable(qml: Any, operator: Any, places: Mapping[Hashable, int]) -> PauliSum:
    sentence = operator.pauli_rep
    if sentence is None:
        if len(operator.wires) > 10:
            raise ValueError(f"the observable {operator.name} is not a sum of Pauli words")
        sentence = qml.pauli_decompose(qml.matrix(operator), wire_order=operator.wires, pauli=True)
    words = ((value, " ".join(f"{p}{places[wire]}" for wire, p in word.items())) for word, value in sentence.items())
    return PauliSum((real_coefficient(value), word) for value, word in words)


def _angles(gate: Any) -> tuple[Any, ...]:
    if any(getattr(value, "ndim", 0) for value in gate.data):
        raise ValueError(f"{gate.name} has a batch of angles; give the example of a single sample")
    return tuple(value.item() if hasattr(value, "item") else value for value in gate.data)


def _operations(qml: Any, gate: Any, places: Mapping[Hashable, int], depth: int = 0) -> list[Operation]:
    name, qubits = gate.name, tuple(places[wire] for wire in gate.wires)
    known = name if type(gate) is getattr(qml, name, None) else None  # users' classes can have any name
    if type(gate).__name__ in ("MidMeasure", "MidMeasureMP", "PauliMeasure", "Conditional"):
        raise ValueError(f"mid-circuit measurement and classical control ({name}) are not supported")
    if known in _IGNORED or (isinstance(gate, qml.ops.Exp) and gate.base.name == "Identity"):
        return []
    if known in _OUR_NAMES:
        return [Operation(_OUR_NAMES[name], qubits, _angles(gate))]
    if known in _CHANNELS:
        errors = tuple(_CHANNELS[name])
        return [Operation("pauli_channel", qubits, (_angles(gate)[0] / len(errors),) * len(errors), errors)]
    if known in ("PauliRot", "MultiRZ"):
        word = gate.hyperparameters.get("pauli_word", "Z" * len(qubits))
        return [Operation("pauli_rotation", qubits, _angles(gate), (word,))]
    if isinstance(gate, qml.ops.Adjoint):
        parts = _operations(qml, gate.base, places, depth + 1)
        if len(parts) == 1 and parts[0].name in ("s", "t", "sx"):
            return [parts[0]._replace(name=f"{parts[0].name}dg")]
        return [part for part in inverted(parts) if part.qubits]
    sentence = gate.base.pauli_rep if isinstance(gate, qml.ops.Evolution) else None
    if sentence and all(left.commutes_with(right) for left, right in combinations(sentence, 2)):
        time = _angles(gate)[0]
        terms = ((word, 2 * real_coefficient(value) * time) for word, value in sentence.items() if word)
        return [
            Operation("pauli_rotation", tuple(map(places.__getitem__, w)), (a,), ("".join(w.values()),))
            for w, a in terms
        ]
    try:
        if depth > MAX_NESTING:
            raise ValueError("its decomposition does not end")
        decomposition = gate.decomposition()
    except Exception as error:  # decompositions are foreign code, and can fail on symbols in any way
        raise ValueError(f"the gate {name} is not supported, and PennyLane cannot decompose it: {error!r}") from error
    return [operation for part in decomposition for operation in _operations(qml, part, places, depth + 1)]
