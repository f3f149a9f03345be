"""From a journal's shots to an energy and its variance, one circuit at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchprop.hardware.measurement.error_bars import SumOfMeans
from torchprop.hardware.measurement.journal import Round
from torchprop.hardware.measurement.means import Outcomes, Products
from torchprop.hardware.measurement.plan import Plan
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.measurement.shots import Shots

# Qubits count as misread together if the calibration shows that by so many of its standard errors.
_SIGNIFICANT = 3


class Estimate(NamedTuple):
    value: float
    variance: float
    values: np.ndarray  # Those of the words add up to `value`.
    variance_of_the_shots: float  # It takes them for independent, and leaves out the calibration's.
    repeated_excess: float  # Repeated random numbers have multiplied the variance by so much.
    bias_of_correlations: float  # So much was taken off for qubits that are misread together.


class _Estimator:
    def __init__(self, plan: Plan, ran: Round) -> None:
        self._plan = plan
        self._outcomes = Outcomes(plan, ran)
        self.readouts = self._outcomes.readouts
        self._terms = np.zeros(len(plan.supports))  # Each word has added so much to the energy.
        self._sums = np.zeros(len(plan.supports))
        self._counts = np.zeros(len(plan.supports))

    def values_in(self, basis: int) -> Iterator[tuple[Shots, np.ndarray]]:
        """Each of its circuits, with what each outcome counts for. On the way it adds to the readouts' slopes."""
        rows = self._plan.members[basis]
        weights = self._plan.weights[basis]
        words = Products(self._plan.supports[rows])
        weights_by_qubit = sparse.csr_array(words.by_qubit * weights)
        all_shots = self._outcomes.shots_in(basis)
        self._counts[rows] += all_shots
        for shots, readout in self._outcomes.circuits_of(basis):
            values = []
            for signs, counts in shots.chunks(len(rows)):
                shares = counts / all_shots
                corrected = readout.corrected(signs)
                products = words.of(corrected)
                values.append(weights @ products)
                sums = products @ counts
                self._sums[rows] += sums
                self._terms[rows] += weights * sums / all_shots
                with_qubit = weights_by_qubit @ products
                readout.by_contrast -= with_qubit @ shares / readout.contrast
                readout.by_offset -= (with_qubit / corrected) @ shares / readout.contrast
            yield shots, np.concatenate(values)

    def values_of_the_words(self, energy: float) -> np.ndarray:
        """Once all bases have been gone through."""
        plan = self._plan
        coefficients = np.bincount(np.concatenate(plan.members), np.concatenate(plan.weights), len(plan.supports))
        counts = np.maximum(self._counts, 1)
        return adding_up_to(energy, coefficients, self._sums / counts, 1 / counts)

    def bias_of_correlations(self) -> tuple[float, float]:
        """What qubits that are misread together have added to the energy, and its variance; zeros if none shows.

        In a calibration each corrected outcome has the mean 1, up to its sign. So has their product if the qubits are
        misread independently. Otherwise the product's mean is the factor by which its word is off.
        """
        words = Products(self._plan.supports)
        terms_by_qubit = words.by_qubit @ self._terms
        factors = np.zeros(len(self._terms))
        count = 0
        total = 0.0
        squares = 0.0
        for readout in self.readouts:
            for circuits, sign in readout.calibrations():
                for signs, counts in (chunk for shots in circuits for chunk in shots.chunks(len(factors))):
                    corrected = sign * readout.corrected(signs)
                    products = words.of(corrected)
                    factors += products @ counts
                    # What single qubits explain is taken off, since the calibration has corrected that.
                    excess = self._terms @ (products - 1) - terms_by_qubit @ (corrected - 1)
                    count += counts.sum()
                    total += excess @ counts
                    squares += excess**2 @ counts
        variance = max(squares - total**2 / count, 0.0) / count**2
        if (total / count) ** 2 <= _SIGNIFICANT**2 * variance or factors.min() <= 0:
            return 0.0, 0.0
        return float(self._terms @ (1 - count / factors)), variance


def adding_up_to(energy: float, coefficients: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The energy weighs the bases so that its words' errors cancel. The means move as little as they can to agree."""
    shares = coefficients * variances
    if not shares.any():
        return means
    return means + shares * (energy - coefficients @ means) / (coefficients @ shares)


def estimate(plan: Plan, ran: Round, service: Service) -> Estimate:
    """Without the observable's constant."""
    estimator = _Estimator(plan, ran)
    means = SumOfMeans(service)
    value = sum(means.add(estimator.values_in(basis)) for basis in range(len(plan.bases)))
    of_the_shots = means.independent_variance
    for readout in estimator.readouts:
        readout.add_its_error(means)
    variance = max(means.variance, plan.least_variance)
    excess = means.repeated_variance / max(means.independent_variance, plan.least_variance)
    bias, variance_of_the_bias = estimator.bias_of_correlations()
    if _SIGNIFICANT**2 * bias**2 > variance:  # A smaller one is lost in the error bar.
        variance += variance_of_the_bias
    else:
        bias = 0.0
    value = float(value - bias)
    return Estimate(value, variance, estimator.values_of_the_words(value), of_the_shots, excess, bias)
