"""The circuits that growth may start from. They are raced, since the lowest one need not lead furthest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.lattices import Edge
from torchprop.pauli.sums import PauliSum
from torchprop.training.pair_state import pair_state
from torchprop.training.pauli_state import energy_of, nearest_labels
from torchprop.training.product_state import best_product_state

Start = tuple[Circuit, np.ndarray]

_WITHIN = 0.6  # of the lowest start's energy, which another must reach to be tried


def starts_for(
    hamiltonian: PauliSum, num_qubits: int, edges: Sequence[Edge] | None, max_gates: float, seed: int
) -> tuple[list[Start], Start]:
    """The best product state, the best ones along the axes (which keep symmetries), and the best pairs.

    Also the best product state again, with free angles, whether or not it is among those.
    """
    hamiltonian = PauliSum._from_words(term for term in hamiltonian._terms.items() if term[0] and term[1])
    terms = list(hamiltonian._terms.items())
    real = all(sum(letter == "Y" for _, letter in word) % 2 == 0 for word, _ in terms)
    tries = int(np.clip(4e6 // max(sum(len(word) ** 2 for word, _ in terms), 1), 2, 128))
    lowest, vectors = best_product_state(hamiltonian, num_qubits, real=real, tries=tries, seed=seed)

    uniform = min(([label] * num_qubits for label in "0+1-rl"), key=lambda labels: energy_of(terms, labels))
    found = {energy_of(terms, labels): labels for labels in (nearest_labels(terms, vectors.numpy()), uniform)}
    options = [(energy, Circuit(num_qubits, initial_state=labels), np.zeros(0)) for energy, labels in found.items()]
    product = _product(vectors.numpy(), real)
    if lowest < min(found) - 1e-6 * abs(lowest):
        options.append((lowest, *product))
    energy, gates = pair_state(hamiltonian, num_qubits, None if edges is None else set(map(frozenset, edges)))
    if gates and sum(len(gate.qubits) > 1 for gate in gates) <= max_gates:
        options.append((energy, Circuit(num_qubits)._with_operations(gates), np.zeros(0)))
    best = min(energy for energy, _, _ in options)
    options.sort(key=lambda option: option[0])
    return [(circuit, theta) for energy, circuit, theta in options if energy <= max(best, _WITHIN * best)], product


def _product(vectors: np.ndarray, real: bool) -> Start:
    circuit, theta = Circuit(len(vectors)), []
    for qubit, (x, y, z) in enumerate(vectors):
        circuit.ry(circuit.parameter(f"polar[{qubit}]"), qubit)
        theta.append(np.arctan2(x if real else np.hypot(x, y), z))
        if not real:
            circuit.rz(circuit.parameter(f"azimuth[{qubit}]"), qubit)
            theta.append(np.arctan2(y, x))
    return circuit, np.array(theta)
