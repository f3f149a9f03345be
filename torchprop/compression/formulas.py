"""Product formulas for the evolution under a Hamiltonian."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from torchprop.ansatz import _commuting_parts
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.pauli.sums import PauliSum
from torchprop.pauli.words import Word

_SUZUKI, _YOSHIDA = 1 / (4 - 4 ** (1 / 3)), 1 / (2 - 2 ** (1 / 3))
SHORT_FOURTH_ORDER = _YOSHIDA, 1 - 2 * _YOSHIDA, _YOSHIDA
SECOND_ORDER, FOURTH_ORDER = (1.0,), (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)


class Formulas:
    def __init__(self, hamiltonian: PauliSum, time: float, num_qubits: int) -> None:
        self._time, self._num_qubits = time, num_qubits
        # Words on the same qubits come together, so that they can share their two-qubit gates.
        terms = sorted(hamiltonian._terms.items(), key=lambda term: (-len(term[0]), [qubit for qubit, _ in term[0]]))
        wide, narrow = ([term for term in terms if (len(term[0]) > 1) == is_wide] for is_wide in (True, False))
        parts = [part for some in (narrow, wide) for part in _commuting_parts(PauliSum._from_words(some))]
        # The innermost part acts once in a step, and the others twice, so it is the one with the most gates.
        self._parts = sorted(parts, key=lambda part: sum(len(word) - 1 for word, _ in part))

    def rotations(self, steps: int, shares: tuple[float, ...] = SECOND_ORDER) -> Iterator[tuple[int, Word, float]]:
        """Each with the number of its sweep, whose words commute. A step is a second-order one for each share."""
        sweep = [*range(len(self._parts)), *reversed(range(len(self._parts)))]
        halves = ((part, share * self._time / steps) for share in shares * steps for part in sweep)
        for count, (part, run) in enumerate(
            itertools.groupby(halves, lambda half: half[0])
        ):  # halves that meet are one
            turn = sum(duration for _, duration in run)
            yield from ((count, word, turn * coefficient) for word, coefficient in self._parts[part])

    def circuit(
        self, steps: int, shares: tuple[float, ...] = SECOND_ORDER, free: bool = False
    ) -> tuple[Circuit, np.ndarray]:
        """With `free`, every angle is a parameter."""
        circuit, theta = Circuit(self._num_qubits), list[float]()
        for _, word, angle in self.rotations(steps, shares):
            qubits, letters = zip(*word, strict=True)
            own = circuit.parameter(f"theta[{len(theta)}]") if free else angle
            circuit._operations.append(Operation("pauli_rotation", qubits, (own,), ("".join(letters),)))
            theta += [angle] * free
        return circuit, np.array(theta)
