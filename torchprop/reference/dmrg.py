"""DMRG with quimb, for any Pauli sum that is narrow along some order of its qubits."""

from __future__ import annotations

import io
import os
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import networkx
import numpy as np

from torchprop.pauli.sums import PauliSum
from torchprop.pauli.words import Word
from torchprop.training.product_state import best_product_state

# Y is i times this real matrix, which keeps a real Hamiltonian in real numbers.
_MATRICES = {"I": np.eye(2), "X": np.eye(2)[::-1], "Y": np.array([[0.0, -1], [1, 0]]), "Z": np.diag([1.0, -1])}


def _channels(hamiltonian: PauliSum) -> list[dict[Word, int]]:
    """For each bond, the left parts of the words that cross it, numbered from 2."""
    channels: list[dict[Word, int]] = [{} for _ in range(hamiltonian.num_qubits)]
    for word in hamiltonian._terms:
        for length in range(1, len(word)):
            for bond in range(word[length - 1][0], word[length][0]):
                channels[bond].setdefault(word[:length], 2 + len(channels[bond]))
    return channels


def width(hamiltonian: PauliSum) -> int:
    """The most unfinished words on one bond."""
    return max(map(len, _channels(hamiltonian)))


def along_a_line(hamiltonian: PauliSum) -> PauliSum:
    """The Hamiltonian with its qubits renumbered, if that makes it narrower."""
    graph = networkx.empty_graph(hamiltonian.num_qubits)
    graph.add_edges_from(pair for word in hamiltonian._terms for pair in combinations([q for q, _ in word], 2))
    site = {qubit: index for index, qubit in enumerate(networkx.utils.reverse_cuthill_mckee_ordering(graph))}
    moved = ((tuple(sorted((site[q], letter) for q, letter in word)), c) for word, c in hamiltonian._terms.items())
    return min(hamiltonian, PauliSum._from_words(moved), key=width)


def _operator_arrays(hamiltonian: PauliSum) -> list[np.ndarray]:
    """A matrix product operator. Channel 0 has met no letter yet, and channel 1 a whole word."""
    channels, size = _channels(hamiltonian), hamiltonian.num_qubits
    arrays = [np.zeros((2 + len(channels[site - 1]), 2 + len(channels[site]), 2, 2), complex) for site in range(size)]
    for array in arrays:
        array[0, 0] = array[1, 1] = _MATRICES["I"]
    for word, coefficient in hamiltonian._terms.items():
        letters, left, length = dict(word or [(0, "I")]), 0, 0
        for site in range(min(letters), max(letters)):
            length += site in letters
            right = channels[site][word[:length]]
            arrays[site][left, right], left = _MATRICES[letters.get(site, "I")], right
        phase = (1, 1j, -1, -1j)[list(letters.values()).count("Y") % 4]
        arrays[max(letters)][left, 1] += coefficient * phase * _MATRICES[letters[max(letters)]]
    if not any(array.imag.any() for array in arrays):
        arrays = [array.real.copy() for array in arrays]
    return [arrays[0][0], *arrays[1:-1], arrays[-1][:, 1]]


def dmrg_energy(hamiltonian: PauliSum, bond_dimension: int) -> tuple[float, float, int]:
    """The energy, how much it still changed at the end, and the bond dimension that it needed."""
    # The solver's tolerances are absolute, so it sees no constant, and couplings of about 1 in any units.
    constant = hamiltonian._terms.get((), 0.0)
    sizes = np.array([abs(value) for word, value in hamiltonian._terms.items() if word])
    unit = float(sizes.max() * np.square(sizes / sizes.max()).sum() / (sizes / sizes.max()).sum())
    hamiltonian = PauliSum._from_words((word, value / unit) for word, value in hamiltonian._terms.items() if word)
    arrays = _operator_arrays(hamiltonian)
    real = np.isrealobj(arrays[0])
    x, y, z = best_product_state(hamiltonian, real=real)[1].numpy().T
    half, turn = np.arccos(z.clip(-1, 1)) / 2, np.exp(1j * np.arctan2(y, x))
    message = io.BytesIO()
    np.savez(message, np.column_stack([np.cos(half), np.sin(half) * (turn.real if real else turn)]), *arrays)
    # One thread: the matrices are too small to share out.
    settings = dict.fromkeys(("NUMBA_DISABLE_JIT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, "-P", str(Path(__file__).with_name("dmrg_worker.py")), str(bond_dimension)]
    worker = subprocess.run(command, input=message.getvalue(), capture_output=True, env=os.environ | settings)
    if worker.returncode:
        cause = worker.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"DMRG failed with exit code {worker.returncode}: {cause}")
    energy, change, dimension = worker.stdout.split()[-3:]
    return constant + unit * float(energy), unit * float(change), int(dimension)
