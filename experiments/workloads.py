"""The benchmark workloads as plain data, so that every library is given the same problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A rotation is (letters, qubits) and has its own parameter; "cz" and "cx" have none.
Gate = tuple[str, tuple[int, ...]]
Term = tuple[float, str, tuple[int, ...]]

# Value and gradient norm at `Workload.angles()`.
EXPECTED = {
    "paper": (-0.995420915336, 3.945489894557),
    "paper-cut": (-1.038843112826, 3.832088761561),
    "deep": (0.174610466445, 2.878181901437),
    "cnot": (0.937484616296, 2.05706989099),
    "cnot-cut": (-0.31087846914, 1.198684575586),
    "lattice": (1.428252805061, 7.92093091636),
    "lattice-cut": (1.493914071976, 7.896341563858),
    "staircase": (-0.186888091084, 7.325971157236),
}


@dataclass
class Workload:
    num_qubits: int
    gates: list[Gate]
    terms: list[Term]
    cutoffs: dict[str, Any] = field(default_factory=dict)

    def angles(self, batch: int = 1) -> np.ndarray:
        count = sum(name.isupper() for name, _ in self.gates)
        return np.random.default_rng(0).uniform(0, 2 * np.pi, (batch, count))

    def relabelled(self, seed: int) -> Workload:
        labels = np.random.default_rng(seed).permutation(self.num_qubits).tolist()
        gates = [(name, tuple(labels[q] for q in qubits)) for name, qubits in self.gates]
        terms = [(value, letters, tuple(labels[q] for q in qubits)) for value, letters, qubits in self.terms]
        return Workload(self.num_qubits, gates, terms, self.cutoffs)

    def for_torchprop(self) -> tuple[Any, Any]:
        import torchprop as tp

        circuit = tp.Circuit(self.num_qubits)
        for index, (name, qubits) in enumerate(self.gates):
            if name.isupper():
                circuit.pauli_rotation(name, circuit.parameter(f"theta_{index}"), qubits)
            else:
                getattr(circuit, name)(*qubits)
        words = [(value, " ".join(map("{}{}".format, letters, qubits))) for value, letters, qubits in self.terms]
        return circuit, tp.PauliSum(words)


def _each(letter: str, n: int) -> list[Gate]:
    return [(letter, (qubit,)) for qubit in range(n)]


def _bonds(name: str, n: int, first: int) -> list[Gate]:
    return [(name, (qubit, qubit + 1)) for qubit in range(first, n - 1, 2)]


def _chain(n: int, layer: list[Gate], depth: int, cutoffs: dict[str, int]) -> Workload:
    terms: list[Term] = [(value, "XX", (q, q + gap)) for gap, value in ((1, -1.0), (2, 0.2)) for q in range(n - gap)]
    return Workload(n, layer * depth + _each("Y", n), terms + [(-0.4, "Z", (q,)) for q in range(n)], cutoffs)


def paper(n: int = 32, depth: int = 3, **cutoffs: int) -> Workload:
    return _chain(n, _each("Y", n) + _each("X", n) + _bonds("cz", n, 1) + _bonds("cz", n, 0), depth, cutoffs)


def cnot(n: int = 32, depth: int = 3, **cutoffs: int) -> Workload:
    return _chain(n, _each("Y", n) + _bonds("cx", n, 0) + _each("X", n) + _bonds("cx", n, 1), depth, cutoffs)


def staircase(n: int = 32) -> Workload:
    layer: list[Gate] = []
    for q in range(n - 1):
        layer += [("Y", (q,)), ("Y", (q + 1,)), *((word, (q, q + 1)) for word in ("YZ", "ZY", "YX", "XY"))]
    return _chain(n, layer, 2, {})


def lattice(side: int = 6, **cutoffs: int) -> Workload:
    n = side * side
    edges = [(q, q + 1) for q in range(n) if (q + 1) % side] + [(q, q + side) for q in range(n - side)]
    layer = _each("Y", n) + [("ZZ", edge) for edge in edges] + _each("X", n)
    terms: list[Term] = [(-1.0, "ZZ", edge) for edge in edges]
    return Workload(n, layer * 2, terms + [(-1.0, "X", (q,)) for q in range(n)], cutoffs)


def named(name: str) -> Workload:
    """One of EXPECTED, `paper-QUBITSxDEPTH` for the paper's ansatz at another size, or `dense-QUBITS`."""
    if name.startswith("dense-"):
        return dense(int(name.removeprefix("dense-")))
    if name not in EXPECTED:
        return paper(*map(int, name.removeprefix("paper-").split("x")))
    return {
        "paper": paper(),
        "paper-cut": paper(max_weight=8, max_frequency=20),
        "deep": paper(depth=6),
        "cnot": cnot(),
        "cnot-cut": cnot(depth=5, max_weight=6),
        "lattice": lattice(),
        "lattice-cut": lattice(max_weight=5),
        "staircase": staircase(),
    }[name]


def dense(n: int, layers: int = 4) -> Workload:
    """PennyLane's AngleEmbedding and StronglyEntanglingLayers, with the sum of Z."""
    gates = _each("X", n)
    for layer in range(layers):
        gates += [(letter, (q,)) for q in range(n) for letter in "ZYZ"]
        gates += [("cx", (q, (q + layer % (n - 1) + 1) % n)) for q in range(n)]
    return Workload(n, gates, [(1.0, "Z", (q,)) for q in range(n)])


def quench(side: int = 11, field: float = 3.044382, steps: int = 15, time: float = 0.6) -> tuple[Workload, list[float]]:
    """Trotter steps of the Ising model from all zeros, with Z in the middle; and their angles."""
    n = side * side
    layer = [gate for gate in lattice(side).gates if gate[0] == "ZZ"][: 2 * n - 2 * side] + _each("X", n)
    angles = [-2 * time / steps * (field if name == "X" else 1) for name, _ in layer]
    return Workload(n, layer * steps, [(1.0, "Z", (n // 2,))]), angles * steps
