"""Optimisers for a draft's angles."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas
from scipy.optimize import Bounds, minimize

from torchprop.training.growth.draft import Draft

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def descend(
    objective: Objective, draft: Draft, reach: float, steps: int, damping: float, deadline: float
) -> tuple[Draft, float, float]:
    """L-BFGS with no angle moving further than `reach`. Returns the draft, and its energy before and after.

    `damping` is a spring that holds each angle, as a share of its stiffness. A tape errs most
    along the softest directions, where nothing else would hold the optimiser back.
    """
    unit = draft.stiffness.mean()
    scales, seen = np.sqrt(unit / draft.stiffness), []

    def scaled(moves: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(draft.angles + scales * moves)
        penalised = value / unit + damping * (moves @ moves) / 2
        seen.append((penalised, value, moves.copy()))
        if time.monotonic() > deadline:
            raise TimeoutError
        return penalised, gradient * scales / unit + damping * moves

    options = {"maxfun": steps, "maxiter": steps, "maxcor": 20, "ftol": 1e-14, "gtol": 1e-9}
    bounds = Bounds(-reach / scales, reach / scales)
    minimize(scaled, np.zeros(len(scales)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    _, lowest, moves = min(seen, key=lambda entry: entry[0])
    return draft.at(draft.angles + scales * moves), seen[0][1], lowest


class QuasiNewton:
    """BFGS that can be paused. SciPy's cannot, and its update takes cubic time.

    Sequential circuits are so badly conditioned that the whole inverse Hessian pays for itself.
    Past `dense` angles, the last `_MEMORY` pairs of a move and its change of gradient stand in for it.
    """

    _MEMORY = 60

    def __init__(self, objective: Objective, angles: np.ndarray, stiffness: Any, dense: int = 2500) -> None:
        self._objective, self.angles, self._scale = objective, angles, np.broadcast_to(1 / stiffness, len(angles))
        self.energy, self._gradient = objective(angles)
        self._inverse = np.diag(self._scale).T if len(angles) <= dense else None
        self._pairs: list[tuple[np.ndarray, np.ndarray, float]] = []

    def learn_from(self, other: QuasiNewton, theirs: np.ndarray, ours: np.ndarray) -> None:
        """Take over the curvature among the angles that both have, at these rising places."""
        if self._inverse is not None and other._inverse is not None:
            for source, target in zip(theirs.tolist(), ours.tolist(), strict=True):
                self._inverse[ours, target] = other._inverse[theirs, source]

    def release(self) -> None:
        """Let go of the objective and what it holds. Only `learn_from` can use this optimiser afterwards."""
        del self._objective

    def _direction(self) -> np.ndarray:
        if self._inverse is not None:
            return blas.dsymv(-1.0, self._inverse, self._gradient)
        direction, weights = -self._gradient, []
        for move, change, curvature in reversed(self._pairs):
            weights.append(move @ direction / curvature)
            direction -= weights[-1] * change
        direction *= self._scale
        for move, change, curvature in self._pairs:
            direction += (weights.pop() - change @ direction / curvature) * move
        return direction

    def _learn(self, move: np.ndarray, change: np.ndarray) -> None:
        if (curvature := move @ change) <= 0:
            return
        if self._inverse is None:
            self._pairs = [*self._pairs[-self._MEMORY :], (move, change, curvature)]
            self._scale = self._scale * (curvature / (change @ (self._scale * change)))
        else:
            image = blas.dsymv(1 / curvature, self._inverse, change)
            other = (1 + change @ image) / (2 * curvature) * move - image
            self._inverse = blas.dsyr2(1.0, move, other, a=self._inverse, overwrite_a=True)

    def step(self) -> bool:
        """False if no step lowers the energy."""
        move = self._direction()
        move /= max(np.abs(move).max(), 1.0)
        for _ in range(12):
            energy, gradient = self._objective(self.angles + move)
            if energy < self.energy + 1e-4 * (move @ self._gradient):
                # Where the slope has hardly flattened, as on the way off a saddle, the step was far too short.
                while gradient @ move < 0.9 * (self._gradient @ move) and np.abs(move).max() < 0.3:
                    farther = self._objective(self.angles + 3 * move)
                    if farther[0] >= energy:
                        break
                    move, (energy, gradient) = 3 * move, farther
                self._learn(move, gradient - self._gradient)
                self.angles, self.energy, self._gradient = self.angles + move, energy, gradient
                return True
            move = move / 3
        return False
