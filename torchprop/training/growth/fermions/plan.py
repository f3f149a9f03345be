"""The plan for a `FermionHamiltonian`."""

from __future__ import annotations

import functools
import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchprop import _checks
from torchprop._memory import MemoryLimitError
from torchprop.fermions.determinants import sector
from torchprop.fermions.determinants.strings import MAX_ORBITALS
from torchprop.fermions.hamiltonian import FermionHamiltonian, hubbard
from torchprop.fermions.orbitals import sparse_orbitals
from torchprop.training.growth.fermions.determinants import Determinants
from torchprop.training.growth.fermions.problem import FermionProblem
from torchprop.training.growth.fermions.words import Words
from torchprop.training.growth.search import Limits, Progress, Search

_SEARCHES: dict[str, type[Search]] = {kind.name: kind for kind in (Determinants, Words)}
_SMALL_SECTOR = 10**8  # up to which determinants need not race


class FermionPlan:
    def __init__(self, hamiltonian: FermionHamiltonian, limits: Limits) -> None:
        self._hamiltonian, self._limits = hamiltonian, limits
        sizes, integrals = (hamiltonian.num_orbitals, hamiltonian.electrons), hamiltonian._integrals
        digests = [hashlib.sha256(array.tobytes()).hexdigest() for array in integrals[:2]]
        self.settings = [*sizes, hamiltonian.spin_order, integrals.constant, *digests]
        self._kinds: list[type[Search]] = [Determinants, Words]
        if limits.method == "state" and (sizes[0] > MAX_ORBITALS or sector.memory_needed(*sizes) > limits.memory):
            raise MemoryLimitError(
                f"the {sector.dimension(*sizes):.1e} determinants of the sector do not fit in max_memory"
            )
        if limits.method == "numeric" or sizes[0] > MAX_ORBITALS:
            self._kinds = [Words]
        elif limits.method == "state" or sector.dimension(*sizes) <= _SMALL_SECTOR:
            self._kinds = [Determinants]

    def load_kernels(self) -> None:
        for kind in self._kinds:
            _load_kernels(kind.name, -(-self._hamiltonian.num_qubits // 64) if kind is Words else 1)

    def entrants(self) -> list[tuple[Search, np.ndarray]]:
        hamiltonian, limits = self._hamiltonian, self._limits
        problem = FermionProblem(
            hamiltonian, sparse_orbitals(hamiltonian._integrals, hamiltonian._mean_field, limits.seed)
        )
        if problem.start_gates > limits.two_qubit_gates / 4:  # such a rotation would take too much of the budget
            problem = min(problem, FermionProblem(hamiltonian, hamiltonian._mean_field), key=lambda p: p.start_gates)
        if problem.start_gates > limits.two_qubit_gates:
            raise ValueError(
                f"the mean field alone takes {problem.start_gates} two-qubit gates, more than max_two_qubit_gates"
            )
        return [(kind(problem, limits), np.zeros(0)) for kind in self._kinds]

    def revive(self, saved: dict[str, Any], progress: Progress) -> Search:
        field = replace(
            self._hamiltonian._mean_field,
            orbitals=np.array(saved["orbitals"], float),
            occupied=np.array(saved["occupied"], float),
        )
        return _SEARCHES[_checks.choice(saved["search"], "its search", _SEARCHES)](
            FermionProblem(self._hamiltonian, field), self._limits, progress
        )


@functools.cache
def _load_kernels(name: str, limbs: int) -> None:
    """The numeric ones are compiled for each length of a word."""
    hamiltonian = hubbard(3, electrons=2)
    problem = FermionProblem(hamiltonian, hamiltonian._mean_field)
    problem.num_qubits = 64 * limbs
    search = _SEARCHES[name](problem, Limits(None, math.inf, 10**9, "auto"))
    search.begin(np.zeros(0))
    search.round(math.inf)
    if isinstance(search, Determinants):
        search.extras(search.checked(replace(search.best, threshold=1.0), math.inf))
