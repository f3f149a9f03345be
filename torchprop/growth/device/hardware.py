"""The `Placer` for a `Hardware`. No other file of growth imports that package."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.lazy import cached_property
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.gates import Operation
from torchprop.fermions import jordan_wigner
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.growth.device.placer import Connectivity
from torchprop.growth.device.properties import properties_of
from torchprop.growth.gates import Axis
from torchprop.growth.result import Grown
from torchprop.hardware.device.description import as_hardware
from torchprop.hardware.forecast.network import WIDEST, exact_values, parts_of
from torchprop.hardware.placement.costs import Costs
from torchprop.hardware.placement.embedding import native_edges
from torchprop.hardware.placement.laying_out import lay_out, routing_cost
from torchprop.hardware.placement.placed import Kept, Placed
from torchprop.hardware.placement.records import placed_from, record_of
from torchprop.hardware.placement.retraining import retrained
from torchprop.hardware.placement.translation import translated
from torchprop.hardware.words import Electrons, Words
from torchprop.interop.export import bind
from torchprop.lattices import Edge
from torchprop.methods.numeric.steps import pack
from torchprop.pauli.sums import PauliSum
from torchprop.reference.fermions import may_have_a_lower_state
from torchprop.synthesis.elementary import two_qubit_size

# The properties of fermions may always take so much work, however small the budget.
_MIN_PROPERTY_WORK = 1.0
# Routing takes so much work for each edge of the model and each site of the device. So much is always allowed.
_ROUTING_WORK = 5e-6
_MIN_ROUTING_WORK = 0.5


class HardwarePlacer:
    """`hardware` and `total_spin` are the arguments of `grow`. The device must have room for `num_qubits`."""

    def __init__(self, hardware: Any, num_qubits: int, memory: int, total_spin: float | None = None) -> None:
        self._hardware = device = as_hardware(hardware)
        device._check_room(num_qubits)
        self._memory = memory
        self._has_a_symmetry = None if total_spin is None else True  # It is found out when it is first needed.
        self.name = device.name
        gates = sorted((kind, sorted(listed.items())) for kind, listed in device._gates.items())
        self.calibration: tuple[Any, ...] = (
            device.num_qubits,
            device._qubits,
            gates,
            device._timing,
            device._is_parallel,
        )

    @cached_property
    def _costs(self) -> Costs:
        return Costs(self._hardware)

    def embed(self, edges: Sequence[Edge], num_qubits: int, budget: Budget) -> Connectivity | None:
        found = native_edges(edges, num_qubits, self._costs, budget.work)
        return None if found is None else Connectivity(*found)

    def place(self, stage: Grown, layout: list[int] | None, budget: Budget) -> Placed:
        gates, _ = bind(stage.circuit, stage.theta, None)
        words = _words_of(stage, stage.circuit.num_qubits)
        return replace(lay_out(gates, words, self._costs, budget, self._memory, layout), _kept=self._kept_by(stage))

    def _kept_by(self, stage: Grown) -> Kept:
        problem = stage._problem
        if not isinstance(problem, FermionHamiltonian):
            return Kept()
        if self._has_a_symmetry is None:
            self._has_a_symmetry = may_have_a_lower_state(problem)
        return Kept(Electrons([spin for _, spin in stage.modes or ()], problem.electrons), self._has_a_symmetry)

    def retrain(self, stage: Grown, budget: Budget) -> Placed:
        return retrained(stage._on_hardware, budget, self._memory, self._kept_by(stage).electrons)

    def properties(self, stage: Grown, budget: Budget) -> dict[str, Any]:
        native = stage._on_hardware._native
        num_qubits = len(native.layout)
        parts = parts_of(native.gates, num_qubits)
        if max(map(len, parts)) > WIDEST:
            raise MemoryLimitError("the circuit joins too many qubits to count its electrons")

        def expected(axes: Sequence[Axis]) -> np.ndarray:
            rows = pack(((x, z, 0) for x, z in axes), num_qubits)
            words = Words.of_packed(rows, np.ones(len(axes)), 0.0, num_qubits)
            values = exact_values(native.gates, words.letters, self._memory, max(budget.work, _MIN_PROPERTY_WORK))
            return values * words.coefficients

        return properties_of(stage, parts, expected)

    def describe_routing(self, stage: Grown) -> str:
        return routing_cost(stage._on_hardware)

    def routed_size(self, edges: Sequence[Edge], budget: Budget) -> int | None:
        if _ROUTING_WORK * len(edges) * self._hardware.num_qubits > max(budget.work, _MIN_ROUTING_WORK):
            return None
        layer = [Operation("cz", edge) for edge in edges]
        num_qubits = max(map(max, edges)) + 1
        translation = translated(layer, num_qubits, None, self._costs, budget)
        return two_qubit_size(translation.native.gates)[0]

    def record(self, stage: Grown) -> dict[str, Any]:
        return record_of(stage._on_hardware)

    def restored(self, record: dict[str, Any], stage: Grown) -> Placed:
        words = _words_of(stage, len(record["layout"]))
        return placed_from(record, self._hardware, words, self._kept_by(stage))


def _words_of(stage: Grown, num_qubits: int) -> Words:
    """Routing may have borrowed qubits beyond the Hamiltonian's."""
    if isinstance(stage._problem, PauliSum):
        return Words.of_sum(stage._problem, num_qubits)
    integrals, qubits = stage._on_qubits()
    rows, values, constant = jordan_wigner.packed_terms(integrals, qubits, jordan_wigner.TOLERANCE)
    return Words.of_packed(rows, values, constant, len(qubits)).widened(num_qubits)
