"""`place`: choose the qubits, translate, retrain under the noise, and forecast."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import networkx
import numpy as np
import torch
from torch import Tensor

from torchprop import _checks
from torchprop._memory import memory_limit
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.hardware.description import as_hardware
from torchprop.hardware.embedding import Costs
from torchprop.hardware.forecast import Budget, Forecast
from torchprop.hardware.native import Native, angles_in, scheduled, translated
from torchprop.hardware.noise import noisy_operations
from torchprop.hardware.words import Electrons, Words
from torchprop.interop.elementary import elementary, two_qubit_size
from torchprop.interop.export import bind
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum

_LOOK, _VALUE, _TRAINING = 0.05, 0.15, 0.2  # shares of the time: for the sensitivities, a forecast, and a training
_LEAST_WEIGHT = 0.02  # of the mean sensitivity; it is only the first order, and no qubit is without cost
_LEAK = 1e-3  # by which retraining may raise the weight outside the right electrons
_PULSE_SHARE, _PULLS = 0.35, (0, 1, 4, 16)  # of the noise, that pulses make; and pulls to save them, in their prices
_SNAP = 0.05  # radians from a quarter turn, within which a pulled angle is rounded


@dataclass(frozen=True, eq=False)
class Placed:
    """A circuit on a device.

    Attributes:
        noisy_energy: The forecast for `to_pub()`, with gate errors and relaxation, and with perfect readout.
        noisy_uncertainty: How far that may be from the noise model's true value. It is 0 unless words were truncated.
        energy, uncertainty: The same without noise.
        circuit: The device's gates, on qubits that are numbered as the observable's are.
        theta: The values of its parameters.
        layout: The device's qubit for each of those. Routing may have added some at the end.
        routing_gates: The two-qubit gates that routing has added.

    >>> import torchprop as tp
    >>> circuit = tp.Circuit(2, initial_state="+0")
    >>> circuit.cx(0, 1)
    >>> placed = tp.hardware.place(circuit, [], tp.PauliSum([(-1, "Z0 Z1")]), tp.hardware.Hardware.uniform(5))
    >>> round(placed.energy, 2), placed.noisy_energy > placed.energy, placed.two_qubit_gates
    (-1.0, True, 1)
    """

    noisy_energy: float
    noisy_uncertainty: float
    energy: float
    uncertainty: float
    routing_gates: int
    _native: Native = field(repr=False)
    _words: Words = field(repr=False)
    _finished_jobs: dict[str, Any] = field(default_factory=dict, repr=False)  # of a `measure` that has failed
    _prepared: dict[Any, Any] = field(default_factory=dict, repr=False)  # its plans and circuits, for the next call

    @cached_property
    def circuit(self) -> Circuit:
        return self._native.to_circuit()

    @property
    def theta(self) -> Tensor:
        return torch.from_numpy(angles_in(self._native.operations))

    @property
    def layout(self) -> list[int]:
        return list(self._native.layout)

    @property
    def two_qubit_gates(self) -> int:
        return two_qubit_size(self._native.operations)[0]

    @property
    def two_qubit_depth(self) -> int:
        return two_qubit_size(self._native.operations)[1]

    def to_pub(self) -> tuple[Any, Any]:
        """The scheduled circuit and the observable on the device's own qubits, as `EstimatorV2.run` takes them."""
        return self._native.to_qiskit(), self._words.to_qiskit(self.layout, self._native.hardware.num_qubits)


