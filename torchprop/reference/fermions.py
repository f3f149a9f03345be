"""Reference energies of a `FermionHamiltonian`, for its own numbers of electrons."""

from __future__ import annotations

import importlib.util
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from torchprop.fermions.determinants import sector
from torchprop.fermions.determinants.space import Space
from torchprop.fermions.determinants.strings import MAX_ORBITALS, all_strings
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.fermions.integrals import Integrals
from torchprop.fermions.mean_field import fock_matrices

_FEW_COUPLINGS, _MOST_COUPLINGS = 5e6, 1e8  # up to which our own Lanczos is used with PySCF at hand, and without it
_FCI_WORK = 4e10  # determinants times the fourth power of the orbitals: a minute or two
_LEAST_GAP = 0.1  # of the largest integral: how far below the lowest determinant the ground state is taken to lie
_SAME_SPIN = 1e-4
_DAVIDSON = {"tol": 1e-10, "tol_residual": 1e-6, "lindep": 1e-16, "max_cycle": 600, "max_space": 30, "verbose": 0}
_CCSD_WORK = 5e9  # the square of the occupied orbitals times the fourth power of the others

# From a penalty on S² to the lowest energy with it, that state's S², and whether it has converged.
Solver = Callable[[float], tuple[float, float, bool]]


def _has_pyscf() -> bool:
    return importlib.util.find_spec("pyscf") is not None


def full_ci(
    hamiltonian: FermionHamiltonian, total_spin: float | None = None, share: float = 1.0
) -> tuple[float | None, str]:
    """The exact energy and its method; or None, and why there is none. It may take a `share` of the usual work."""
    size, electrons = hamiltonian.num_orbitals, hamiltonian.electrons
    if total_spin is not None:  # every projection of a spin has the same energy, and the largest rules out lower spins
        electrons = round(sum(electrons) / 2 + total_spin), round(sum(electrons) / 2 - total_spin)
    count = sector.dimension(size, electrons)
    couplings = count * (1 + sum(n * (size - n) for n in electrons)) ** 2 / 5
    if size <= MAX_ORBITALS and couplings <= (
        _FEW_COUPLINGS if _has_pyscf() else max(share * _MOST_COUPLINGS, _FEW_COUPLINGS)
    ):
        solve = _lanczos(hamiltonian._integrals, electrons)
    elif count * size**4 > share * _FCI_WORK or size > 62:
        return None, f"none: {count:.1e} determinants are too many for FCI"
    elif not _has_pyscf():
        return None, f"none: FCI of {count:,} determinants needs PySCF, from the extra torchprop[chemistry]"
    else:
        solve = _davidson(hamiltonian._integrals.rotated(_canonical(hamiltonian)[0]), electrons)
    # A penalty on S² changes no state, so it is raised until the lowest one has the right spin.
    wanted, penalty = (total_spin or 0) * ((total_spin or 0) + 1), 0.0
    while True:
        energy, spin_squared, has_converged = solve(penalty)
        if total_spin is None or abs(spin_squared - wanted) < _SAME_SPIN or not has_converged:
            energy += hamiltonian.constant - penalty * spin_squared
            return energy, "FCI" if has_converged else "FCI, not converged: an upper bound"
        penalty = 4 * penalty or _LEAST_GAP * _largest(hamiltonian._integrals)


def _largest(integrals: Integrals) -> float:
    return float(np.abs(integrals.two_body).max() or np.abs(integrals.one_body).max() or 1.0)


def _davidson(integrals: Integrals, electrons: tuple[int, int]) -> Solver:
    """PySCF's own driver starts from one determinant, and never leaves that determinant's symmetry or spin."""
    from pyscf import lib
    from pyscf.fci import direct_spin1, spin_op

    sizes = integrals.size, electrons
    diagonal = direct_spin1.make_hdiag(*integrals[:2], *sizes).ravel()
    operator = direct_spin1.absorb_h1e(*integrals[:2], *sizes, 0.5)
    floor = diagonal.min() - _LEAST_GAP * _largest(integrals)
    start = np.random.default_rng(0).normal(size=len(diagonal)) / (diagonal - floor) ** 2

    def solve(penalty: float) -> tuple[float, float, bool]:
        def image(vector: np.ndarray) -> np.ndarray:
            spin = spin_op.contract_ss(vector, *sizes).ravel() if penalty else 0.0
            return direct_spin1.contract_2e(operator, vector, *sizes).ravel() + penalty * spin

        # A preconditioner that is positive makes every step a descent. The usual one is drawn to the nearest state.
        has_converged, energies, states = lib.davidson1(
            lambda vectors: list(map(image, vectors)),
            [start / np.linalg.norm(start)],
            lambda residual, energy, *_: residual / (diagonal - min(energy, floor)),
            **_DAVIDSON,
        )
        return float(energies[0]), float(spin_op.spin_square0(states[0], *sizes)[0]), bool(has_converged[0])

    return solve


