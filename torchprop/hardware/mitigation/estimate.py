"""From the shots of a design to the noiseless energy and its variance.

The energy is a smooth function of the means of all circuits. Its slopes by those make it a weighted sum, whose variance
a plain measurement's estimate gives. To that come the scatter of the twirls and of the neighbours, and the misfit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop.hardware.measurement.estimate import Estimate, adding_up_to
from torchprop.hardware.measurement.estimate import estimate as estimate_sum
from torchprop.hardware.measurement.journal import Round
from torchprop.hardware.measurement.means import Outcomes
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.mitigation.design import Design
from torchprop.hardware.mitigation.extrapolation import Extrapolation
from torchprop.hardware.mitigation.offsets import offsets_of
from torchprop.hardware.mitigation.skeleton import Skeleton
from torchprop.hardware.mitigation.starts import Starts
from torchprop.hardware.mitigation.training import learnt, reach
from torchprop.hardware.mitigation.twirling import SET_SIZE
from torchprop.hardware.words import Words

# The circuit is not its neighbours, so a correction that was learnt from them is trusted only to this share.
_TRANSFER_ERROR = 0.3


class _Pooled(NamedTuple):
    """Over all twirls and bases. Each array has the shape [levels, words]."""

    means: np.ndarray
    variances: np.ndarray


class _Readings:
    """The means of each kind of circuit, with the flips of its twirl undone."""

    def __init__(self, design: Design, ran: Round) -> None:
        plan = design.plan
        self._design = design
        self._measured = Outcomes(plan, ran).means()
        flipped = zip(plan.members, design.flips[:, plan.qubits].astype(int), strict=True)
        self.signs = [(-1.0) ** (plan.supports[rows] @ flips) for rows, flips in flipped]
        self.means = [signs * each.values for signs, each in zip(self.signs, self._measured, strict=True)]

    def pooled(self) -> _Pooled:
        design = self._design
        sums, variances, counts = np.zeros((3, len(design.levels), len(design.plan.supports)))
        for kind, level in enumerate(design.set_levels.repeat(SET_SIZE)):
            rows = design.plan.members[kind]
            sums[level, rows] += self.means[kind]
            variances[level, rows] += self._measured[kind].variances
            counts[level, rows] += 1
        return _Pooled(sums / counts, variances / counts**2)

    def dampings_of_neighbours(self) -> np.ndarray:
        return self._of_neighbours(self.means) * self._design.neighbours.values

    def variances_of_neighbours(self) -> np.ndarray:
        return self._of_neighbours([each.variances for each in self._measured])

    def _of_neighbours(self, of_kinds: list[np.ndarray]) -> np.ndarray:
        """Of shape [levels, rows]."""
        count = len(self._design.levels)
        own = of_kinds[self._design.num_twirls :]
        return np.array([np.concatenate(own[level::count]) for level in range(count)])


def estimate(design: Design, skeleton: Skeleton, words: Words, ran: Round, service: Service) -> Estimate:
    """Without the observable's constant."""
    coefficients = words.coefficients
    readings = _Readings(design, ran)
    measured = readings.dampings_of_neighbours()
    starts = Starts(skeleton, words, design.neighbours, learnt(design.levels, design.neighbours, measured))
    dampings = starts.gains_of_rows * measured
    lesson = learnt(design.levels, design.neighbours, dampings)
    pooled = readings.pooled()
    decays = design.decays._replace(exponents=lesson.strength * design.decays.exponents)
    extrapolation = Extrapolation.fitted(design.levels, decays, *pooled)
    reaches = reach(design.decays.exponents.mean(1))
    common = (1 + lesson.miss * reaches).clip(np.finfo(float).eps)
    corrected = starts.gains_of_words * extrapolation.weights
    extrapolated = (corrected * pooled.means).sum(0)
    by_offsets = -coefficients * extrapolated / common**2
    variances = starts.gains_of_rows**2 * readings.variances_of_neighbours()
    offsets = offsets_of(lesson, design.neighbours, variances, by_offsets)
    excess = (common + offsets.of_words).clip(np.finfo(float).eps)
    gains = corrected / excess
    values = (gains * pooled.means).sum(0)

    weights = _weights_of_twirls(design, gains)
    terms = np.array([own @ means for own, means in zip(weights, readings.means, strict=False)])
    by_miss = -float(coefficients @ (values * reaches / excess))
    by_dampings = by_miss * lesson.slopes + offsets.slopes
    weights += _weights_of_neighbours(design, starts.gains_of_rows * by_dampings)
    signed = [own * signs for own, signs in zip(weights, readings.signs, strict=True)]
    linear = estimate_sum(design.plan.weighted(signed), ran, service)
    energy = float(terms.sum()) - linear.bias_of_correlations

    scatter = _variance_between_sets(design, terms) + by_miss**2 * lesson.variance + offsets.variance
    # The misfits of the words may all have the same sign, so they are added before they are squared.
    misfits = extrapolation.misfits(values) / excess + _TRANSFER_ERROR * np.abs(values * (1 - common))
    misfit = float(np.abs(coefficients) @ misfits) ** 2 + by_miss**2 * lesson.unseen_variance
    misfit += offsets.unseen_variance + (_TRANSFER_ERROR * float(by_offsets @ offsets.of_words)) ** 2
    misfit += starts.variance(values, decays, (by_dampings * dampings).sum(0))
    variance = linear.variance + max(scatter - linear.variance_of_the_shots, 0.0) + misfit
    values = adding_up_to(energy, coefficients, values, (gains**2 * pooled.variances).sum(0))
    return linear._replace(value=energy, variance=variance, values=values)


def _groups_of(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """For each set, the number of its pair of level and basis, and how many sets that has."""
    groups = design.set_levels * len(design.plain.bases) + design.set_bases
    return groups, np.bincount(groups)[groups]


def _weights_of_twirls(design: Design, gains: np.ndarray) -> list[np.ndarray]:
    weights = []
    for level, basis, sets in zip(design.set_levels, design.set_bases, _groups_of(design)[1], strict=True):
        of_the_basis = gains[level, design.plain.members[basis]] * design.plain.weights[basis]
        weights += [of_the_basis / (SET_SIZE * sets)] * SET_SIZE
    return weights


def _weights_of_neighbours(design: Design, slopes: np.ndarray) -> list[np.ndarray]:
    neighbours = design.neighbours
    firsts = np.flatnonzero(np.diff(neighbours.owners)) + 1
    return [of_a_level for own in np.split(slopes * neighbours.values, firsts, 1) for of_a_level in own]


def _variance_between_sets(design: Design, terms: np.ndarray) -> float:
    groups, sizes = _groups_of(design)
    sums = terms.reshape(-1, SET_SIZE).sum(1)
    residuals = sums - np.bincount(groups, sums)[groups] / sizes
    return float(np.square(residuals) @ (sizes / (sizes - 1)))
