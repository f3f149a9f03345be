"""An observable as arrays, since that of a large molecule has a million words."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from torchprop._extras import require
from torchprop.pauli.sums import PauliSum

LETTERS = "IXZY"  # a letter's number is its X bit plus twice its Z bit


class Words(NamedTuple):
    letters: np.ndarray  # [words, qubits] of uint8; none is the identity
    coefficients: np.ndarray
    constant: float

    @staticmethod
    def of_sum(observable: PauliSum, num_qubits: int) -> Words:
        terms = {word: value for word, value in observable._terms.items() if word and value}
        letters = np.zeros((len(terms), num_qubits), np.uint8)
        for row, word in zip(letters, terms, strict=True):
            row[[qubit for qubit, _ in word]] = [LETTERS.index(letter) for _, letter in word]
        return Words(letters, np.array(list(terms.values()), float), observable._terms.get((), 0.0))

    @staticmethod
    def of_packed(rows: np.ndarray, values: np.ndarray, constant: float, num_qubits: int) -> Words:
        """From canonical words; see `numeric.steps`. Every two Ys reverse the sign."""
        x, z = (
            np.unpackbits(np.ascontiguousarray(half).view(np.uint8), 1, num_qubits, "little")
            for half in np.split(rows, 2, 1)
        )
        return Words(x + 2 * z, values * (1 - ((x & z).sum(1, int) & 2)), constant)

    def to_sum(self) -> PauliSum:
        """Without the constant."""
        words = (tuple((q, LETTERS[row[q]]) for q in np.flatnonzero(row).tolist()) for row in self.letters)
        return PauliSum._from_words(zip(words, self.coefficients.tolist(), strict=True))

    def to_qiskit(self, layout: list[int], size: int) -> Any:
        """With qubit q at `layout[q]` of so many. The constant comes last."""
        information = require("qiskit.quantum_info", "qiskit")
        has_constant = bool(self.constant or not len(self.letters))
        x, z = np.zeros((2, len(self.letters) + has_constant, size), bool)
        for letters, place in zip(self.letters.T, layout, strict=False):
            x[: len(letters), place], z[: len(letters), place] = letters & 1, letters >> 1
        coefficients = np.r_[self.coefficients, [self.constant] * has_constant]
        return information.SparsePauliOp(information.PauliList.from_symplectic(z, x), coefficients, copy=False)


class Electrons(NamedTuple):
    spins: Sequence[int] | np.ndarray  # of each qubit, with 0 for up
    counts: Sequence[int]  # of each spin

    def leak(self, num_qubits: int) -> Words:
        """The squared distance from those numbers, which is at least the weight outside them."""
        terms = []
        for spin, count in enumerate(self.counts):
            qubits = [qubit for qubit, own in enumerate(self.spins) if own == spin]
            excess = len(qubits) / 2 - count  # the distance is this, minus half of each Z
            terms += [(excess**2 + len(qubits) / 4, ""), *((-excess, f"Z{qubit}") for qubit in qubits)]
            terms += [(0.5, f"Z{a} Z{b}") for a, b in combinations(qubits, 2)]
        return Words.of_sum(PauliSum(terms), num_qubits)
