"""What the neighbours teach: how much stronger the noise is than its calibration, and what extrapolation misses.

Repeating the gates does not multiply all noise alike, and leaves that of the initial state alone. So the neighbours go
through the same extrapolation as the circuit, and their miss is fitted as a share of their exponents.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop.hardware.mitigation.extrapolation import LEAST_DAMPING, richardson
from torchprop.hardware.mitigation.neighbours import Neighbours

# The noise's strength is sought among these multiples of the calibration's, which are 3% apart.
_STRENGTHS = np.geomspace(1e-2, 1e4, 461)
# Noise that the levels do not multiply is taken to leave at least this share of a value.
_LEAST_FACTOR = 0.5
# Paths differ in their strength by at most this share, as far as the fit allows for it.
_MOST_SCATTER = 0.5
# Until the neighbours show more, the miss is taken for a normal number whose width is this share of the exponent.
USUAL_MISS = 0.02
# In the fit, an exponent counts as larger by this. A path through no gate can miss too.
_LEAST_EXPONENT = 1e-3


class Lesson(NamedTuple):
    """Extrapolation gives a word 1 + `miss` * `reach(exponent)` times its value, for the calibration's exponent.

    Attributes:
        strength: Of the noise, as a multiple of the calibration's.
        slopes: Of `miss` by the neighbours' dampings, of shape [levels, rows].
        variance: Of `miss`, from the scatter of the neighbours. It includes that of their shots.
        unseen_variance: Of the part of the true miss that is too small for them to show.
        weights: They extrapolate the dampings of each row, and have the shape [levels, rows].
        trust: The weight of each row's miss in the fit.
        misses, residuals: Each row's miss, and what the fit leaves of it.
    """

    strength: float
    miss: float
    slopes: np.ndarray
    variance: float
    unseen_variance: float
    weights: np.ndarray
    trust: np.ndarray
    misses: np.ndarray
    residuals: np.ndarray


def reach(exponents: np.ndarray) -> np.ndarray:
    return exponents + _LEAST_EXPONENT


def learnt(levels: np.ndarray, neighbours: Neighbours, dampings: np.ndarray) -> Lesson:
    """`dampings` are the measured means over the ideal ones, of shape [levels, rows]."""
    stated = np.multiply.outer(levels, neighbours.exponents)
    strength = float(min(_STRENGTHS, key=lambda each: _squared_residual(np.exp(-each * stated), dampings)))
    exponents = strength * stated
    expected = np.exp(-exponents) * np.cosh(_scatter(exponents, dampings) * exponents.clip(max=1))
    weights = richardson(levels) / expected.clip(LEAST_DAMPING)
    misses = (weights * dampings).sum(0) - 1

    reaches = reach(neighbours.exponents)
    trust = reaches / np.square(weights).sum(0)
    trust /= trust @ reaches
    miss = float(trust @ misses)
    residuals = misses - miss * reaches
    variance = neighbours.variance_of_a_sum(trust * residuals)
    # By empirical Bayes, a miss that may be mere scatter is mostly left out, and a clear one is taken in full.
    prior = max((USUAL_MISS * strength) ** 2, miss**2 - variance)
    share = prior / (prior + variance)
    slopes = share * trust * weights
    unseen_variance = (1 - share) ** 2 * prior
    return Lesson(
        strength, share * miss, slopes, share**2 * variance, unseen_variance, weights, trust, misses, residuals
    )


def _squared_residual(expected: np.ndarray, dampings: np.ndarray) -> float:
    """A factor that all levels share is left free, since it says nothing of the noise that they multiply."""
    factor = (expected * dampings).sum() / max(np.square(expected).sum(), LEAST_DAMPING)
    return float(np.square(dampings - max(factor, _LEAST_FACTOR) * expected).sum())


def _scatter(exponents: np.ndarray, dampings: np.ndarray) -> float:
    """A path with more noise than expected has it at every level, while the errors of two levels are independent."""
    expected = np.exp(-exponents[:2])
    slopes = (expected * exponents[:2]).prod(0)
    residuals = dampings[:2] - expected
    products = (residuals - residuals.mean(1, keepdims=True)).prod(0)
    square = (slopes @ products) / max(slopes @ slopes, np.finfo(float).tiny)
    return float(np.sqrt(np.clip(square, 0, _MOST_SCATTER**2)))
