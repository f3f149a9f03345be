"""Turn a circuit into steps: rotations, channels and weight checks, with no Clifford gate left.

Clifford gates are absorbed: every word is written in the frame of the initial state, as
C† P C for the Cliffords C that act before it. The state is then always all zeros.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchprop.circuit.angles import Angle, AngleLike, ExpressionTable
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation, preparation, rotations_of
from torchprop.circuit.noise import CHANNELS, channel_factors
from torchprop.pauli.words import IDENTITY, Packed, Word, multiply, sign_of

# A fixed angle this close to a multiple of pi/2 is that multiple: files print about 15 digits.
_CLIFFORD_TOLERANCE = 1e-13


@dataclass(slots=True)
class Step:
    """word -> keep · word + flip_factor · word · flip.

    The two factors are row `row + pattern` of the factor rows, where bit k of the pattern
    says whether the word anticommutes with `probes[k]`.
    """

    probes: tuple[Packed, ...] = ()
    flip: Packed = IDENTITY
    row: int = 0
    counted: bool = False  # its factors count towards the frequency
    # Under a weight cutoff: X and Z of the gate's qubits, to count letters before and after it.
    before: tuple[Packed, ...] = ()
    after: tuple[Packed, ...] = ()

    @property
    def reads(self) -> tuple[Packed, ...]:
        return self.probes + self.before + self.after


@dataclass
class Arguments:
    """What a graph is a function of, as rows of an expression table.

    The primitives, which factors are made of, are [1, cos(angles), sin(angles), gains].
    Angles are the parameters, the inputs, then other expressions. Gains are noise terms.
    """

    table: ExpressionTable
    angles: dict[int, int]
    gains: dict[int, int] = field(default_factory=dict)

    @property
    def num_primitives(self) -> int:
        return 1 + 2 * len(self.angles) + len(self.gains)


@dataclass
class Lowered:
    steps: list[Step]  # in the order they are propagated: last gate first
    words: list[Packed]
    weights: list[int]
    row_scales: np.ndarray  # [rows, 2]: the numbers of the keep and flip factors
    row_primitives: np.ndarray  # [rows, 2]: their primitives
    arguments: Arguments
    num_qubits: int


class _Frame:
    """The images of X and Z on each qubit under the Clifford gates seen so far."""

    def __init__(self) -> None:
        self.images: dict[int, list[Packed]] = {}

    def of(self, qubit: int) -> list[Packed]:
        # Bits go to qubits in order of first use, so that nothing later can depend on labels.
        if qubit not in self.images:
            bit = 1 << len(self.images)
            self.images[qubit] = [(bit, 0, 0), (0, bit, 0)]
        return self.images[qubit]

    def probes(self, qubits: Sequence[int]) -> tuple[Packed, ...]:
        return tuple(image for qubit in qubits for image in self.of(qubit))

    def image(self, letters: Sequence[str], qubits: Sequence[int]) -> Packed:
        word = IDENTITY
        for letter, qubit in zip(letters, qubits, strict=True):
            if letter != "I":
                x, z = self.of(qubit)
                part = x if letter == "X" else z if letter == "Z" else multiply(x, z, 1)
                word = part if word is IDENTITY else multiply(word, part)
        return word

    def absorb(self, letters: str, qubits: Sequence[int], quarter_turns: int) -> None:
        axis = self.image(letters, qubits)
        for letter, qubit in zip(letters, qubits, strict=True):
            images = self.of(qubit)
            for index in {"I": (), "X": (1,), "Y": (0, 1), "Z": (0,)}[letter]:
                if quarter_turns & 1:
                    images[index] = multiply(axis, images[index], quarter_turns)
                else:
                    images[index] = multiply(IDENTITY, images[index], quarter_turns)


_NUMBER, _COSINE, _SINE, _GAIN = range(4)
_Factor = tuple[float, int, int]  # scale, kind, index among the angles or gains
_ONE: _Factor = (1.0, _NUMBER, 0)
_ZERO: _Factor = (0.0, _NUMBER, 0)


class _Lowering:
    def __init__(self, circuit: Circuit, track_weight: bool) -> None:
        names = (*circuit.parameter_names, *circuit.input_names)
        self.arguments = Arguments(ExpressionTable(names), {row: row for row in range(len(names))})
        self.frame = _Frame()
        self.rows: list[tuple[_Factor, _Factor]] = [(_ONE, _ZERO)]
        self.steps: list[Step] = []
        for operation in self._prepared(circuit):
            if track_weight and _changes_weight(operation):
                self._add_with_weight_check(operation)
            else:
                self.steps += self._steps_of(operation)

    def _prepared(self, circuit: Circuit) -> list[Operation]:
        for operation in circuit._operations:
            for qubit in operation.qubits:
                self.frame.of(qubit)
        return preparation(circuit.initial_state) + circuit._operations

    def _add_with_weight_check(self, operation: Operation) -> None:
        earlier = self.frame.probes(operation.qubits)
        steps = self._steps_of(operation) or [Step()]
        steps[0].after, steps[-1].before = earlier, self.frame.probes(operation.qubits)
        self.steps += steps

    def _steps_of(self, operation: Operation) -> list[Step]:
        if operation.name in CHANNELS:
            return [self._channel(operation)]
        steps = []
        for letters, angle in rotations_of(operation):
            if not isinstance(angle, Angle):
                turns = round(angle / (math.pi / 2))
                if abs(angle) < 1e3 and abs(angle - turns * math.pi / 2) <= _CLIFFORD_TOLERANCE:
                    self.frame.absorb(letters, operation.qubits, turns & 3)
                    continue
            steps.append(self._rotation(self.frame.image(letters, operation.qubits), angle))
        return steps

    def _rotation(self, axis: Packed, angle: AngleLike) -> Step:
        if isinstance(angle, Angle):
            angles = self.arguments.angles
            index = angles.setdefault(self.arguments.table.add(angle), len(angles))
            branches = (1.0, _COSINE, index), (sign_of(axis), _SINE, index)
        else:
            branches = (math.cos(angle), _NUMBER, 0), (sign_of(axis) * math.sin(angle), _NUMBER, 0)
        self.rows += [(_ONE, _ZERO), branches]
        return Step((axis,), axis, len(self.rows) - 2, isinstance(angle, Angle))

    def _channel(self, operation: Operation) -> Step:
        damping = operation.name == "amplitude_damp"
        step = Step(self.frame.probes(operation.qubits), row=len(self.rows))
        if damping:
            step.flip = step.probes[1]
        # A letter that anticommutes with X alone is Z, so patterns count through I, Z, X, Y.
        for letters in itertools.product("IZXY", repeat=len(operation.qubits)):
            keep, to_identity = channel_factors(operation, "".join(reversed(letters)))
            self.rows.append((self._gain(keep, 1.0), self._gain(to_identity, sign_of(step.flip))))
        return step

    def _gain(self, value: AngleLike, sign: float) -> _Factor:
        if not isinstance(value, Angle):
            return sign * value, _NUMBER, 0
        gains = self.arguments.gains
        return sign, _GAIN, gains.setdefault(self.arguments.table.add(value), len(gains))


def _changes_weight(operation: Operation) -> bool:
    if operation.name in CHANNELS:
        return operation.name == "amplitude_damp"
    return len(operation.qubits) > 1 and operation.name != "swap"


def lower(circuit: Circuit, words: Sequence[Word] = (), track_weight: bool = False) -> Lowered:
    lowering = _Lowering(circuit, track_weight)
    packed = [lowering.frame.image([letter for _, letter in word], [qubit for qubit, _ in word]) for word in words]
    rows = np.array(lowering.rows)
    num_angles = len(lowering.arguments.angles)
    first_of_kind = np.array([0, 1, 1 + num_angles, 1 + 2 * num_angles])
    return Lowered(
        steps=lowering.steps[::-1],
        words=packed,
        weights=[len(word) for word in words],
        row_scales=np.ascontiguousarray(rows[..., 0]),
        row_primitives=first_of_kind[rows[..., 1].astype(np.int64)] + rows[..., 2].astype(np.int64),
        arguments=lowering.arguments,
        num_qubits=len(lowering.frame.images),
    )
