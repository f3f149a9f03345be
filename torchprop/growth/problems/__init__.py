"""A problem says which searches start first, which restart, and how a saved one is put together again."""

from torchprop.growth.problems.fermions import FermionProblem
from torchprop.growth.problems.free_orbitals import FreeOrbitalProblem
from torchprop.growth.problems.spins import SpinProblem

__all__ = ["FermionProblem", "FreeOrbitalProblem", "Problem", "SpinProblem"]

Problem = SpinProblem | FermionProblem
