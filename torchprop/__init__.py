"""Symbolic Pauli propagation: expectation values of parametrised circuits as a torch Module."""

from torchprop import analysis, ansatz, distributed, hamiltonians, lattices, learning, reference, training
from torchprop._version import __version__
from torchprop.circuit.circuit import Circuit
from torchprop.interop.observable_in import read_observable
from torchprop.interop.pennylane_in import from_pennylane
from torchprop.interop.qasm_in import read_circuit
from torchprop.interop.qiskit_in import from_qiskit
from torchprop.pauli.sums import PauliSum
from torchprop.propagation.memory import MemoryLimitError
from torchprop.surrogate.module import Surrogate
from torchprop.surrogate.propagate import propagate
from torchprop.surrogate.storage import load

__all__ = [
    "Circuit",
    "MemoryLimitError",
    "PauliSum",
    "Surrogate",
    "__version__",
    "analysis",
    "ansatz",
    "distributed",
    "from_pennylane",
    "from_qiskit",
    "hamiltonians",
    "lattices",
    "learning",
    "load",
    "propagate",
    "read_circuit",
    "read_observable",
    "reference",
    "training",
]
