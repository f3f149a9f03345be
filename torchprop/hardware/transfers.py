"""A noisy circuit as blocks on pairs of qubits: real matrices that act on the values of all Pauli words.

An index is a letter of `words.LETTERS`. On a pair, the lower qubit's letter is the higher digit.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchprop.circuit.gates import GATES, Operation, rotations_of
from torchprop.circuit.noise import CHANNELS, channel_factors
from torchprop.hardware.native import is_trained
from torchprop.hardware.words import LETTERS
from torchprop.pauli.matrices import PAULIS

_FROM_ZERO = np.outer([1.0, 0, 1, 0], [1.0, 0, 0, 0])  # its first column holds the letters' values in the state 0


def _words(count: int) -> list[str]:
    return ["".join(letters) for letters in itertools.product(LETTERS, repeat=count)]


@functools.cache
def _generator(axis: str) -> np.ndarray:
    """G, for a rotation that is 1 + sin(angle) G + (1 - cos(angle)) G²."""
    turn, *words = (
        functools.reduce(np.kron, [PAULIS["IXYZ".index(letter)] for letter in word])
        for word in (axis, *_words(len(axis)))
    )
    return np.einsum("aij,bji->ab", words, [turn @ word - word @ turn for word in words]).imag / (2 * len(turn))


@functools.lru_cache(1 << 14)
def _fixed(name: str, is_reversed: bool, width: int, angles: tuple[float, ...], words: tuple[str, ...]) -> np.ndarray:
    operation, matrix = Operation(name, tuple(range(width)), angles, words), np.eye(4**width)
    if name in CHANNELS:
        kept, from_identity = np.array([channel_factors(operation, word) for word in _words(width)]).T
        matrix = np.diag(kept)
        matrix[:, 0] += from_identity
    for axis, angle in () if name in CHANNELS else rotations_of(operation):
        generator = _generator(axis)
        matrix = matrix + (np.sin(angle) * generator + (1 - np.cos(angle)) * generator @ generator) @ matrix  # type: ignore[arg-type]
    return matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16) if is_reversed else matrix


def _padded(rows: Sequence[Sequence[object]], filler: object) -> np.ndarray:
    width = max(map(len, rows), default=0)
    return np.array([[*row, *[filler] * (max(width, 1) - len(row))] for row in rows])


def _pairs_of(singles: Tensor) -> Tensor:
    """[count, 2, 4, 4] to [count, 16, 16]."""
    return torch.einsum("gab,gcd->gacbd", singles[:, 0], singles[:, 1]).reshape(-1, 16, 16)


class Transfers:
    """A *run* is what acts on one qubit between two of its two-qubit gates. A block is all that a pair does in a row.

    The first run of a qubit starts from the state 0, so its input is the letter I alone.
    """

    def __init__(self, operations: Sequence[Operation], num_qubits: int) -> None:
        fixed, turns = [[_FROM_ZERO] for _ in range(num_qubits)], [list[tuple[str, int]]() for _ in range(num_qubits)]
        run, self.owners, count = list(range(num_qubits)), list(range(num_qubits)), 0
        gates, before, blocks, latest = list[np.ndarray](), list[list[int]](), list[list[int]](), dict[int, int]()
        self.pairs, self.gate_pairs = list[tuple[int, int]](), list[tuple[int, int]]()
        for op in operations:
            own, (a, b) = run[op.qubits[0]], (min(op.qubits), max(op.qubits))
            if is_trained(op) and op.angles:
                for rotation in GATES[op.name].rotations:
                    turns[own].append((rotation.letters, count + (rotation.angle or 0)))
                    fixed[own].append(np.eye(4))
                count += len(op.angles)
                continue
            matrix = _fixed(op.name, op.qubits[0] != a, len(op.qubits), op.angles, op.words)
            if a == b:
                fixed[own][-1] = matrix @ fixed[own][-1]
            elif op.name in CHANNELS:  # it follows its gate
                gates[-1] = matrix @ gates[-1]
            else:
                if latest.get(a, -1) != latest.get(b, -2):
                    latest[a] = latest[b] = len(blocks)
                    blocks.append([])
                    self.pairs.append((a, b))
                blocks[latest[a]].append(len(gates))
                gates.append(matrix)
                self.gate_pairs.append((a, b))
                before.append([run[a], run[b]])
                run[a], run[b] = len(fixed), len(fixed) + 1
                fixed, turns = fixed + [[np.eye(4)], [np.eye(4)]], turns + [[], []]
                self.owners += [a, b]
        # An index of -1 is the identity, which `matrices` appends.
        after = [[run[q] if latest[q] == k else -1 for q in pair] for k, pair in enumerate(self.pairs)]
        self._indices = [np.array(rows, int).reshape(-1, 2) for rows in (before, after)] + [_padded(blocks, -1)]
        self._fixed, self._gates = torch.from_numpy(_padded(fixed, np.eye(4))), torch.from_numpy(np.array(gates))
        generators = _padded([[_generator(axis) for axis, _ in own] for own in turns], np.zeros((4, 4)))
        self._generators = torch.from_numpy(generators)
        self._places = _padded([[place for _, place in own] for own in turns], -1)

    def matrices(self, angles: Tensor, by_run: Tensor, by_gate: Tensor) -> tuple[Tensor, Tensor]:
        """Of the runs, and of the blocks. The last two arguments depolarise after each run and each gate."""

        def depolarised(matrices: Tensor, strengths: Tensor) -> Tensor:
            matrices = torch.cat([matrices[:, :1], matrices[:, 1:] * (1 - strengths[:, None, None])], 1)
            return torch.cat([matrices, torch.eye(matrices.shape[1], dtype=angles.dtype, device=angles.device)[None]])

        own, runs = torch.cat([angles, angles.new_zeros(1)])[self._places][..., None, None], self._fixed[:, 0]
        changes = own.sin() * self._generators + (1 - own.cos()) * (self._generators @ self._generators)
        for k in range(1, self._fixed.shape[1]):
            runs = self._fixed[:, k] @ (runs + changes[:, k - 1] @ runs)
        runs, (before, after, members) = depolarised(runs, by_run), self._indices
        if not self.pairs:
            return runs, runs[:0]
        gates, blocks = depolarised(self._gates @ _pairs_of(runs[before]), by_gate), _pairs_of(runs[after])
        for column in members.T[::-1]:
            blocks = blocks @ gates[column.copy()]
        return runs, blocks
