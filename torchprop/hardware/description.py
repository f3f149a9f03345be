"""`Hardware`: what is known of a device."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torchprop import _checks
from torchprop._files import PathLike
from torchprop.hardware import files, targets
from torchprop.hardware.calibration import FIXED_ENTANGLERS, ONE_QUBIT_GATES, Gates, Qubit, usable
from torchprop.lattices import Edge, LatticeLike, _as_lattice


class Hardware:
    """A device: its qubits, directed edges, gates, errors and times. The three class methods make one.

    Attributes:
        name, num_qubits: Of the whole device.
        edges: The directed pairs that have a working gate.
        gates: The names of the gates that circuits are translated to.
        avoided: Each qubit and edge whose calibration is dead or missing, with the cause.

    >>> import torchprop as tp
    >>> tp.hardware.Hardware.uniform(tp.lattices.square(2, 2))
    Hardware('uniform', qubits=4, edges=4, gates=['rz', 'sx', 'x', 'cz'], avoided=0)
    """

    def __init__(
        self, name: str, qubits: list[Qubit], gates: Gates, timing: dict[str, Any], is_parallel: bool = True
    ) -> None:
        if any(gate in gates for gate in FIXED_ENTANGLERS):
            gates = {gate: on for gate, on in gates.items() if gate in FIXED_ENTANGLERS + ONE_QUBIT_GATES}
        self.name, self.num_qubits, self._timing, self._is_parallel = name, len(qubits), timing, is_parallel
        self._qubits, self._gates, self.avoided, absent = usable(qubits, gates)
        self._couplers = {(min(on), max(on)) for listed in gates.values() for on in listed if len(on) == 2}
        if self.avoided:
            warnings.warn(f"on {name}, these are avoided: {', '.join(self.avoided)}", stacklevel=3)
        if absent:
            warnings.warn(f"{name} states no {', '.join(absent)}, so the forecast has no such noise", stacklevel=3)

    @classmethod
    def from_qiskit(cls, backend: Any) -> Hardware:
        """From a Qiskit backend or a `Target`."""
        return cls(*targets.calibration_of(backend))

    @classmethod
    def from_file(cls, path: PathLike) -> Hardware:
        """From a YAML or JSON file, as docs/hardware.md describes it."""
        return cls(*files.read(path))

    @classmethod
    def uniform(
        cls,
        lattice: LatticeLike,
        *,
        gates: Sequence[str] = ("rz", "sx", "x", "cz"),
        one_qubit_error: float = 2e-4,
        two_qubit_error: float = 2e-3,
        one_qubit_duration: float = 32e-9,
        two_qubit_duration: float = 68e-9,
        t1: float = 250e-6,
        t2: float = 250e-6,
        readout_error: float = 0.01,
        parallel: bool = True,
    ) -> Hardware:
        """The same numbers everywhere; by default those of a good superconducting device. Times are in seconds."""
        lattice, named = _as_lattice(lattice), locals()
        settings = {key: named[key] for key in (*files.QUBIT_KEYS, *files.EDGE_KEYS, "gates", "parallel")}
        return cls(*files.described({"qubits": lattice.num_qubits, "edges": lattice.edges, **settings}, "uniform"))

    @property
    def gates(self) -> list[str]:
        return list(self._gates)

    @property
    def edges(self) -> list[Edge]:
        return sorted({(on[0], on[1]) for listed in self._gates.values() for on in listed if len(on) == 2})

    @cached_property
    def _target(self) -> Any:
        """Without what is avoided, so that the transpiler cannot use it."""
        return targets.target_of(self.num_qubits, self._qubits, self._gates, self._timing)

    def _check_room(self, num_qubits: int) -> None:
        if _checks.integer(num_qubits, "num_qubits") > len(self._qubits):
            raise ValueError(
                f"{self.name} is too small: the problem needs {num_qubits} qubits, "
                f"and it has {len(self._qubits)} that work"
            )

    def __getstate__(self) -> dict[str, Any]:
        """Without Qiskit's objects, which only the same release of Qiskit can read."""
        return {name: value for name, value in vars(self).items() if name != "_target"}

    def __repr__(self) -> str:
        edges = len(set(map(frozenset, self.edges)))
        sizes = f"qubits={self.num_qubits}, edges={edges}, gates={self.gates}, avoided={len(self.avoided)}"
        return f"Hardware({self.name!r}, {sizes})"


def as_hardware(hardware: Any) -> Hardware:
    return hardware if isinstance(hardware, Hardware) else Hardware.from_qiskit(hardware)
