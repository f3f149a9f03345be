"""What both kinds of forecast offer, and how they retrain their angles."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop.circuit.gates import Operation
from torchprop.hardware.device.native import angles_in
from torchprop.hardware.words import Words
from torchprop.optimize.fitting import Fit, fit
from torchprop.optimize.quasi_newton import QuasiNewton

# An evaluation takes so many counted seconds of Python's, besides its arithmetic.
CALL_SECONDS = 1e-3
# Fewer evaluations gain nothing, and more gain little.
_FEWEST_EVALUATIONS = 3
_MOST_EVALUATIONS = 400
# Retraining ends when the last so many steps have added less than this share to its gain.
_RECENT_STEPS = 19
_MIN_RECENT_GAIN = 0.01


class Energy(NamedTuple):
    """At these angles of the one-qubit gates."""

    angles: np.ndarray
    value: float
    uncertainty: float


class Forecast(ABC):
    """Of one circuit and one observable.

    Attributes:
        angles: The operations' own, at which the energy is `value`, within `uncertainty`.
        is_cut_short: Whether the time ran out before there were enough thresholds to tell an uncertainty. That is then
            the whole range of the energy.
    """

    value: float
    uncertainty = 0.0
    is_cut_short = False

    def __init__(self, operations: Sequence[Operation], words: Words, memory: int) -> None:
        self.angles = angles_in(operations)
        self._words = words
        self._memory = memory

    @abstractmethod
    def retrained(self, budget: Budget) -> Energy:
        """At better angles, or else at its own."""

    @property
    def _untrained(self) -> Energy:
        return Energy(self.angles, self.value, self.uncertainty)

    def _can_retrain(self, evaluations: float, budget: Budget) -> bool:
        if not len(self.angles) or not len(self._words.letters):
            return False
        return evaluations >= _FEWEST_EVALUATIONS and not budget.is_late()


def fitted_angles(optimizer: QuasiNewton, evaluations: float, budget: Budget) -> np.ndarray:
    def is_done(so_far: Fit) -> bool:
        return so_far.has_stalled(_RECENT_STEPS, _MIN_RECENT_GAIN) or budget.is_late()

    fit(optimizer, max_evaluations=min(evaluations, _MOST_EVALUATIONS), until=is_done)
    return optimizer.angles


def nearest_quarter_turns(angles: np.ndarray) -> np.ndarray:
    return np.round(angles / (math.pi / 2)) * math.pi / 2
