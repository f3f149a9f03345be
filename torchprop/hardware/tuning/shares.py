"""In which bases the energy is measured, and how the shots are shared among the rounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchprop.hardware.measurement.allocation import allocate, members_of
from torchprop.hardware.measurement.limits import Limits
from torchprop.hardware.placement.placed import Placed
from torchprop.hardware.tuning.cones import Group
from torchprop.hardware.tuning.mirrored import Look, fewest_shots
from torchprop.hardware.tuning.observing import Survey

# Confirming gets this share of the shots, and the gradient this one if it is measured at all.
_CONFIRMING_SHARE = 0.35
_GRADIENT_SHARE = 0.5
# It is measured only if that tells each angle to so many radians. The fitted model is better than any rougher one.
_GRADIENT_RESOLUTION = 0.02
# The bases of the energy are repeated so often on average, in proportion to their spreads, if the shots suffice.
# Beside each average stands how many times as often the probes run as the move's two ends.
_REPEATS = ((2.0, 3), (1.5, 2), (1.5, 1), (0.0, 1), (0.0, 0))
# At this share of the largest coefficient as its precision, an allocation is not held back by the fewest shots.
_FINE = 1e-6


class Shares(NamedTuple):
    """The shots of each round, and the energy's bases with their repeats and with their words' weights in one row."""

    observing: int
    gradient: int
    confirming: int
    bases: np.ndarray
    repeats: np.ndarray
    all_weights: np.ndarray
    spread: float  # An energy from n shots has this standard error, over the root of n.
    probe_repeats: int  # It is 0 if the shots suffice for the ends of the move alone.

    def weights(self, letters: np.ndarray) -> list[np.ndarray]:
        sizes = list(map(len, members_of(self.bases, letters)))
        return np.split(self.all_weights, np.cumsum(sizes)[:-1])

    def looks_at(self, first: np.ndarray, second: np.ndarray, times: int = 1) -> list[Look]:
        """Two sets of angles take turns, in each basis."""
        repeated = zip(self.bases, (times * self.repeats).tolist(), strict=True)
        return [Look(angles, basis, repeats) for basis, repeats in repeated for angles in (first, second)]


def shares_of(shots: int, placed: Placed, survey: Survey, groups: Sequence[Group], limits: Limits) -> Shares:
    """It raises ValueError if the shots are too few. `groups` are the angles that one circuit can shift together."""
    words = placed._words
    allocation = allocate(placed._native, words, _FINE * np.abs(words.coefficients).max(), 1 << 62)
    spreads = allocation.spreads[: len(allocation.bases)]
    weights = np.concatenate(allocation.weights)
    for average, probe_repeats in _REPEATS:
        repeats = np.maximum(np.round(average * spreads / spreads.mean()), 1).astype(int)
        spread = math.sqrt(repeats.sum() * (spreads**2 / repeats).sum())
        shares = Shares(0, 0, 0, allocation.bases, repeats, weights, spread, probe_repeats)
        looks = shares.looks_at(placed.theta.numpy(), placed.theta.numpy())
        probes = shares.looks_at(placed.theta.numpy(), placed.theta.numpy(), probe_repeats) if probe_repeats else []
        to_confirm = fewest_shots(looks + probes, words.letters, limits)
        if to_confirm <= _CONFIRMING_SHARE * shots:
            break
    to_observe = fewest_shots(survey.looks, survey.letters, limits)
    if shots < to_observe + to_confirm:
        raise ValueError(f"shots={shots:,} are too few: tuning this circuit takes at least {to_observe + to_confirm:,}")

    confirming = min(max(int(_CONFIRMING_SHARE * shots), to_confirm), shots - to_observe)
    gradient = int(_GRADIENT_SHARE * shots)
    is_measured = (
        gradient <= shots - confirming - to_observe
        and _resolves_the_gradient(gradient, spread, groups, words.stiffness)
        and fewest_shots(looks * len(groups), words.letters, limits) <= gradient
    )
    if not is_measured:
        gradient = 0
    return shares._replace(observing=shots - confirming - gradient, gradient=gradient, confirming=confirming)


def _resolves_the_gradient(shots: int, spread: float, groups: Sequence[Group], stiffness: float) -> bool:
    if not groups:
        return False
    # A group sees only the words of its light cones, and their spread grows with the root of their number.
    seen = max(np.bincount(owners + 1)[1:].max() / len(owners) for _, owners in groups)
    return spread * math.sqrt(seen * len(groups) / shots) < _GRADIENT_RESOLUTION * stiffness
