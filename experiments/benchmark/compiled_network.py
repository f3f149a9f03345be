"""The paper's ansatz as a tensor network in TensorCircuit-NG, compiled by JAX: a scan along the chain.

This contraction is derived by hand for this ansatz, and is far quicker than a path that a general
optimiser finds. Each CZ is a sum over the bit of its left qubit, so a bond has one bit for each
layer. The tensor of a site is then a Hadamard matrix on the bond, times a vector. A step of the
scan is one Walsh-Hadamard transform of each channel of the Hamiltonian, and a product by entries.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments import workloads
from experiments.measuring import timed
from experiments.workloads import Workload

_VMAP_ROWS = 32  # of one call; more leave the cache


def value_and_gradient(workload: Workload) -> Callable[[], Callable[[np.ndarray], tuple[Any, Any]]]:
    import jax.numpy as jnp
    import tensorcircuit as tc
    from scipy.linalg import hadamard

    size = workload.num_qubits
    depth = (workload.angles().size // size - 1) // 2
    if workload != workloads.paper(size, depth):
        raise NotImplementedError("written for the paper's ansatz, without cutoffs")
    backend = tc.set_backend("jax")
    tc.set_dtype("complex128")
    bond = 2**depth
    factors = (
        [hadamard(bond, float)] * 2
        if depth <= 7
        else [hadamard(2**k, float) for k in (depth // 2, depth - depth // 2)] * 2
    )

    def site(angles: Any) -> tuple[Any, Any]:
        """The amplitude of each history of the qubit's bit, and X and Z on its last bit."""
        gates = [
            tc.gates.rx(theta=angles[2 * k + 1]).tensor @ tc.gates.ry(theta=angles[2 * k]).tensor for k in range(depth)
        ]
        histories, last = gates[0][:, 0], tc.gates.ry(theta=angles[-1]).tensor.real
        for gate in gates[1:]:
            histories = (histories.reshape(-1, 2, 1) * gate.T).reshape(-1)
        return histories, jnp.stack(
            [last.T @ pauli @ last for pauli in (np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]))]
        )

    def step(channels: Any, tensors: tuple[Any, Any]) -> tuple[Any, None]:
        """A Hermitian channel is kept as one real matrix: its real part plus its imaginary part."""
        histories, (x, z) = tensors
        for factor in factors[::-1]:  # each product moves its axis to the front
            channels = jnp.einsum("ab,crb->car", factor, channels.reshape(4, -1, len(factor)))
        channels, weights = channels.reshape(4, bond, bond), histories.conj()[:, None] * histories
        idle, after_x, two_after_x, done = (weights.real * channels + weights.imag * channels.swapaxes(1, 2)).reshape(
            4, -1, 2, bond // 2, 2
        )
        one, x, z = (matrix[None, :, None, :] for matrix in (np.eye(2), x, z))
        ended = done * one + (0.2 * two_after_x - after_x) * x - 0.4 * idle * z
        return jnp.stack([idle * one, idle * x, after_x * one, ended]).reshape(4, -1), None

    def energy(theta: Any) -> Any:
        start = jnp.zeros((4, bond * bond)).at[0, 0].set(1.0)
        return backend.jaxy_scan(step, start, backend.vmap(site)(theta.reshape(-1, size).T))[0][3].sum()

    def compiled() -> Callable[[np.ndarray], tuple[Any, Any]]:
        one = backend.jit(backend.value_and_grad(lambda theta: energy(theta)))  # a new function compiles anew
        many, is_batched = backend.jit(backend.vvag(lambda theta: energy(theta))), dict[int, bool]()

        def by_vmap(angles: np.ndarray) -> Any:
            found = [many(angles[first : first + _VMAP_ROWS]) for first in range(0, len(angles), _VMAP_ROWS)]
            return tuple(np.concatenate(part) for part in zip(*found, strict=True))

        def by_loop(angles: np.ndarray) -> Any:
            return tuple(np.array(part) for part in zip(*map(one, angles), strict=True))

        def step(angles: np.ndarray) -> Any:
            """A batch gets whichever is quicker for its size."""
            if len(angles) not in is_batched and len(angles) > 1:
                by_vmap(angles)
                is_batched[len(angles)] = timed(lambda: by_vmap(angles))[0] < timed(lambda: by_loop(angles))[0]
            return (by_vmap if is_batched.get(len(angles)) else by_loop)(angles)

        step(workload.angles())
        return step

    return compiled
