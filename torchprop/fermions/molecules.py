"""Hamiltonians from PySCF."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchprop import _checks
from torchprop._extras import require
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.fermions.integrals import checked_size, real_array

Atoms = str | Iterable[tuple[str, Sequence[float]]]
Orbitals = int | Sequence[int]


def from_pyscf(
    calculation: Any, *, frozen: Orbitals | None = None, active: Orbitals | None = None, spin_order: str = "blocked"
) -> FermionHamiltonian:
    """The Hamiltonian in the orbitals of a finished RHF, ROHF, RKS, CASCI or CASSCF calculation.

    Args:
        frozen: Orbitals that stay doubly occupied, or empty if they are: the lowest so many, or a list.
        active: The orbitals that are kept: so many after the frozen ones, or a list. The others are frozen.
            A CASCI or CASSCF calculation brings its own.
        spin_order: As for `FermionHamiltonian`.

    Raises:
        ValueError: The calculation is unrestricted, has not been run, or freezes a singly occupied orbital.

    >>> import torchprop as tp
    >>> from pyscf import gto, scf
    >>> calculation = scf.RHF(gto.M(atom='Li 0 0 0; H 0 0 1.6', verbose=0)).run()
    >>> tp.fermions.from_pyscf(calculation, frozen=1)
    FermionHamiltonian(orbitals=5, electrons=(1, 1), spin_order='blocked')
    """
    scf, ao2mo = require("pyscf.scf", "chemistry"), require("pyscf.ao2mo", "chemistry")
    field = getattr(calculation, "_scf", None) if hasattr(calculation, "ncas") else calculation
    if not isinstance(field, scf.hf.SCF):
        raise TypeError(f"from_pyscf takes an RHF, ROHF, CASCI or CASSCF calculation, got {type(calculation).__name__}")
    if hasattr(field, "cell"):
        raise ValueError("periodic calculations are not supported")
    if calculation.mo_coeff is None:
        raise ValueError("the calculation has no orbitals yet; call its run() first")
    if np.ndim(calculation.mo_coeff) != 2 or isinstance(field, scf.ghf.GHF | scf.dhf.DHF):
        raise ValueError(f"{type(calculation).__name__} has unrestricted orbitals; run RHF or ROHF instead")
    if hasattr(calculation, "with_solvent") or hasattr(field, "with_solvent"):
        raise ValueError("a solvent model depends on the state, so it is no part of a Hamiltonian; run without it")
    orbitals = real_array(calculation.mo_coeff, "the calculation's mo_coeff")
    if calculation is field:
        if not field.converged:
            warnings.warn("the PySCF calculation has not converged; its orbitals are used as they are", stacklevel=2)
        core, kept, electrons = _partition(field, frozen, active)
    elif frozen is not None or active is not None:
        raise ValueError("a CASCI or CASSCF calculation has its own active space; leave frozen and active unset")
    else:
        core, kept = np.arange(calculation.ncore), calculation.ncore + np.arange(calculation.ncas)
        electrons = tuple(calculation.nelecas)
    checked_size(len(kept), "the number of active orbitals")

    density, inside = 2 * orbitals[:, core] @ orbitals[:, core].T, orbitals[:, kept]
    coulomb, exchange = calculation.get_jk(field.mol, density) if len(core) else (0.0, 0.0)
    bare, screening = calculation.get_hcore(), coulomb - exchange / 2
    if getattr(calculation, "with_df", None):
        two_body = calculation.with_df.ao2mo(inside)
    else:
        two_body = ao2mo.full(field.mol if field._eri is None else field._eri, inside)
    constant = calculation.energy_nuc() + np.sum(density * (bare + screening / 2))
    one_body, two_body = inside.T @ (bare + screening) @ inside, ao2mo.restore(1, two_body, len(kept))
    return FermionHamiltonian(one_body, two_body, electrons, constant=constant, spin_order=spin_order)


def _partition(
    field: Any, frozen: Orbitals | None, active: Orbitals | None
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The doubly occupied orbitals outside the active space, those inside, and their electrons."""
    occupations = np.asarray(field.mo_occ)
    if not np.isin(occupations, (0, 1, 2)).all():
        raise ValueError("the calculation has fractional occupations; run it without smearing")

    def chosen(choice: Orbitals, name: str, among: list[int]) -> list[int]:
        if not isinstance(choice, Iterable):
            return among[: _checks.integer(choice, name, 0, len(among))]
        listed = [_checks.integer(orbital, f"an orbital in {name}", 0, len(occupations) - 1) for orbital in choice]
        if len(set(listed) & set(among)) != len(listed):
            raise ValueError(f"{name} lists an orbital twice, or one that is frozen")
        return listed

    everything = list(range(len(occupations)))
    gone = chosen(0 if frozen is None else frozen, "frozen", everything)
    left = [orbital for orbital in everything if orbital not in gone]
    kept = np.array(left if active is None else chosen(active, "active", left), int)
    outside = np.setdiff1d(everything, kept)
    if (occupations[outside] == 1).any():
        raise ValueError(f"orbital {outside[occupations[outside] == 1][0]} is singly occupied, so it must be active")
    counts = int((occupations[kept] > 0).sum()), int((occupations[kept] > 1).sum())
    return outside[occupations[outside] == 2], kept, counts[::-1] if field.mol.spin < 0 else counts


