"""The one loop around the quasi-Newton method."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from torchprop._kernels.threads import stop_if_cancelled
from torchprop.optimize.quasi_newton import QuasiNewton


class Fit(NamedTuple):
    """`energies` are those at the start and after each step. `is_stuck` says that no step lowered the last."""

    energies: list[float]
    is_stuck: bool

    @property
    def steps(self) -> int:
        return len(self.energies) - 1

    @property
    def gain(self) -> float:
        return self.energies[0] - self.energies[-1]

    def recent_gain(self, steps: int) -> float:
        """Of so many last steps. It is infinite until there have been as many."""
        if self.steps < steps:
            return math.inf
        return self.energies[-1 - steps] - self.energies[-1]

    def has_stalled(self, steps: int, share: float) -> bool:
        """Whether so many last steps have added less than this share to the gain."""
        return self.recent_gain(steps) < share * self.gain


def fit(
    optimizer: QuasiNewton,
    *,
    max_steps: float = math.inf,
    max_evaluations: float = math.inf,
    until: Callable[[Fit], bool] | None = None,
) -> Fit:
    """Take steps up to a limit, or until none lowers the energy. The angles are then the optimiser's.

    `until` is asked before each step, and ends the fit with True. If it or the objective raises TimeoutError, as a
    spent budget does, the fit ends at its last whole step.

    >>> import numpy as np
    >>> optimizer = QuasiNewton(lambda x: (x @ x, 2 * x), np.ones(2), stiffness=2.0)
    >>> float(fit(optimizer, until=lambda so_far: so_far.recent_gain(1) < 1e-9).gain)
    2.0
    """
    so_far = Fit([optimizer.energy], is_stuck=False)
    with suppress(TimeoutError):
        while so_far.steps < max_steps and optimizer.evaluations < max_evaluations:
            stop_if_cancelled()
            if until is not None and until(so_far):
                break
            if not optimizer.step():
                return so_far._replace(is_stuck=True)
            so_far.energies.append(optimizer.energy)
    return so_far
