"""The quasi-Newton method, with a spring and a trust region as options."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas

from torchprop._kernels.compiling import summing_kernel

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

DENSE = 2500  # angles, up to which the whole inverse Hessian costs a few milliseconds a step
_MEMORY = 60  # pairs of a move and its change of gradient, which stand in for a larger one
_LONGEST_MOVE = 1.0  # radians; further than that no quadratic model of a rotation holds
_SUFFICIENT, _FLATTENED = 1e-4, 0.9  # the usual constants of Wolfe's conditions
_FACTOR, _TRIES = 3.0, 12  # by which a step is shortened or lengthened, and how often it is shortened


class QuasiNewton:
    """BFGS that can be paused. SciPy's cannot, and its update takes cubic time.

    `stiffness` is about the second derivative by each angle. `spring` holds each angle at its start
    with that share of its stiffness, and no angle moves further than `reach`. `energy` leaves the spring out.
    """

    def __init__(
        self,
        objective: Objective,
        angles: np.ndarray,
        stiffness: Any,
        *,
        dense: int = DENSE,
        spring: float = 0.0,
        reach: float = np.inf,
    ) -> None:
        self._objective, self._origin, self._reach, self._springs = objective, angles, reach, spring * stiffness
        self._scale = np.broadcast_to(1 / ((1 + spring) * stiffness), len(angles))
        self._inverse = np.diag(self._scale) if 0 < len(angles) <= dense else None  # only its lower triangle counts
        self._pairs: list[tuple[np.ndarray, np.ndarray, float]] = []
        self.angles, self.evaluations = angles, 0
        self._value, self._gradient, self.energy = self._at(angles)

    @property
    def numbers_held(self) -> int:
        """A step reads each of them about once."""
        return 2 * _MEMORY * len(self.angles) if self._inverse is None else self._inverse.size // 2

    def learn_from(self, other: QuasiNewton, origins: np.ndarray) -> None:
        """Take over the curvature among the angles that both have. `origins` are their places there, or -1."""
        ours, theirs = np.flatnonzero(origins >= 0), origins[origins >= 0]
        is_same = np.array_equal(origins, np.arange(len(other.angles)))
        if is_same:
            self._inverse, self._pairs, self._scale = other._inverse, other._pairs, other._scale
        elif self._inverse is not None and other._inverse is not None:
            for source, target in zip(theirs.tolist(), ours.tolist(), strict=True):
                self._inverse[target, ours] = other._inverse[source, theirs]

    @property
    def inverse_hessian(self) -> np.ndarray:
        """As far as it has been learnt; without a dense one, only its diagonal's first guess."""
        lower = np.diag(self._scale) if self._inverse is None else np.tril(self._inverse)
        return lower + np.tril(lower, -1).T

    @inverse_hessian.setter
    def inverse_hessian(self, matrix: np.ndarray) -> None:
        self._inverse = None if self._inverse is None else np.ascontiguousarray(matrix)

    def release(self) -> None:
        """Let go of the objective and what it holds. Only `learn_from` can use this optimiser afterwards."""
        del self._objective

    def _at(self, angles: np.ndarray) -> tuple[float, np.ndarray, float]:
        (energy, gradient), stretch = self._objective(angles), angles - self._origin
        self.evaluations += 1
        return energy + (self._springs * stretch) @ stretch / 2, gradient + self._springs * stretch, energy

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        if self._inverse is not None:
            _multiply(self._inverse, -gradient, direction := np.zeros(len(gradient)))
            return direction
        direction, weights = -gradient, []
        for move, change, curvature in reversed(self._pairs):
            weights.append(move @ direction / curvature)
            direction = blas.daxpy(change, direction, a=-weights[-1])
        direction *= self._scale
        for move, change, curvature in self._pairs:
            direction = blas.daxpy(move, direction, a=weights.pop() - change @ direction / curvature)
        return direction

    def _learn(self, move: np.ndarray, change: np.ndarray) -> None:
        if (curvature := move @ change) <= 0:
            return
        if self._inverse is None:
            self._pairs = [*self._pairs[-_MEMORY:], (move, change, curvature)]
            self._scale = self._scale * (curvature / (change @ (self._scale * change)))
        else:
            _multiply(self._inverse, change / curvature, image := np.zeros(len(move)))
            _add_both_products(self._inverse, move, (1 + change @ image) / (2 * curvature) * move - image)

    def _within_reach(self, move: np.ndarray) -> np.ndarray:
        stretch = self.angles - self._origin
        return move if self._reach == np.inf else np.clip(move, -self._reach - stretch, self._reach - stretch)

    def step(self) -> bool:
        """False if no step lowers the energy."""
        is_free = (self.angles - self._origin) * -np.sign(self._gradient) < self._reach * (1 - 1e-9)
        move = self._direction(self._gradient * is_free) * is_free
        move /= max(np.abs(move).max(initial=0), _LONGEST_MOVE) / _LONGEST_MOVE
        for attempt in range(_TRIES):
            taken = self._within_reach(move / _FACTOR**attempt)
            if self._value + (slope := taken @ self._gradient) >= self._value:  # uphill, or lost in rounding
                continue
            if (found := self._at(self.angles + taken))[0] < self._value + _SUFFICIENT * slope:
                break
        else:
            return False
        # Where the slope has hardly flattened, as on the way off a saddle, the step was far too short.
        while (
            found[1] @ taken < _FLATTENED * (self._gradient @ taken) and _FACTOR * np.abs(taken).max() < _LONGEST_MOVE
        ):
            longer = self._within_reach(_FACTOR * taken)
            if (farther := self._at(self.angles + longer))[0] >= found[0]:
                break
            taken, found = longer, farther
        self._learn(taken, (found[1] - self._gradient) * is_free)
        self.angles, (self._value, self._gradient, self.energy) = self.angles + taken, found
        return True


# SciPy's BLAS has both of these, but it is several times slower at these sizes, and holds Python's lock.
@summing_kernel
def _multiply(lower: np.ndarray, vector: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(vector)):
        row, ours, total = lower[i, :i], vector[i], 0.0
        for j in range(len(row)):
            total += row[j] * vector[j]
            product[j] += row[j] * ours
        product[i] += total + lower[i, i] * ours


@summing_kernel
def _add_both_products(lower: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(first)):
        row, a, b = lower[i, : i + 1], first[i], second[i]
        for j in range(len(row)):
            row[j] += a * second[j] + b * first[j]
