"""A circuit in a device's gates and with its timing, by Qiskit's transpiler."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchprop._extras import require
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.circuit.noise import CHANNELS
from torchprop.hardware.calibration import TURNING_ENTANGLERS
from torchprop.hardware.description import Hardware

_LEVEL = 2  # of Qiskit's optimisation; it writes each run of gates on a pair with the fewest two-qubit gates
_ROUTINGS = 3  # seeds of a router, whose results differ by a tenth


def is_trained(operation: Operation) -> bool:
    """The angles of one-qubit gates change neither the timing nor the errors, so training may move them."""
    return len(operation.qubits) == 1 and operation.name not in CHANNELS and operation.name != "delay"


def angles_in(operations: Sequence[Operation]) -> np.ndarray:
    return np.array([angle for operation in filter(is_trained, operations) for angle in operation.angles], float)


def with_angles(operations: Sequence[Operation], angles: Sequence[Any]) -> list[Operation]:
    waiting = iter(angles)
    return [op._replace(angles=tuple(next(waiting) for _ in op.angles)) if is_trained(op) else op for op in operations]


@dataclass(frozen=True)
class Native:
    """Qubit q of `operations` is `layout[q]` of the device. A delay's angle is its number of time steps.

    The first qubits are those of the original circuit, where they end up. Routing may have borrowed more.
    """

    hardware: Hardware
    operations: list[Operation]
    layout: list[int]

    def at(self, angles: np.ndarray) -> Native:
        return replace(self, operations=with_angles(self.operations, angles.tolist()))

    @property
    def gates(self) -> list[Operation]:
        return [operation for operation in self.operations if operation.name != "delay"]

    def to_circuit(self) -> Circuit:
        """With a parameter for each of `angles_in`."""
        circuit = Circuit(len(self.layout))
        free = [circuit.parameter(f"placed[{k}]") for k in range(len(angles_in(self.operations)))]
        for op in with_angles(self.gates, free):
            if op.name == "ecr":  # which OpenQASM lacks, and would get two CX
                (a, b), names = op.qubits, ("s", "sx", "cx", "x")
                circuit._operations += map(Operation, names, ((a,), (b,), (a, b), (a,)))
            else:
                circuit._operations.append(op)
        return circuit

    def to_qiskit(self) -> Any:
        return _on_device(self.operations, self.layout, self.hardware)


def _on_device(operations: Sequence[Operation], layout: Sequence[int], hardware: Hardware) -> Any:
    circuit = require("qiskit", "qiskit").QuantumCircuit(hardware.num_qubits)
    for name, qubits, angles, _ in operations:
        getattr(circuit, name)(*angles, *(layout[qubit] for qubit in qubits))
    return circuit


def _operations_of(circuit: Any) -> list[Operation]:
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    return [Operation(each.name, tuple(map(place.get, each.qubits)), tuple(each.params)) for each in circuit.data]  # type: ignore[arg-type]


def _options(hardware: Hardware) -> dict[str, Any]:
    """Qiskit's table of equal gates has no way to a basis without sx or u, but its synthesis has."""
    is_in_table = "u" in hardware.gates or {"rz", "sx"} <= set(hardware.gates)
    return {"seed_transpiler": 0, "translation_method": "translator" if is_in_table else "synthesis"}


def _transpiled(circuit: Any, hardware: Hardware, layout: Sequence[int] | None, level: int, **options: Any) -> Any:
    qiskit, options = require("qiskit", "qiskit"), _options(hardware) | options
    layout = None if layout is None else list(layout)
    try:
        return qiskit.transpile(
            circuit, target=hardware._target, initial_layout=layout, optimization_level=level, **options
        )
    except qiskit.transpiler.TranspilerError as error:
        raise ValueError(f"the circuit does not fit the working parts of {hardware.name}: {error}") from None


def _folded(operations: list[Operation]) -> Iterator[Operation]:
    """Devices take an RZZ or an RXX only between 0 and π/2. Gates on single qubits make up for the rest."""
    for op in operations:
        if op.name not in TURNING_ENTANGLERS:
            yield op
            continue
        letter, (whole,) = op.name[1], np.array(op.angles, float).tolist()
        angle = whole - (half_turns := round(whole / math.pi)) * math.pi
        mirror = [Operation("x" if letter == "z" else "z", op.qubits[:1])] * (angle < 0)
        yield from (Operation(letter, (qubit,)) for qubit in op.qubits * (half_turns % 2))
        yield from [*mirror, op._replace(angles=(abs(angle),)), *mirror] if angle else ()


def scheduled(gates: Sequence[Operation], layout: Sequence[int], hardware: Hardware) -> list[Operation]:
    """With runs of one-qubit gates at their shortest, and all gates as late as can be: a qubit at 0 cannot decay."""
    passes, place = require("qiskit.transpiler.passes", "qiskit"), {site: qubit for qubit, site in enumerate(layout)}
    circuit, everyone = _on_device(list(_folded(list(gates))), layout, hardware), range(hardware.num_qubits)
    circuit = passes.Optimize1qGatesDecomposition(target=hardware._target)(circuit)
    if not hardware._is_parallel:
        circuit, together = circuit.copy_empty_like(), circuit
        for each in together.data:
            circuit.append(each)
            if len(each.qubits) == 2:
                circuit.barrier(list(layout))
    options = {"scheduling_method": "alap", "translation_method": "translator"}  # which leaves native gates alone
    timed = _operations_of(_transpiled(circuit, hardware, everyone, 0, **options))
    used = [op for op in timed if op.name != "barrier" and op.qubits[0] in place]
    return [op._replace(qubits=tuple(place[site] for site in op.qubits)) for op in used]


def translated(circuit: Any, hardware: Hardware, layout: Sequence[int] | None) -> tuple[Native, float]:
    """Of a Qiskit circuit. Without a layout that gives each of its gates an edge, Qiskit chooses one, and routes.

    The second value is then the two-qubit gates that it would have on a device with all edges.
    """

    def error_of(found: Any) -> float:
        return sum(hardware._gates[op.name][op.qubits].error or 0.0 for op in _operations_of(found))

    direct = math.inf
    if layout is None:
        anywhere = require("qiskit", "qiskit").transpile(circuit, basis_gates=hardware.gates, **_options(hardware))
        direct = anywhere.num_nonlocal_gates()
        tries = (_transpiled(circuit, hardware, None, _LEVEL + 1, seed_transpiler=seed) for seed in range(_ROUTINGS))
        found = min(tries, key=lambda found: (error_of(found), len(found)))
    else:
        found = _transpiled(circuit, hardware, layout, _LEVEL, routing_method="none")
    gates = _operations_of(found)
    sites = found.layout.final_index_layout() if found.layout else list(range(circuit.num_qubits))
    touched = {site for op in gates for site in op.qubits}
    spare = (site for site in hardware._qubits if site not in touched and site not in sites)
    sites = [site if site in hardware._qubits else next(spare) for site in sites]  # Qiskit puts an idle one anywhere
    sites += sorted(touched.difference(sites))
    gates = [op._replace(qubits=tuple(map(sites.index, op.qubits))) for op in gates]
    return Native(hardware, scheduled(gates, sites, hardware), sites), direct
