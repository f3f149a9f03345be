"""The plan for a `PauliSum`."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from torchprop import _checks
from torchprop._devices import host_doubles
from torchprop.ansatz import local_entangler
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.noise import CHANNELS
from torchprop.circuit.records import from_record, to_record
from torchprop.hamiltonians import annni
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth.layers import Layers
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.rotations import Rotations
from torchprop.training.growth.search import Limits, Progress, Search
from torchprop.training.growth.starts import starts_for
from torchprop.training.growth.sweeps import Sweeps, chain_order

_SEARCHES: dict[str, type[Search]] = {kind.name: kind for kind in (Rotations, Layers, Sweeps)}


class SpinPlan:
    def __init__(
        self,
        hamiltonian: PauliSum,
        limits: Limits,
        least_qubits: int,
        num_qubits: int | None,
        circuit: Circuit | None,
        theta: Any,
    ) -> None:
        if circuit is not None:
            hamiltonian = checked_single(circuit, hamiltonian)
        size = max((hamiltonian if circuit is None else circuit).num_qubits, least_qubits)
        self._size = size if num_qubits is None else _checks.integer(num_qubits, "num_qubits", size)
        self._hamiltonian, self._limits = hamiltonian, limits
        self._own = _own_start(hamiltonian, circuit, theta, self._size, limits)
        self.settings = [list(hamiltonian), self._size, self._own and [to_record(self._own[0]), self._own[1].tolist()]]

    def load_kernels(self) -> None:
        _load_kernels(-(-self._size // 64))

    def _search(self, kind: type[Search], start: Circuit, progress: Progress | None = None) -> Search:
        return kind(Problem(self._hamiltonian, start, kind is Layers), self._limits, progress)

    def entrants(self) -> list[tuple[Search, np.ndarray]]:
        limits, common = self._limits, (self._hamiltonian, self._size, self._limits.edges)
        starts, product = ([self._own], None) if self._own else starts_for(*common, limits.two_qubit_gates, limits.seed)
        entrants = [
            (self._search(Rotations if limits.edges is None else Layers, start), angles) for start, angles in starts
        ]
        if product and limits.method == "auto" and chain_order(*common):
            entrants.append((self._search(Sweeps, product[0]), product[1]))
        return entrants

    def revive(self, saved: dict[str, Any], progress: Progress) -> Search:
        kind = _SEARCHES[_checks.choice(saved["search"], "its search", _SEARCHES)]
        return self._search(kind, from_record(saved["start"]), progress)


def _own_start(
    hamiltonian: PauliSum, circuit: Circuit | None, theta: Any, size: int, limits: Limits
) -> tuple[Circuit, np.ndarray] | None:
    if circuit is None:
        if theta is not None:
            raise ValueError("theta goes with circuit")
        return None
    if circuit.num_qubits != size:
        raise ValueError(f"the circuit has {circuit.num_qubits} qubits, not {size}")
    if circuit.input_names or any(operation.name in CHANNELS for operation in circuit._operations):
        raise ValueError("the circuit to go on from must have no inputs and no noise")
    angles = host_doubles(() if theta is None else theta).numpy().copy()
    if angles.shape != (len(circuit.parameter_names),) or not np.isfinite(angles).all():
        raise ValueError(
            f"theta must be {len(circuit.parameter_names)} finite numbers, one for each parameter of the circuit"
        )
    problem = Problem(hamiltonian, circuit, False)
    if problem.start_gates > limits.two_qubit_gates:
        raise ValueError(
            f"the circuit already has {problem.start_gates} two-qubit gates, more than max_two_qubit_gates"
        )
    allowed = set(map(frozenset, limits.edges or ()))
    for operation in problem.start._operations if limits.edges is not None else ():
        if len(operation.qubits) > 1 and frozenset(operation.qubits) not in allowed:
            raise ValueError(f"the circuit has a gate on the qubits {operation.qubits}, which are not an edge")
    return circuit, angles


@functools.cache
def _load_kernels(limbs: int) -> None:
    """The numeric ones are compiled for each length of a word."""
    hamiltonian = PauliSum([(1, "Z0"), (1, "Z1"), (0.5, "X0 X1")])
    for method in ("numeric", "state"):
        search = Rotations(Problem(hamiltonian, Circuit(64 * limbs), False), Limits(None, math.inf, 10**8, method))
        search.begin(np.zeros(0))
        search.round(math.inf)
    starts_for(hamiltonian, 2, None, math.inf, 0)
    propagate(local_entangler(12, 4), annni(12))().backward()
