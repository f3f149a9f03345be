"""Pauli paths through a skeleton, and how much the calibration's noise would damp each.

A word's value is a sum over paths, and twirled noise multiplies each path by exp(-exponent). Paths are drawn with the
squares of their amplitudes as chances. That tells how the exponents are spread, and nothing of the signs in the sum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchprop.hardware.device.native import Native
from torchprop.hardware.mitigation.skeleton import Skeleton, entangler_of, transfer_matrices

# Each word gets so many paths, or fewer if all words together would get more than the last number.
_MOST_PATHS = 512
_FEWEST_PATHS = 8
_PATHS_IN_ALL = 50_000
# A two-qubit gate counts with at least this error, so that paths can be compared where a calibration states none.
_LEAST_ERROR = 1e-4

# It takes a slot, some rows and their letters after the slot. It returns their letters before it, and signs.
Turn = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | int]]


class Rates(NamedTuple):
    """What each slot, with the wait before it, and each gate adds to the exponent of a path that passes through it."""

    of_slots: np.ndarray
    of_gates: np.ndarray

    @staticmethod
    def none_in(skeleton: Skeleton) -> Rates:
        return Rates(np.zeros(len(skeleton.slots)), np.zeros(len(skeleton.gates)))

    @staticmethod
    def of(skeleton: Skeleton, scheduled: Native) -> Rates:
        """All noise is taken for depolarising. The gates of the last slots are calibrated with the readout."""
        hardware = scheduled.hardware
        slots, gates = Rates.none_in(skeleton)
        ahead = [np.flatnonzero(skeleton.qubits == qubit).tolist()[::-1] for qubit in range(skeleton.num_qubits)]
        for name, qubits, angles, _ in scheduled.operations:
            sites = tuple(scheduled.layout[qubit] for qubit in qubits)
            slot = ahead[qubits[0]][-1]
            if len(qubits) == 2:
                gates[slot // 2] = 4 / 3 * max(hardware._gates[name][sites].error or 0.0, _LEAST_ERROR)
                for qubit in qubits:
                    ahead[qubit].pop()
            elif name != "delay" and slot < 2 * len(gates):
                slots[slot] += 2 * (hardware._gates[name][sites].error or 0.0)
            elif name == "delay" and skeleton.previous[slot] >= 0:
                t1, t2, _ = np.array(hardware._qubits[sites[0]])
                slots[slot] += np.float64(angles[0]) * hardware._timing["dt"] * (1 / t1 + 2 / t2) / 3
        return Rates(slots, gates)


class Paths(NamedTuple):
    letters: np.ndarray  # They meet the initial state, and have the shape [paths, qubits].
    signs: np.ndarray
    exponents: np.ndarray

    def are_diagonal(self) -> np.ndarray:
        """Only those add to a value."""
        return ~(self.letters & 1).any(1)


def followed_back(skeleton: Skeleton, rates: Rates, letters: np.ndarray, turn: Turn) -> Paths:
    """One path for each row of letters."""
    by_qubit = letters.T.copy()
    signs = np.ones(len(letters), np.int8)
    exponents = np.zeros(len(letters))

    def through_slot(slot: int) -> None:
        own = by_qubit[skeleton.qubits[slot]]
        rows = np.flatnonzero(own)
        own[rows], factors = turn(slot, rows, own[rows])
        signs[rows] *= factors
        exponents[rows] += rates.of_slots[slot]

    for slot in range(2 * len(skeleton.gates), len(skeleton.slots)):
        through_slot(slot)
    for number, gate in reversed(list(enumerate(skeleton.gates))):
        first, second = (by_qubit[qubit] for qubit in gate.qubits)
        rows = np.flatnonzero(first | second)
        pairs = 4 * first[rows] + second[rows]
        entangler = entangler_of(gate)
        first[rows], second[rows] = np.divmod(entangler.images[pairs], 4)
        signs[rows] *= entangler.signs[pairs]
        exponents[rows] += rates.of_gates[number]
        through_slot(2 * number)
        through_slot(2 * number + 1)
    return Paths(by_qubit.T, signs, exponents)


def drawn_paths(skeleton: Skeleton, rates: Rates, letters: np.ndarray) -> Paths:
    """Equally many for each word, one word after another."""
    rng = np.random.default_rng(0)  # The shots that are told beforehand depend on these paths.
    count = min(max(_PATHS_IN_ALL // len(letters), _FEWEST_PATHS), _MOST_PATHS)
    chances = np.square(transfer_matrices(skeleton.slots)).cumsum(-1)

    def turn(slot: int, rows: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, int]:
        drawn = rng.random(len(rows))
        return 1 + np.count_nonzero(drawn > chances[slot].T[1:3, after], axis=0), 1

    return followed_back(skeleton, rates, np.repeat(letters, count, 0), turn)


class Decays(NamedTuple):
    """Of the words.

    Attributes:
        exponents: Of shape [words, paths].
        amplitudes: The root of the sum of the squares of the paths that add to the value.
    """

    exponents: np.ndarray
    amplitudes: np.ndarray

    @staticmethod
    def of(skeleton: Skeleton, rates: Rates, letters: np.ndarray) -> Decays:
        paths = drawn_paths(skeleton, rates, letters)
        shape = len(letters), -1
        return Decays(paths.exponents.reshape(shape), np.sqrt(paths.are_diagonal().reshape(shape).mean(1)))
