"""How far a truncated value may be from the true one, judged from tighter thresholds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchprop._memory import MemoryLimitError
from torchprop.methods.numeric.model import Model
from torchprop.methods.numeric.steps import Rule

STEP = 3.0  # between the thresholds of a series


def tail_of(series: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """How far the last of the values at ever tighter thresholds may still move.

    Two neighbours can agree and both be wrong, so earlier changes count too, halved for each step back.
    """
    changes = np.abs(np.diff(series, axis=0))[::-1][:3]
    return np.max([change / 2**age for age, change in enumerate(changes)], axis=0)


def error_of(
    model: Model, arguments: np.ndarray, coefficients: np.ndarray, shown: np.ndarray, rule: Rule, max_memory: int
) -> np.ndarray:
    """For values `shown` at the threshold of `rule`."""
    series = [model.values(arguments, coefficients, replace(rule, threshold=rule.threshold * STEP), max_memory), shown]
    for level in (1, 2):
        try:
            tighter = replace(rule, threshold=rule.threshold / STEP**level)
            series.append(model.values(arguments, coefficients, tighter, max_memory))
        except MemoryLimitError:
            break
    return np.abs(shown - series[-1]) + 2 * tail_of(series) + rule.threshold
