"""How words and energies respond to the slots of an error model: exactly where the light cones allow, or truncated.

A budget's `work` chooses the method and the threshold, and no clock is read, since a queue may take hours.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import sparse

from torchprop._runtime.memory import MemoryLimitError
from torchprop.hardware.tuning.errors import ErrorModel
from torchprop.hardware.tuning.exact import ExactEnergy, ExactWords
from torchprop.hardware.tuning.truncated import TruncatedEnergy, TruncatedWords
from torchprop.hardware.words import Words
from torchprop.optimize.quasi_newton import Objective


class WordResponse(Protocol):
    """`uncertainty` is what truncation may have done to each word."""

    uncertainty: np.ndarray

    def values(self, slots: np.ndarray) -> np.ndarray: ...

    def jacobian(self, slots: np.ndarray) -> sparse.csr_array:
        """[words, errors]."""


class EnergyResponse(Protocol):
    """Without the observable's constant. An objective holds within `reach` radians of where it was made.

    Attributes:
        affordable_tapes: So many objectives can be made and minimised within its work.
    """

    reach: float
    affordable_tapes: float
    uncertainty: float

    def value(self, slots: np.ndarray) -> float: ...

    def objective_near(self, slots: np.ndarray) -> Objective:
        """The energy and its gradient, as functions of the slots."""


def word_response(model: ErrorModel, letters: np.ndarray, work: float, memory: int) -> WordResponse:
    with suppress(MemoryLimitError):
        return ExactWords(model, letters, work, memory)
    return TruncatedWords(model, letters, work, memory)


def energy_response(model: ErrorModel, words: Words, work: float, memory: int) -> EnergyResponse:
    with suppress(MemoryLimitError):
        return ExactEnergy(model, words, work, memory)
    return TruncatedEnergy(model, words, work, memory)
