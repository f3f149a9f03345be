"""Fermions as dense matrices, built from Kronecker products. Qubit 0 is the leftmost factor."""

import functools
import itertools

import numpy as np
from scipy import sparse

import torchprop as tp


@functools.cache
def lowering(mode, count):
    factors = [np.diag([1, -1])] * mode + [np.array([[0, 1], [0, 0]])] + [np.eye(2)] * (count - mode - 1)
    return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), map(sparse.csr_array, factors)).astype(float)


def qubit_of(hamiltonian, orbital, spin):
    return 2 * orbital + spin if hamiltonian.spin_order == "interleaved" else orbital + spin * hamiltonian.num_orbitals


def hopping(hamiltonian, p, q, spin, other_spin=None):
    first, second = qubit_of(hamiltonian, p, spin), qubit_of(hamiltonian, q, spin if other_spin is None else other_spin)
    return lowering(first, hamiltonian.num_qubits).T @ lowering(second, hamiltonian.num_qubits)


def matrix_of(hamiltonian):
    pairs = list(itertools.product(range(hamiltonian.num_orbitals), repeat=2))
    hops = {pair: hopping(hamiltonian, *pair, 0) + hopping(hamiltonian, *pair, 1) for pair in pairs}
    total = hamiltonian.constant * sparse.eye_array(2**hamiltonian.num_qubits)
    for p, q in pairs:
        inner = sum(hamiltonian.two_body[p, q, r, s] * hops[r, s] for r, s in pairs)
        total += (hamiltonian.one_body[p, q] - np.trace(hamiltonian.two_body[p, :, :, q]) / 2) * hops[p, q] + hops[
            p, q
        ] @ inner / 2
    return total.toarray()


def in_the_sector(hamiltonian):
    counts = [
        sum(hopping(hamiltonian, p, p, spin) for p in range(hamiltonian.num_orbitals)).diagonal() for spin in (0, 1)
    ]
    return (counts[0] == hamiltonian.electrons[0]) & (counts[1] == hamiltonian.electrons[1])


def ground_energy(hamiltonian):
    inside = in_the_sector(hamiltonian)
    return np.linalg.eigvalsh(matrix_of(hamiltonian)[np.ix_(inside, inside)])[0]


def random_hamiltonian(seed, size, electrons, strength=0.1, **options):
    """Levels one apart, in orbitals that are near those of the mean field."""
    rng = np.random.default_rng(seed)
    noise, factors = rng.normal(size=(size, size)), rng.normal(size=(3, size, size))
    factors += factors.transpose(0, 2, 1)
    one_body, two_body = (
        np.diag(np.arange(size)) + strength * (noise + noise.T),
        np.einsum("kpq,krs->pqrs", factors, factors),
    )
    return tp.fermions.FermionHamiltonian(
        one_body, strength * two_body / 3, electrons, constant=rng.normal(), **options
    )


def exported_state(circuit, theta=None):
    """By Qiskit, from the OpenQASM text."""
    from qiskit import qasm2
    from qiskit.quantum_info import Statevector

    return Statevector(qasm2.loads(circuit.to_qasm(theta))).reverse_qargs().data


def expected(matrix, state):
    return np.vdot(state, matrix @ state).real
