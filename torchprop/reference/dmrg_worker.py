"""quimb's DMRG, as a process of its own: arrays on standard input, the result on standard output.

A process lets Numba be switched off for quimb alone, whose kernels take about 40 s to compile
and gain nothing at these sizes. It imports nothing of torchprop, so that it starts quickly.
"""

from __future__ import annotations

import io
import math
import sys
from typing import Any

import numpy as np
import quimb.tensor as qtn
from quimb.tensor.contraction import array_contract_expression
from scipy.sparse.linalg import LinearOperator

_TOLERANCE = 3e-7  # for each qubit, in units of a typical coupling
_FIRST_DIMENSION = 32


class _Solver(qtn.DMRG2):
    def form_local_ops(self, i: int, dims: Any, lix: Any, uix: Any) -> tuple[Any, None]:
        # quimb's own linear operator fails beside the version of autoray that PennyLane pins.
        size = math.prod(dims)
        if size <= 256:
            return super().form_local_ops(i, dims, lix, uix)
        self._eff_ham = self.ME_eff_ham()
        tensors = self._eff_ham["_HAM"]
        arrays = [tensor.data for tensor in tensors]
        shapes = [*(array.shape for array in arrays), dims]
        contract = array_contract_expression([*(tensor.inds for tensor in tensors), uix], lix, shapes=shapes)

        def apply(vector: np.ndarray) -> np.ndarray:
            return contract(*arrays, vector.reshape(dims)).ravel()

        return LinearOperator((size, size), apply, dtype=np.result_type(*arrays)), None


def lowest_energy(arrays: list[np.ndarray], product_state: np.ndarray, limit: int) -> tuple[float, float, int]:
    """The energy, its last change, and the bond dimension, which is doubled up to `limit` until the energy settles."""
    operator = qtn.MatrixProductOperator(arrays)
    random = qtn.MPS_rand_state(len(arrays), 4, dtype=operator.dtype, seed=0)
    tolerance = _TOLERANCE * len(arrays)

    def solve(solver: _Solver, dimensions: list[int]) -> _Solver:
        solver.solve(tol=tolerance, bond_dims=dimensions, max_sweeps=16, sweep_sequence="RL")
        return solver

    # Two starts, since DMRG can stick in a frustrated model. A little of the random state lets
    # the product state reach words between distant qubits.
    starts = qtn.MPS_product_state(list(product_state)) + 0.01 * random, random
    dimension = max(min(_FIRST_DIMENSION, limit // 2), 1)
    ramp = [min(size, dimension) for size in (8, 16, dimension)]
    solvers = [solve(_Solver(operator, bond_dims=ramp, cutoffs=1e-10, p0=start), ramp) for start in starts]
    solver = min(solvers, key=lambda solver: np.real(solver.energy))
    while True:
        before, dimension = np.real(solver.energy), min(2 * dimension, limit)
        energy = float(np.real(solve(solver, [dimension]).energy))
        # Where the dimension cuts nothing off, only the sweeps can be unfinished.
        is_whole = solver.state.max_bond() < dimension
        change = abs(energy - (np.real(solver.energies[-2]) if is_whole else before))
        if change <= tolerance or dimension == limit:
            return energy, float(change), dimension


if __name__ == "__main__":
    state, *operator_arrays = np.load(io.BytesIO(sys.stdin.buffer.read())).values()
    print(*lowest_energy(operator_arrays, state, int(sys.argv[1])))
