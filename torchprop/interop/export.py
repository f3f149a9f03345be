"""What every exporter shares: binding values, and spelling out Pauli rotations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from math import pi
from typing import Any

from torchprop.circuit.angles import BINARY, AngleLike, fold, substitute
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation, preparation
from torchprop.circuit.noise import CHANNELS
from torchprop.circuit.values import named_values


def bind(circuit: Circuit, theta: Any, inputs: Any) -> tuple[list[Operation], list[str]]:
    """The gates from all zeros with the given values put in, and the names that are still free."""
    for operation in circuit._operations:
        if operation.name in CHANNELS:
            raise ValueError(f"the noise channel {operation.name} cannot be exported; export the circuit without noise")
    given = named_values(theta, circuit.parameter_names, "theta") | named_values(inputs, circuit.input_names, "inputs")
    symbols = circuit._parameters | circuit._inputs
    values: dict[str, AngleLike] = {**symbols, **given}
    gates = [op._replace(angles=tuple(substitute(angle, values) for angle in op.angles)) for op in circuit._operations]
    return preparation(circuit.initial_state) + gates, [name for name in symbols if name not in given]


def translate(angle: AngleLike, values: Mapping[str, Any], unary: Callable[[str, Any], Any]) -> Any:
    """An expression in another library's objects."""

    def combine(operation: str, *operands: Any) -> Any:
        if operation in BINARY:
            return BINARY[operation](*operands)
        if operation in ("neg", "sqrt"):
            return -operands[0] if operation == "neg" else operands[0] ** 0.5
        return unary(LONG_NAMES.get(operation, operation), operands[0])

    return fold(angle, values.__getitem__, float, combine)


LONG_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}


def ladder(letters: str, qubits: Sequence[int], angle: AngleLike) -> Iterator[Operation]:
    """A Pauli rotation as h, rx, ry, rz and cx."""
    active = [(letter, qubit) for letter, qubit in zip(letters, qubits, strict=True) if letter != "I"]
    if len(active) < 2:
        yield from (Operation(f"r{letter.lower()}", (qubit,), (angle,)) for letter, qubit in active)
        return

    def turns(sign: int) -> Iterator[Operation]:
        for letter, qubit in active:
            if letter != "Z":
                yield Operation("h", (qubit,)) if letter == "X" else Operation("rx", (qubit,), (sign * pi / 2,))

    steps = [Operation("cx", pair) for pair in pairwise(qubit for _, qubit in active)]
    yield from (*turns(1), *steps, Operation("rz", (active[-1][1],), (angle,)), *reversed(steps), *turns(-1))
