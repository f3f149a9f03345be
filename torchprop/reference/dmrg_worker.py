"""quimb's DMRG, as a process of its own: arrays on standard input, the energy on standard output.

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


def lowest_energy(arrays: list[np.ndarray], product_state: np.ndarray, bond_dimension: int) -> float:
    """The lower of two runs, since DMRG can stick in a frustrated model."""
    operator = qtn.MatrixProductOperator(arrays)
    random = qtn.MPS_rand_state(len(arrays), 4, dtype=operator.dtype, seed=0)
    dimensions = [min(dimension, bond_dimension) for dimension in (8, 16, 32, bond_dimension)]
    energies = []
    # A little of the random state lets the product state reach words between distant qubits.
    for start in (qtn.MPS_product_state(list(product_state)) + 0.01 * random, random):
        solver = _Solver(operator, bond_dims=dimensions, cutoffs=1e-10, p0=start)
        solver.solve(tol=3e-7 * len(arrays), max_sweeps=16, sweep_sequence="RL")
        energies.append(float(np.real(solver.energy)))
    return min(energies)


if __name__ == "__main__":
    state, *operator_arrays = np.load(io.BytesIO(sys.stdin.buffer.read())).values()
    print(lowest_energy(operator_arrays, state, int(sys.argv[1])))
