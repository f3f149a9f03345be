"""What a move and an energy must know of a start."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.growth.gates import Axis, Gates, size_of
from torchprop.growth.options import GROUND, Tuning
from torchprop.growth.stage import Stage
from torchprop.pauli.words import Packed

Pullback = Callable[[np.ndarray], np.ndarray]


class Start(ABC):
    circuit: Circuit
    is_first: bool = False  # whether it acts before the grown gates
    num_qubits: int
    two_qubit_gates: int
    constant: float  # which energies leave out; it is the same for all starts of a Hamiltonian
    above_zero = 0.0  # how far that lies above the Hamiltonian's own constant
    scale: float  # about the energy that flipping a qubit costs

    @abstractmethod
    def no_gates(self) -> Gates:
        """The start alone, at its parameters."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """What a checkpoint holds to make this again."""

    @abstractmethod
    def fields_of(self, stage: Stage) -> dict[str, Any]:
        """What a result says of its Hamiltonian and its orbitals."""

    @staticmethod
    def _fields_in(hamiltonian: Any, orbitals: np.ndarray, qubits: Sequence[int], leakage: float) -> dict[str, Any]:
        modes = [divmod(mode, len(orbitals))[::-1] for mode in np.argsort(qubits).tolist()]
        return {"_problem": hamiltonian, "orbitals": orbitals, "modes": modes, "leakage": leakage}

    def unit(self, energy: float) -> float:
        """Against which a gain is small. A mean field can lie far above the ground energy, and so be no measure."""
        return max(min(abs(energy), abs(energy + self.above_zero)), GROUND * self.scale)

    def depth_with(self, gates: Gates) -> int:
        return size_of(gates.finished(self.circuit, self.is_first)[0])[1]


class WordStart(Start):
    """One through whose gates the Hamiltonian's words can be propagated."""

    tuning: Tuning

    @abstractmethod
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hamiltonian's packed words, in the frame in which the state is all zeros, and their coefficients."""

    @abstractmethod
    def rotations(self, gates: Gates) -> tuple[list[Packed], np.ndarray | None]:
        """The axes as they are propagated, with their signs, and the sizes of their bundles if they have any."""

    @abstractmethod
    def angles_of(self, gates: Gates, angles: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """From the gates' angles, one for each of those axes; and the way back for a gradient."""

    @abstractmethod
    def gate_against(self, word: Axis) -> tuple[list[Axis], float]:
        """The axes that together turn a word of the propagated Hamiltonian away, if any do, and their sign."""