def _parsed(atoms: Atoms) -> list[tuple[str, list[float]]]:
    """PySCF would take text for a file name or evaluate it as Python, so it gets only numbers."""
    elements = require("pyscf.data.elements", "chemistry").ELEMENTS[1:]
    if isinstance(atoms, str):
        rows = [line.replace(",", " ").split() for line in re.split(r"[;\n]", atoms)]
        atoms = [(row[0], row[1:]) for row in rows if row]  # type: ignore[misc]
    parsed: list[tuple[str, list[float]]] = []
    for atom in atoms:
        try:
            symbol, position = atom[0].capitalize(), [float(value) for value in atom[1]]
            if symbol not in elements or len(position) != 3 or not all(map(math.isfinite, position)):
                raise ValueError
        except (ValueError, TypeError, AttributeError, LookupError):
            raise ValueError(f"an atom is an element and three coordinates, as in 'H 0 0 0.74', got {atom!r}") from None
        if any(math.dist(position, other) < 1e-4 for _, other in parsed):
            raise ValueError(f"two atoms are at {position}")
        parsed.append((symbol, position))
    if not parsed:
        raise ValueError("the molecule has no atoms")
    return parsed


def molecule(
    atoms: Atoms,
    basis: str = "sto-3g",
    *,
    charge: int = 0,
    spin: int | None = None,
    unit: str = "angstrom",
    stretch: float = 1.0,
    frozen: Orbitals | None = None,
    active: Orbitals | None = None,
    spin_order: str = "blocked",
) -> FermionHamiltonian:
    """Run restricted Hartree-Fock in PySCF, and return the Hamiltonian in its orbitals, in hartrees.

    Args:
        atoms: Text such as "Li 0 0 0; H 0 0 1.6", or (element, position) pairs.
        basis: One of PySCF's names. One that comes with a core potential gets it.
        charge: In elementary charges.
        spin: The electrons of spin up minus those of spin down; by default 0, or 1 if their number is odd.
        unit: "angstrom" or "bohr".
        stretch: Multiplies all coordinates, for a dissociation curve.
        frozen, active, spin_order: As for `from_pyscf`.

    >>> round(molecule("H 0 0 0; H 0 0 0.74").hartree_fock_energy, 5)
    -1.11676
    """
    gto, scf = require("pyscf.gto", "chemistry"), require("pyscf.scf", "chemistry")
    factor = _checks.real(stretch, "stretch", 1e-3)
    geometry = [(symbol, [factor * value for value in position]) for symbol, position in _parsed(atoms)]
    if not isinstance(basis, str) or not re.fullmatch(r"[\w+*(), -]+", basis):
        raise ValueError(f"basis must be the name of a basis set, such as '6-31g', got {basis!r}")
    options = {"basis": basis, "unit": _checks.choice(unit, "unit", ("angstrom", "bohr")), "verbose": 0}
    options |= {"charge": _checks.integer(charge, "charge", -200, 200), "spin": None}
    try:
        with warnings.catch_warnings(action="ignore"):
            built = gto.M(
                atom=geometry, ecp={symbol: basis for symbol, _ in geometry if _has_core(gto, basis, symbol)}, **options
            )
    except (RuntimeError, KeyError, OSError) as error:
        raise ValueError(f"PySCF cannot build the molecule in the basis {basis!r}: {error}") from None
    if spin is not None:
        built.spin = _checks.integer(spin, "spin", -200, 200)
    if (
        not 0 < built.nelectron <= 2 * built.nao - abs(built.spin)
        or abs(built.spin) > built.nelectron
        or (built.nelectron + built.spin) % 2
    ):
        raise ValueError(f"{built.nelectron} electrons in {built.nao} orbitals cannot have spin={built.spin}")
    if active is None and not isinstance(frozen, Iterable):
        checked_size(
            built.nao - _checks.integer(frozen or 0, "frozen", 0, built.nao - 1), "the number of active orbitals"
        )
    field = scf.RHF(built).run(conv_tol=1e-11, chkfile=None)
    if not field.converged:
        second = field.newton().run()
        field.mo_coeff, field.mo_occ, field.converged = second.mo_coeff, second.mo_occ, second.converged
    return from_pyscf(field, frozen=frozen, active=active, spin_order=spin_order)


def _has_core(gto: Any, basis: str, symbol: str) -> bool:
    try:
        return bool(gto.basis.load_ecp(basis, symbol))
    except (RuntimeError, KeyError, OSError, TypeError):
        return False