def _lanczos(integrals: Integrals, electrons: tuple[int, int]) -> Solver:
    strings = itertools.product(*(all_strings(integrals.size, count).tolist() for count in electrons))
    space = Space(integrals, np.array(list(strings)), math.inf)

    def solve(penalty: float) -> tuple[float, float, bool]:
        def image(vector: np.ndarray) -> np.ndarray:
            return space.times_hamiltonian(vector) + (penalty * space.times_spin_squared(vector) if penalty else 0.0)

        if len(space) <= 100:
            state = np.linalg.eigh(list(map(image, np.eye(len(space)))))[1][:, 0].copy()
        else:  # ARPACK would miss an eigenvalue of 0, and the lowest lies below the whole diagonal.
            shift = (
                space.diagonal.min() + np.abs(integrals.one_body).max() + _largest(integrals) + penalty * space.size**2
            )
            operator = LinearOperator((len(space),) * 2, lambda v: image(v.ravel()) - shift * v.ravel(), dtype=float)
            start = np.random.default_rng(0).normal(size=len(space))
            state = eigsh(operator, k=1, which="SA", v0=start, tol=1e-11, ncv=40)[1][:, 0].copy()
        return float(state @ image(state)), float(state @ space.times_spin_squared(state)), True

    return solve


def _canonical(hamiltonian: FermionHamiltonian) -> tuple[np.ndarray, np.ndarray]:
    """The mean field's orbitals and their occupations, as PySCF lists them."""
    field = hamiltonian._mean_field
    fock = fock_matrices(hamiltonian._integrals, (field.orbitals * field.occupied[:, None]) @ field.orbitals.T).mean(0)
    blocks = [field.orbitals[:, field.occupied.sum(0) == count] for count in (2, 1, 0)]
    orbitals = np.hstack([block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in blocks])
    return orbitals, np.sort(field.occupied.sum(0))[::-1].copy()


def coupled_cluster(hamiltonian: FermionHamiltonian) -> tuple[float | None, str]:
    """The CCSD energy, which is no upper bound; or None, and why there is none."""
    size, (down, up) = hamiltonian.num_orbitals, sorted(hamiltonian.electrons)
    if not _has_pyscf():
        return None, "none: CCSD needs PySCF, from the extra torchprop[chemistry]"
    if up**2 * (size - down) ** 4 > _CCSD_WORK:
        return None, f"none: {size} orbitals are too many for an affordable CCSD"
    if not down or up == size:
        return None, "none: the orbitals of one spin are all full or all empty"
    from pyscf import ao2mo, cc, gto, scf

    orbitals, occupations = _canonical(hamiltonian)
    one_body, two_body, _ = hamiltonian._integrals.rotated(orbitals)
    model: Any = gto.M(verbose=0)
    model.nelectron, model.spin, model.nao, model.incore_anyway = up + down, up - down, size, True
    field = scf.RHF(model) if up == down else scf.UHF(model)
    field.get_hcore, field.get_ovlp = lambda *_: one_body, lambda *_: np.eye(size)
    field._eri, field.chkfile = ao2mo.restore(8, two_body, size), None
    field.mo_coeff = np.eye(size) if up == down else np.array([np.eye(size)] * 2)
    field.mo_occ = occupations if up == down else np.array([occupations > 0, occupations > 1], float)
    solver = cc.CCSD(field).set(max_cycle=100, conv_tol=1e-8)
    try:
        with warnings.catch_warnings(action="ignore"):  # a closed gap divides by zero
            solver.kernel()
    except (ValueError, AttributeError, np.linalg.LinAlgError):  # its extrapolation fails on what diverges
        solver.converged = False
    if not solver.converged:
        return None, "none: CCSD does not converge"
    return hamiltonian.hartree_fock_energy + float(solver.e_corr), "CCSD"
