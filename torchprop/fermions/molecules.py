"""A molecule's Hamiltonian from its atoms, by PySCF."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchprop import _checks
from torchprop._extras import require
from torchprop._files import PathLike
from torchprop.fermions import xyz
from torchprop.fermions.calculations import Orbitals, from_pyscf
from torchprop.fermions.core_potentials import checked_name, potentials
from torchprop.fermions.geometry import atoms_in, checked_atoms
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.fermions.integrals import checked_size

Atoms = PathLike | Iterable[tuple[str | int, Sequence[float]]]

_FEW_FUNCTIONS = 150  # up to which one thread solves the mean field in seconds
_UNITS = {
    **dict.fromkeys(("angstrom", "angstroms", "ångström", "ang", "a", "å"), "angstrom"),
    **dict.fromkeys(("bohr", "bohrs", "b", "au", "a.u."), "bohr"),
}


def _frame_of(atoms: Any, index: int | None) -> xyz.Frame:
    if xyz.names_a_file(atoms):
        return xyz.read_frame(atoms, index)
    if index is not None:
        raise ValueError("frame picks one geometry of an xyz file, but atoms is no file")
    return xyz.Frame(atoms_in(atoms) if isinstance(atoms, str) else checked_atoms(atoms))


def molecule(
    atoms: Atoms,
    basis: str = "sto-3g",
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str = "angstrom",
    stretch: float = 1.0,
    ecp: str | Mapping[str, str] | None = None,
    frame: int | None = None,
    frozen: Orbitals | None = None,
    active: Orbitals | None = None,
    spin_order: str = "blocked",
) -> FermionHamiltonian:
    """Run restricted Hartree-Fock in PySCF, and return the Hamiltonian in its orbitals, in hartrees.

    Args:
        atoms: Text such as "Li 0 0 0; H 0 0 1.6", a Z-matrix such as "O; H 1 0.97; H 1 0.97 2 103",
            (element, position) pairs, or the path of an xyz file.
        basis: One of PySCF's names.
        charge: In elementary charges; by default what the file's title states, or 0.
        spin: The electrons of spin up minus those of spin down; by default what the title states, or as few as can be.
        unit: "angstrom" or "bohr".
        stretch: Multiplies all coordinates, for a dissociation curve.
        ecp: The name of a core potential or a GTH pseudopotential, or a name for each element that has one.
            A potential that PySCF keeps under the name of the basis is used without it.
        frame: Which geometry of a file with several; -1 is the last. By default the first, with a warning.
        frozen, active, spin_order: As for `from_pyscf`.

    Raises:
        ValueError: The basis is made for a core potential, and none is named.

    >>> round(molecule("H 0 0 0; H 0 0 0.74").hartree_fock_energy, 5)
    -1.11676
    """
    gto = require("pyscf.gto", "chemistry")
    factor, basis = _checks.real(stretch, "stretch", 1e-3), checked_name(basis, "basis", "6-31g")
    unit = _checks.choice(_UNITS.get(str(unit).lower(), unit), "unit", ("angstrom", "bohr"))
    charge = None if charge is None else _checks.integer(charge, "charge", -200, 200)
    spin = None if spin is None else _checks.integer(spin, "spin", -200, 200)
    read = _frame_of(atoms, frame)
    charge, spin = xyz.settled(read, atoms, charge, spin, unit)
    geometry = [(symbol, [factor * value for value in position]) for symbol, position in read.atoms]
    options = potentials((symbol for symbol, _ in geometry), basis, ecp)
    try:
        with warnings.catch_warnings(action="ignore"):
            built = gto.M(atom=geometry, basis=basis, unit=unit, charge=charge, spin=None, verbose=0, **options)
    except (RuntimeError, KeyError, OSError) as error:
        raise ValueError(f"PySCF cannot build the molecule in the basis {basis!r}: {error}") from None
    if spin is not None:
        built.spin = spin
    if (
        not 0 < built.nelectron <= 2 * built.nao - abs(built.spin)
        or abs(built.spin) > built.nelectron
        or (built.nelectron + built.spin) % 2
    ):
        origin = f", from the multiplicity in the title of {atoms}" if spin is not None and spin == read.spin else ""
        raise ValueError(f"{built.nelectron} electrons in {built.nao} orbitals cannot have spin={built.spin}{origin}")
    if active is None and not _checks.is_collection(frozen):
        checked_size(
            built.nao - _checks.integer(frozen or 0, "frozen", 0, built.nao - 1), "the number of active orbitals"
        )
    # Threads add in an order of chance, which turns degenerate orbitals. On one, a call gives the same bits twice.
    with require("pyscf.lib", "chemistry").with_omp_threads(1 if built.nao <= _FEW_FUNCTIONS else None):
        return from_pyscf(_solved(built), frozen=frozen, active=active, spin_order=spin_order)


def _solved(built: Any) -> Any:
    field = require("pyscf.scf", "chemistry").RHF(built).run(conv_tol=1e-11, chkfile=None)
    if not field.converged:
        second = field.newton().run()
        field.mo_coeff, field.mo_occ, field.converged = second.mo_coeff, second.mo_occ, second.converged
    return field
