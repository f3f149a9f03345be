"""The gate table. Every gate is a product of Pauli rotations, up to a global phase."""

from __future__ import annotations

from collections.abc import Iterator
from math import pi
from typing import NamedTuple

from torchprop.circuit.angles import AngleLike
from torchprop.circuit.excitations import pauli_parts


class Operation(NamedTuple):
    """One gate or noise channel of a circuit."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[AngleLike, ...] = ()
    words: tuple[str, ...] = ()  # the axis of pauli_rotation, the errors of pauli_channel, or an excitation


class Rotation(NamedTuple):
    """exp(-i a P / 2), with a = `scale` times the gate's angle number `angle`, or `scale` alone."""

    letters: str  # one for each qubit of the gate
    scale: float
    angle: int | None = None


class Gate(NamedTuple):
    num_qubits: int
    num_angles: int
    rotations: tuple[Rotation, ...]  # in the order they act


def _gate(*rotations: tuple[str, float] | tuple[str, float, int]) -> Gate:
    parts = tuple(Rotation(*rotation) for rotation in rotations)
    return Gate(len(parts[0].letters), len({part.angle for part in parts} - {None}), parts)


def _controlled(letter: str) -> Gate:
    return _gate(("ZI", pi / 2), ("I" + letter, pi / 2), ("Z" + letter, -pi / 2))


def _controlled_rotation(letter: str) -> Gate:
    return _gate(("I" + letter, 0.5, 0), ("Z" + letter, -0.5, 0))


GATES: dict[str, Gate] = {
    "x": _gate(("X", pi)),
    "y": _gate(("Y", pi)),
    "z": _gate(("Z", pi)),
    "h": _gate(("Z", pi), ("Y", pi / 2)),
    "s": _gate(("Z", pi / 2)),
    "sdg": _gate(("Z", -pi / 2)),
    "sx": _gate(("X", pi / 2)),
    "sxdg": _gate(("X", -pi / 2)),
    "t": _gate(("Z", pi / 4)),
    "tdg": _gate(("Z", -pi / 4)),
    "cx": _controlled("X"),
    "cy": _controlled("Y"),
    "cz": _controlled("Z"),
    "swap": _gate(("XX", pi / 2), ("YY", pi / 2), ("ZZ", pi / 2)),
    "iswap": _gate(("XX", -pi / 2), ("YY", -pi / 2)),
    "ecr": _gate(("ZX", pi / 2), ("XI", pi)),
    "ccx": _gate(
        *[(word, pi / 4) for word in ("ZII", "IZI", "IIX", "ZZX")],
        *[(word, -pi / 4) for word in ("ZZI", "ZIX", "IZX")],
    ),
    "cswap": _gate(
        *[(word, pi / 4) for word in ("ZII", "IXX", "IYY", "IZZ")],
        *[(word, -pi / 4) for word in ("ZXX", "ZYY", "ZZZ")],
    ),
    "rx": _gate(("X", 1, 0)),
    "ry": _gate(("Y", 1, 0)),
    "rz": _gate(("Z", 1, 0)),
    "p": _gate(("Z", 1, 0)),
    "u": _gate(("Z", 1, 2), ("Y", 1, 0), ("Z", 1, 1)),
    "rxx": _gate(("XX", 1, 0)),
    "ryy": _gate(("YY", 1, 0)),
    "rzz": _gate(("ZZ", 1, 0)),
    "rzx": _gate(("ZX", 1, 0)),
    "crx": _controlled_rotation("X"),
    "cry": _controlled_rotation("Y"),
    "crz": _controlled_rotation("Z"),
    "cp": _gate(("ZI", 0.5, 0), ("IZ", 0.5, 0), ("ZZ", -0.5, 0)),
}

# The gates that take |0> to each Pauli eigenstate; "r" and "l" are those of Y.
PREPARATIONS: dict[str, tuple[str, ...]] = {
    "0": (),
    "1": ("x",),
    "+": ("h",),
    "-": ("x", "h"),
    "r": ("h", "s"),
    "l": ("h", "sdg"),
}


def rotations_of(operation: Operation) -> Iterator[tuple[str, AngleLike]]:
    """The (letters, angle) rotations of a gate, in the order they act."""
    if operation.name == "pauli_rotation":
        yield operation.words[0], operation.angles[0]
        return
    if operation.name == "excitation":
        yield from ((letters, share * operation.angles[0]) for letters, share in pauli_parts(operation.words[0]))
        return
    for letters, scale, index in GATES[operation.name].rotations:
        if index is None:
            yield letters, scale
        else:
            yield letters, operation.angles[index] if scale == 1 else scale * operation.angles[index]


def preparation(initial_state: str) -> list[Operation]:
    """The gates that prepare a product state from all zeros."""
    return [Operation(name, (qubit,)) for qubit, label in enumerate(initial_state) for name in PREPARATIONS[label]]
