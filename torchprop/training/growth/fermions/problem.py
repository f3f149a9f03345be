"""A Hamiltonian in the orbitals that growth works in, and drafts of excitations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchprop.circuit import excitations
from torchprop.circuit.circuit import Circuit
from torchprop.fermions import jordan_wigner
from torchprop.fermions.determinants.properties import Properties
from torchprop.fermions.determinants.strings import Excitation
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.fermions.mean_field import MeanField
from torchprop.fermions.perturbation import Perturbation
from torchprop.interop.elementary import excitation_cost, two_qubit_size, with_excitations_spelled
from torchprop.methods.numeric.steps import pack
from torchprop.pauli.words import Packed, set_bits
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.problem import Setting

OVERHEAD = 10  # two-qubit gates that are added to the cost of an excitation when gains are weighed
_ROUNDING = 1e-13


def modes_of(excitation: Excitation) -> tuple[list[int], list[int]]:
    return sorted(set_bits(excitation[0])), sorted(set_bits(excitation[1]))


@functools.lru_cache(1 << 16)
def cost_of(excitation: Excitation, qubits: tuple[int, ...]) -> int:
    ends = sorted(qubits[mode] for mode in set_bits(excitation[0] | excitation[1]))
    return excitation_cost(len(ends), sum(ends[1::2]) - sum(ends[::2]) - len(ends) // 2)


@dataclass(frozen=True)
class ExcitationDraft(Draft):
    """Its axes are excitations of the initial state. The start's gates follow, and lead to the user's orbitals."""

    qubits: tuple[int, ...]  # of each mode

    @cached_property
    def blocks(self) -> list[tuple[list[int], int]]:
        return [([index], cost_of(axis, self.qubits)) for index, axis in enumerate(self.axes)]

    def finished(self, start: Circuit, start_first: bool) -> tuple[Circuit, np.ndarray]:
        circuit = start._with_operations([])
        for count, axis in enumerate(reversed(self.axes)):
            qubits = [self.qubits[mode] for modes in modes_of(axis) for mode in modes]
            circuit._excite("an excitation", circuit.parameter(f"grown[{count}]"), qubits)
        circuit._operations += start._operations
        return circuit, self.angles[::-1].copy()


class FermionProblem(Setting):
    """Its constant is the mean field's energy, so a search sees the correlation energy."""

    decay, start_first = 0.65, False

    def __init__(self, hamiltonian: FermionHamiltonian, field: MeanField) -> None:
        self.field, self.electrons, self.qubits = field, hamiltonian.electrons, hamiltonian._qubits
        self.size, self.num_qubits, self.constant = hamiltonian.num_orbitals, hamiltonian.num_qubits, field.energy
        self.integrals = hamiltonian._integrals.rotated(field.orbitals)
        self.start = field.circuit(self.qubits)
        self.start_gates = two_qubit_size(with_excitations_spelled(self.start._operations))[0]
        self.determinant = field.bits & ((1 << self.size) - 1), field.bits >> self.size
        self.gap = Perturbation(self.integrals, field.occupied).typical_gap()
        self.scale = self.gap / 4
        self.parts_of = functools.cache(self._parts_of)

    def empty(self, theta: np.ndarray) -> Draft:
        return ExcitationDraft((), theta, theta, self.qubits)

    def to_save(self) -> dict[str, Any]:
        return {"orbitals": self.field.orbitals.tolist(), "occupied": self.field.occupied.tolist()}

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        words, values, constant = jordan_wigner.packed_terms(self.integrals, range(2 * self.size), _ROUNDING)
        occupied = pack([(0, self.field.bits, 0)], self.num_qubits)
        # The tiny problem on which kernels are compiled asks for longer words than it has.
        spare = (occupied.shape[1] - words.shape[1]) // 2
        words = np.hstack([np.pad(half, [(0, 0), (0, spare)]) for half in np.hsplit(words, 2)])
        values *= 1 - 2 * jordan_wigner.parities(words & occupied)
        return np.concatenate([words, 0 * occupied]), np.append(values, constant - self.constant)

    def _parts_of(self, excitation: Excitation) -> list[Packed]:
        """The axes of its rotations, which all turn by an equal share of its angle, in the frame of the state."""
        qubits, word = excitations.spelled(*modes_of(excitation))
        moved, parts = len(word.rstrip("Z")), []
        string = sum(1 << qubit for qubit in qubits[moved:])
        for letters, share in excitations.pauli_parts(word[:moved]):
            ys = sum(1 << qubit for qubit, letter in zip(qubits, letters, strict=False) if letter == "Y")
            power = ys.bit_count() + 2 * (share < 0) + 2 * ((ys | string) & self.field.bits).bit_count()
            parts.append((excitation[0] | excitation[1], ys | string, power & 3))
        return parts

    def rotations(self, draft: Draft) -> tuple[list[Packed], np.ndarray]:
        return [part for axis in draft.axes for part in self.parts_of(axis)], _sizes(draft)

    def angles_of(self, draft: Draft, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        sizes = _sizes(draft)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        return (angles / sizes)[owners], lambda gradient: np.bincount(owners, gradient, len(sizes)) / sizes

    def extras(self, properties: Properties) -> dict[str, Any]:
        orbitals = self.field.orbitals
        return {
            "density_matrix": orbitals @ properties.density_matrix @ orbitals.T,
            "spin_squared": properties.spin_squared,
        }


def _sizes(draft: Draft) -> np.ndarray:
    return np.array([8 if sources & (sources - 1) else 2 for sources, _ in draft.axes], np.int64)