@torch.inference_mode(False)
def place(
    circuit: Circuit,
    theta: Any,
    observable: PauliSum | FermionHamiltonian,
    hardware: Any,
    *,
    retrain: bool = True,
    max_seconds: float = 60,
    max_memory: float | str | None = None,
) -> Placed:
    """Put a circuit on the qubits that hurt its energy least, and forecast that energy under the device's noise.

    A circuit whose gates do not fit the device's edges is routed, with a warning that says what it costs.

    Args:
        circuit: Without inputs or noise channels.
        theta: The values of its parameters.
        observable: A `PauliSum`, or a `FermionHamiltonian`, whose electrons retraining then keeps.
        hardware: A Qiskit backend or `Target`, or a `Hardware`.
        retrain: Whether to move the one-qubit gates so that the forecast is lowest. Turn it off for a circuit
            that must stay the same unitary, or an observable that is no energy.
        max_seconds: About the longest that it takes. More gives a truncated forecast a tighter threshold.
        max_memory: Bytes, or a size such as "8GB". By default half of what the process may use.

    >>> import torchprop as tp
    >>> circuit, device = tp.ansatz.brickwork(4, depth=1), tp.hardware.Hardware.uniform(tp.lattices.square(2, 3))
    >>> placed = tp.hardware.place(circuit, [0.3] * len(circuit.parameter_names), tp.hamiltonians.ising(4), device)
    >>> placed.routing_gates, placed.to_pub()[0].num_qubits
    (0, 6)
    """
    if not isinstance(circuit, Circuit):
        raise TypeError(f"the circuit must be a Circuit, got {type(circuit).__name__}")
    words = Words.of_sum(checked_single(circuit, observable), circuit.num_qubits)
    seconds, retrain = _checks.real(max_seconds, "max_seconds", 0), _checks.flag(retrain, "retrain")
    gates, free = bind(circuit, theta, None)
    if free:
        raise ValueError(f"every angle needs a value, and {free[0]} has none")
    costs, electrons = Costs(as_hardware(hardware)), None
    costs.hardware._check_room(circuit.num_qubits)
    if isinstance(observable, FermionHamiltonian):
        electrons = Electrons(np.argsort(observable._qubits) // observable.num_orbitals, observable.electrons)
    budget = Budget(seconds, memory_limit(max_memory), time.monotonic() + seconds)
    placed = lay_out(gates, words, costs, budget)
    placed = retrained(placed, budget, electrons) if retrain else placed
    if placed.routing_gates:
        warnings.warn(routing_cost(placed), stacklevel=3)
    return placed


def routing_cost(placed: Placed) -> str:
    gates, name = placed.two_qubit_gates, placed._native.hardware.name
    return (
        f"the circuit does not embed in {name}, so it is routed: "
        f"that takes its two-qubit gates from {gates - placed.routing_gates:,} to {gates:,}"
    )


def _sensitivities(gates: list[Operation], words: Words, budget: Budget) -> networkx.Graph:
    """The pairs that have gates. A weight is the energy's slope by depolarising there, or failing that a count."""
    graph, clean = networkx.empty_graph(words.letters.shape[1]), Forecast(gates, words, budget, only_exact=True)
    pairs = [(min(op.qubits), max(op.qubits)) for op in gates if len(op.qubits) == 2]
    owners = [*graph, *(qubit for pair in pairs for qubit in pair)]
    weights = np.ones(len(owners) + len(pairs))
    if clean.gradients_in(budget) >= 1 and (slopes := np.abs(np.concatenate(clean.slopes(clean.angles)[1][1:]))).any():
        weights = slopes / slopes.mean() + _LEAST_WEIGHT
    networkx.set_node_attributes(graph, dict(enumerate(np.bincount(owners, weights[: len(owners)]))), "weight")
    for pair, weight in zip(pairs, weights[len(owners) :], strict=True):
        graph.add_edge(*pair, weight=graph.edges.get(pair, {"weight": 0})["weight"] + weight)
    return graph


def _forecast(native: Native, words: Words, budget: Budget) -> Forecast:
    return Forecast(list(noisy_operations(native)), words, budget.share(_VALUE))


def lay_out(
    gates: list[Operation], words: Words, costs: Costs, budget: Budget, known: Sequence[int] | None = None
) -> Placed:
    """`known` is a layout that may fit."""
    size, gates = words.letters.shape[1], elementary(gates)
    layout = costs.layout_for(_sensitivities(gates, words, budget.share(_LOOK)), known)
    native, direct = translated(Circuit(size)._with_operations(gates).to_qiskit(), costs.hardware, layout)
    if borrowed := len(native.layout) - size:
        words = words._replace(letters=np.pad(words.letters, ((0, 0), (0, borrowed))))
    noisy, clean = _forecast(native, words, budget), Forecast(native.gates, words, budget.share(_VALUE))
    added = int(max(two_qubit_size(native.operations)[0] - direct, 0))
    return Placed(noisy.value, noisy.uncertainty, clean.value, clean.uncertainty, added, native, words)


def _is_pulse(operation: Operation) -> bool:
    return len(operation.qubits) == 1 and operation.name not in ("rz", "delay")


def _between_pulses(native: Native) -> np.ndarray:
    """For each angle, whether it is all that parts two pulses. At a quarter or a half turn, one would do."""
    flags, latest = list[bool](), dict[int, list[tuple[str, int]]]()
    for op in native.gates:
        for qubit in op.qubits:
            run = latest[qubit] = [*latest.get(qubit, [])[-2:], (op.name, len(flags))]
            if [name for name, _ in run] == ["sx", "rz", "sx"]:
                flags[run[1][1]] = True
        flags += [False] * len(angles_in([op]))
    return np.array(flags, bool)


def _snapped(native: Native, tolerance: float) -> Native | None:
    """With such angles rounded; None if that saves no pulse."""
    angles = angles_in(native.operations)
    quarters = np.round(angles / (math.pi / 2)) * math.pi / 2
    gates = native.at(
        np.where(_between_pulses(native) & (np.abs(angles - quarters) < tolerance), quarters, angles)
    ).gates
    shorter = scheduled(gates, native.layout, native.hardware)
    is_shorter = sum(map(_is_pulse, shorter)) < sum(map(_is_pulse, native.operations))
    return replace(native, operations=shorter) if is_shorter else None


def retrained(placed: Placed, budget: Budget, electrons: Electrons | None) -> Placed:
    """A fall in energy that comes from other numbers of `electrons`, as an ion's may, is no gain."""
    best, lowest, uncertainty, words = placed._native, placed.noisy_energy, placed.noisy_uncertainty, placed._words

    def leak(native: Native) -> float:
        return (
            0.0
            if electrons is None
            else Forecast(native.gates, electrons.leak(len(native.layout)), budget.share(_LOOK)).value
        )

    allowed, training = leak(best) + _LEAK, budget.share(_TRAINING)
    for pull in _PULLS:
        if time.monotonic() > budget.deadline:
            break
        native: Native | None = best
        if pull:  # many angles can move together at no cost in energy, and some places on the way save a pulse
            price = _PULSE_SHARE * abs(lowest - placed.energy) / max(sum(map(_is_pulse, best.operations)), 1)
            angles, _ = _forecast(best, words, budget).retrained(training, pull * price * _between_pulses(best))
            native = _snapped(best.at(angles), _SNAP)
        if native is None:
            continue
        noisy = _forecast(native, words, budget)
        angles, value = noisy.retrained(training)
        if value + noisy.uncertainty < lowest and leak(native.at(angles)) <= allowed:
            best, lowest, uncertainty = native.at(angles), value, noisy.uncertainty
        if not noisy.gradients_in(training) or not _between_pulses(best).any():
            break
    if best is placed._native:
        return placed
    clean = Forecast(best.gates, words, budget.share(_VALUE))
    return Placed(lowest, uncertainty, clean.value, clean.uncertainty, placed.routing_gates, best, words)
