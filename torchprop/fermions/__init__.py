"""Molecules and Hubbard models: their Hamiltonians, the Jordan-Wigner map, and a first circuit."""

from torchprop.fermions.ansatz import uccsd
from torchprop.fermions.calculations import from_pyscf
from torchprop.fermions.fcidump import read_fcidump
from torchprop.fermions.hamiltonian import FermionHamiltonian, hubbard
from torchprop.fermions.molecules import molecule
from torchprop.fermions.operators import from_ffsim, from_openfermion

__all__ = [
    "FermionHamiltonian",
    "from_ffsim",
    "from_openfermion",
    "from_pyscf",
    "hubbard",
    "molecule",
    "read_fcidump",
    "uccsd",
]
