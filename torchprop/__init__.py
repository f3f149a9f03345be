"""Symbolic Pauli propagation: expectation values of parametrised circuits as a torch Module."""

from torchprop import ansatz, hamiltonians, lattices
from torchprop._version import __version__
from torchprop.circuit.circuit import Circuit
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
    "ansatz",
    "hamiltonians",
    "lattices",
    "load",
    "propagate",
]
