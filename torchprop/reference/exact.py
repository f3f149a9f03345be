"""Exact diagonalisation."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from torchprop.pauli.sums import PauliSum


def lowest_eigenvalue(hamiltonian: PauliSum) -> float:
    states = np.arange(1 << hamiltonian.num_qubits, dtype=np.uint32)
    columns: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(states)))  # by the bits that are flipped
    for word, coefficient in hamiltonian._terms.items():
        x, z = (sum(1 << qubit for qubit, letter in word if letter != other) for other in "ZX")
        if coefficient:
            phase = (1, 1j, -1, -1j)[(x & z).bit_count() % 4]
            columns[x] = columns[x] + coefficient * phase * (1.0 - 2.0 * (np.bitwise_count(states & z) & 1))
    if set(columns) <= {0}:
        return float(columns[0].min())
    rows = np.concatenate([states ^ x for x in columns])
    matrix = sparse.csr_array((np.concatenate(list(columns.values())), (rows, np.tile(states, len(columns)))))
    if len(states) <= 256:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.random.default_rng(0).normal(size=len(states))
    return float(eigsh(matrix, k=1, which="SA", v0=start, tol=1e-12, return_eigenvectors=False)[0])
