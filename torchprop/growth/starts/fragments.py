"""Fragments as the start for fermions in free orbitals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.fermions.fragments.layout import Layout
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.growth.blocks import Blocks
from torchprop.growth.gates import Gates
from torchprop.growth.stage import Stage
from torchprop.growth.starts.base import Start
from torchprop.growth.starts.plans import Plan


class FragmentStart(Start):
    def __init__(self, hamiltonian: FermionHamiltonian, layout: Layout, plan: Plan, gap: float) -> None:
        self.hamiltonian, self.layout, self.plan, self.gap, self.scale = hamiltonian, layout, plan, gap, gap / 4
        self.num_qubits, self.constant = hamiltonian.num_qubits, hamiltonian.hartree_fock_energy
        self.circuit, self.two_qubit_gates = Circuit(self.num_qubits), 0
        self.above_zero = self.constant - hamiltonian.constant

    def no_gates(self) -> Blocks:
        turns = math.pi * self.layout.occupied.ravel()[np.argsort(self.layout.qubits.ravel())]
        return Blocks((), turns, np.full(len(turns), self.scale), None, np.eye(self.num_qubits // 2))

    def record(self) -> dict[str, Any]:
        return {"layout": self.layout.record(), "plan": self.plan}

    def depth_with(self, gates: Gates) -> int:
        assert isinstance(gates, Blocks)
        return max(gates.times(), default=0)

    def fields_of(self, stage: Stage) -> dict[str, Any]:
        assert isinstance(stage.gates, Blocks)
        orbitals = self.layout.orbitals @ stage.gates.orbitals
        return self._fields_in(self.hamiltonian, orbitals, self.layout.qubits.ravel().tolist(), stage.leakage)
