"""The gates of qelib1.inc and stdgates.inc, and what gate modifiers do."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import pi

from torchprop.circuit.angles import AngleLike
from torchprop.circuit.gates import GATES, Operation, rotations_of

KEYWORDS = frozenset(
    """OPENQASM include defcalgrammar def cal defcal gate extern box let break continue if else end return for
    while in switch case default pragma input output const readonly mutable qreg qubit creg bool bit int uint
    float angle complex array void duration stretch gphase inv pow ctrl negctrl durationof delay reset measure
    barrier true false im nop""".split()  # noqa: SIM905
)

ALIASES = {"U": "u", "u3": "u", "u1": "p", "phase": "p", "CX": "cx", "cu1": "cp", "cphase": "cp"}

# The rest of the two include files, in terms of our own gates.
PRELUDE = """
gate id a { }
gate u0(n) a { }
gate u2(f, l) a { u3(pi / 2, f, l) a; }
gate ch a, b { ry(pi / 4) b; cx a, b; ry(-pi / 4) b; }
gate csx a, b { ctrl @ sx a, b; }
gate cu3(t, f, l) a, b { ctrl @ u(t, f, l) a, b; }
gate cu(t, f, l, g) a, b { p(g) a; cu3(t, f, l) a, b; }
gate c3x a, b, c, d { ctrl(3) @ x a, b, c, d; }
gate c4x a, b, c, d, e { ctrl(4) @ x a, b, c, d, e; }
gate c3sqrtx a, b, c, d { ctrl(3) @ sx a, b, c, d; }
gate rccx a, b, c { cz a, c; ccx a, b, c; cp(pi / 2) a, b; }
gate rc3x a, b, c, d { ctrl(2) @ z a, b, d; cp(pi / 2) a, b; c3x a, b, c, d; ctrl(2) @ s a, b, c; }
"""

RESERVED_NAMES = frozenset(
    [*GATES, *ALIASES, "id", "u2", "ch", "cu", "pi", "π", "tau", "τ", "euler"]
    + ["sin", "cos", "tan", "arcsin", "arccos", "arctan", "exp", "log", "sqrt"]
)

# A gate is e^(i phase) times its rotations in the gate table. Under a control the phase matters.
_PHASES = {
    **dict.fromkeys(["x", "y", "z", "h", "ecr"], pi / 2),
    **dict.fromkeys(["s", "sx", "cx", "cy", "cz", "swap"], pi / 4),
    **dict.fromkeys(["sdg", "sxdg"], -pi / 4),
    **dict.fromkeys(["t", "ccx", "cswap"], pi / 8),
    "tdg": -pi / 8,
}


def global_phase(angle: AngleLike) -> Operation:
    return Operation("pauli_rotation", (), (-2 * angle,), ("",))


def _as_rotations(operations: Iterable[Operation]) -> Iterator[Operation]:
    for operation in operations:
        name, qubits, angles, _ = operation
        if name in _PHASES:
            yield global_phase(_PHASES[name])
        elif name in ("p", "cp", "u"):
            yield global_phase((angles[1] + angles[2]) / 2 if name == "u" else angles[0] / (2 if name == "p" else 4))
        for letters, angle in rotations_of(operation):
            yield Operation("pauli_rotation", qubits, (angle,), (letters,))


def inverted(operations: Iterable[Operation]) -> list[Operation]:
    return [part._replace(angles=(-part.angles[0],)) for part in _as_rotations(operations)][::-1]


def controlled(operations: Iterable[Operation], control: int, on_one: bool) -> list[Operation]:
    """A control is the projector (1 ∓ Z) / 2, which splits each rotation in two."""
    result = []
    for name, qubits, (angle,), (letters,) in _as_rotations(operations):
        result.append(Operation(name, qubits, (angle / 2,), (letters,)))
        result.append(Operation(name, (control, *qubits), (angle / (-2 if on_one else 2),), ("Z" + letters,)))
    return result
