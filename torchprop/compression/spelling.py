"""Any two-qubit gates as rotations about XX, YY and ZZ between one-qubit gates, which takes three CX each."""

from __future__ import annotations

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.compression.bonds import PRODUCTS
from torchprop.pauli.matrices import PAULIS

# In this basis a product of one-qubit gates is real, and XX, YY and ZZ are diagonal.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)
_SIGNS = np.einsum("ji,kjl,li->ki", _MAGIC.conj(), PRODUCTS[[5, 10, 15]], _MAGIC).real
_MIXTURES = 0.7390851, -1.8392868, 0.2078796  # of two matrices, at one of which their eigenvalues are sure to differ


def _factors(product: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4))
    return np.sqrt(2) * np.array([left[:, 0], right[0]]).reshape(2, 2, 2)


def cartan(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two gates before, the three angles, each within a quarter turn of 0, and the two gates after."""
    own = _MAGIC.conj().T @ matrix @ _MAGIC / complex(np.linalg.det(matrix)) ** 0.25
    square = own.T @ own  # its real and imaginary parts commute
    bases = (np.linalg.eigh(square.real + mixture * square.imag)[1] for mixture in _MIXTURES)
    basis = min(bases, key=lambda basis: np.abs(np.triu(basis.T @ square @ basis, 1)).max())
    basis[:, 0] *= np.linalg.det(basis)
    phases = np.angle(np.diag(basis.T @ square @ basis)) / 2
    phases[0] -= phases.sum()
    angles = (-_SIGNS @ phases / 2 + np.pi / 2) % np.pi - np.pi / 2  # a half turn is a product of one-qubit gates
    after = own @ basis * np.exp(0.5j * angles @ _SIGNS)
    return _factors(_MAGIC @ basis.T @ _MAGIC.conj().T), angles, _factors(_MAGIC @ after @ _MAGIC.conj().T)


def _euler(matrix: np.ndarray) -> list[float]:
    """The angles of RZ, RY and RZ, as they act."""
    (a, _), (b, _) = matrix / np.sqrt(complex(np.linalg.det(matrix)))
    return [-np.angle(a) - np.angle(b), 2 * np.arctan2(abs(b), abs(a)), np.angle(b) - np.angle(a)]


def spelled(pairs: np.ndarray, matrices: np.ndarray, last: np.ndarray) -> tuple[Circuit, np.ndarray]:
    """With every angle free. `last` is a further gate on each qubit."""
    circuit, theta, waiting = Circuit(len(last)), list[float](), np.array([PAULIS[0]] * len(last))

    def turn(words: tuple[str, ...], angles: list[float], *qubits: int) -> None:
        for word, angle in zip(words, angles, strict=True):
            free = circuit.parameter(f"theta[{len(theta)}]")
            circuit._operations.append(Operation("pauli_rotation", qubits, (free,), (word,)))
            theta.append(angle)

    for pair, matrix in zip(pairs.tolist(), matrices, strict=True):
        before, angles, after = cartan(matrix)
        for qubit, gate in zip(pair, before @ waiting[pair], strict=True):
            turn(("Z", "Y", "Z"), _euler(gate), qubit)
        turn(("XX", "YY", "ZZ"), angles.tolist(), *pair)
        waiting[pair] = after
    for qubit, gate in enumerate(last @ waiting):
        turn(("Z", "Y", "Z"), _euler(gate), qubit)
    return circuit, np.array(theta)
