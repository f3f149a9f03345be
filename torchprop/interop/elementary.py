"""Circuits as CX, CZ and one-qubit gates, with as few of the first two as simple rules allow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from math import pi

from torchprop.circuit.angles import AngleLike
from torchprop.circuit.gates import Operation, rotations_of

_Rotation = tuple[dict[int, str], AngleLike]  # the letter on each qubit, and the angle

# The gates that turn a first letter into X and a second one into Z. Those of a cyclic shift turn the third into Y.
_TURNS = {"XZ": (), "YX": ("h", "s"), "ZY": ("sdg", "h"), "ZX": ("h",), "XY": ("sx",), "YZ": ("sdg",)}
_CYCLIC = ("XZ", "YX", "ZY")
_INVERSES = {"h": "h", "s": "sdg", "sdg": "s"}


def elementary(operations: Iterable[Operation]) -> list[Operation]:
    """Up to three commuting rotations in a row on one pair become one block, of as many CX but at least two."""
    result: list[Operation] = []
    block: list[_Rotation] = []
    for operation in operations:
        if len(operation.qubits) == 1 and operation.name != "pauli_rotation" or operation.name in ("cx", "cy", "cz"):
            result += [*_spelled(block), operation]
            block = []
            continue
        for letters, angle in rotations_of(operation):
            word = {qubit: letter for qubit, letter in zip(operation.qubits, letters, strict=True) if letter != "I"}
            if block and not joins([earlier for earlier, _ in block], word):
                result += _spelled(block)
                block = []
            block += [(word, angle)] if word else []
    return [*result, *_spelled(block)]


def joins(block: Sequence[dict[int, str]], word: dict[int, str]) -> bool:
    return len(word) == 2 and all(other.keys() == word.keys() and not other.items() & word.items() for other in block)


def _turned(gates: dict[int, Sequence[str]], inner: Iterable[Operation]) -> Iterator[Operation]:
    def one(name: str, qubit: int, sign: int) -> Operation:
        if name == "sx":  # as a rotation, which every version of OpenQASM has
            return Operation("rx", (qubit,), (sign * pi / 2,))
        return Operation(name if sign > 0 else _INVERSES[name], (qubit,))

    yield from (one(name, qubit, 1) for qubit, names in gates.items() for name in names)
    yield from inner
    yield from (one(name, qubit, -1) for qubit, names in gates.items() for name in reversed(names))


def _spelled(block: list[_Rotation]) -> Iterator[Operation]:
    if len(block) == 1:
        yield from _tree(*block[0])
    elif block:
        (first, alpha), (second, beta) = block[:2]
        a, b = first
        # CX turns XX into X on the control, ZZ into Z on the target, and YY into minus their product.
        inner = [Operation("cx", (a, b)), Operation("rx", (a,), (alpha,)), Operation("rz", (b,), (beta,))]
        if len(block) == 2:
            inner.append(Operation("cx", (a, b)))
        else:  # that product is X between two CZ, and the second of those merges with the CX into a CY
            alike = (first[a] + second[a] in _CYCLIC) == (first[b] + second[b] in _CYCLIC)
            inner += [Operation("h", (b,)), Operation("cx", (a, b)), Operation("h", (b,))]
            inner.append(Operation("rx", (a,), (-block[2][1] if alike else block[2][1],)))
            inner += [Operation("sdg", (a,)), Operation("sdg", (b,)), Operation("cx", (a, b)), Operation("s", (b,))]
        yield from _turned({qubit: _TURNS[first[qubit] + second[qubit]] for qubit in (a, b)}, inner)


def _tree(word: dict[int, str], angle: AngleLike) -> Iterator[Operation]:
    """The parity is gathered in pairs, so the depth grows with the logarithm of the weight."""
    qubits, steps = list(word), []
    if len(qubits) == 1:
        yield Operation(f"r{word[qubits[0]].lower()}", (qubits[0],), (angle,))
        return
    while len(qubits) > 1:
        steps += [Operation("cx", pair) for pair in zip(qubits[1::2], qubits[::2], strict=False)]
        qubits = qubits[::2]
    turns: dict[int, Sequence[str]] = {q: {"X": ("h",), "Y": ("sx",), "Z": ()}[letter] for q, letter in word.items()}
    yield from _turned(turns, [*steps, Operation("rz", (qubits[0],), (angle,)), *reversed(steps)])


def two_qubit_size(operations: Iterable[Operation]) -> tuple[int, int]:
    """The number of two-qubit gates among elementary operations, and their depth."""
    count, depths = 0, dict[int, int]()
    for operation in operations:
        if len(operation.qubits) > 1:
            count += 1
            depths |= dict.fromkeys(operation.qubits, 1 + max(depths.get(qubit, 0) for qubit in operation.qubits))
    return count, max(depths.values(), default=0)
