"""Ground energies from outside references: SciPy's Lanczos method and quimb's DMRG."""

from torchprop.reference.ground import Reference, ground_energy

__all__ = ["Reference", "ground_energy"]
