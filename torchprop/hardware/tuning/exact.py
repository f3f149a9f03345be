"""The responses of an error model, from the exact network. Both raise MemoryLimitError where that is too large."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse

from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.gates import Operation, Rotation
from torchprop.hardware.tuning.cones import groups_of
from torchprop.hardware.tuning.errors import ErrorModel, is_slot
from torchprop.hardware.words import Words
from torchprop.optimize.quasi_newton import Objective
from torchprop.simulators.noisy.network import Network

# A fit takes so many Jacobians, and a retraining as long as so many values.
_JACOBIANS = 2
_VALUES_OF_A_RETRAINING = 300
# A finite difference moves an error by this share of its usual size.
_STEP = 1e-4


def _as_trained(operation: Operation) -> Sequence[Rotation]:
    if not is_slot(operation):
        return ()
    (kind,) = operation.words or (operation.name,)
    return (Rotation(kind, 1, 0),)


class ExactWords:
    def __init__(self, model: ErrorModel, letters: np.ndarray, work: float, memory: int) -> None:
        self.uncertainty = np.zeros(len(letters))
        self._by_error = model.by_error
        self._groups = groups_of(model.operations, letters, model.by_error)
        evaluations = _JACOBIANS * (len(self._groups) + 1)
        self._network = Network(model.operations, _as_trained, letters, memory, work / evaluations)

    def values(self, slots: np.ndarray) -> np.ndarray:
        return self._network.values(torch.from_numpy(slots)).numpy()

    def jacobian(self, slots: np.ndarray) -> sparse.csr_array:
        """By forward differences, whose number does not grow with the width."""
        start = self.values(slots)
        jacobian = sparse.csr_array((len(start), self._by_error.shape[1]))
        for columns, owners in self._groups:
            step = np.zeros(jacobian.shape[1])
            step[columns] = _STEP
            slopes = (self.values(slots + self._by_error @ step) - start) / _STEP
            rows = np.flatnonzero(owners >= 0)
            jacobian += sparse.csr_array((slopes[rows], (rows, owners[rows])), shape=jacobian.shape)
        return jacobian


class ExactEnergy:
    reach = math.inf
    affordable_tapes = math.inf
    uncertainty = 0.0

    def __init__(self, model: ErrorModel, words: Words, work: float, memory: int) -> None:
        self._network = Network(model.operations, _as_trained, words.letters, memory, work / _VALUES_OF_A_RETRAINING)
        if self._network.kept_bytes > memory:
            raise MemoryLimitError("the light cones are too large for a gradient")
        self._coefficients = torch.from_numpy(words.coefficients)

    def value(self, slots: np.ndarray) -> float:
        return float(self._network.values(torch.from_numpy(slots)) @ self._coefficients)

    def objective_near(self, slots: np.ndarray) -> Objective:
        return self._with_gradient

    @torch.enable_grad()
    def _with_gradient(self, slots: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.from_numpy(slots).requires_grad_()
        energy = self._network.values(leaf) @ self._coefficients
        if not energy.requires_grad:
            return energy.item(), np.zeros(len(slots))
        return energy.item(), torch.autograd.grad(energy, leaf)[0].numpy()
