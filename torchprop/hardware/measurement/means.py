"""From a round's shots to the means of its words, with the readout corrected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchprop.hardware.measurement.journal import Round
from torchprop.hardware.measurement.plan import Plan
from torchprop.hardware.measurement.readout import Readout, addresses_in
from torchprop.hardware.measurement.shots import Shots


class Means(NamedTuple):
    """Of the words that one kind of circuit sees."""

    values: np.ndarray
    variances: np.ndarray  # They take the shots for independent, and leave out the calibration's error.
    calibration_variances: np.ndarray  # These bound what that adds, which other kinds share.
    shots: int


class Products:
    """It multiplies the outcomes of each word's qubits."""

    def __init__(self, supports: np.ndarray) -> None:
        by_word = sparse.csr_array(supports)
        lengths = np.diff(by_word.indptr)
        self.by_qubit = sparse.csr_array(by_word.T, dtype=float)
        self._first_qubits = by_word.indices[by_word.indptr[:-1]]
        self._further = []
        for k in range(1, lengths.max()):
            rows = np.flatnonzero(lengths > k)
            qubits = by_word.indices[by_word.indptr[rows] + k]
            self._further.append((slice(None) if len(rows) == len(lengths) else rows, qubits))

    def of(self, outcomes: np.ndarray) -> np.ndarray:
        """[qubits, outcomes] to [words, outcomes]."""
        products = outcomes[self._first_qubits]
        for rows, qubits in self._further:
            products[rows] *= outcomes[qubits]
        return products


class Outcomes:
    """It decodes one circuit's shots at a time, since all of them may not fit in memory."""

    def __init__(self, plan: Plan, ran: Round) -> None:
        self._plan = plan
        self._ran = ran
        jobs = range(len(plan.jobs))
        self._addresses = addresses_in(plan, jobs)
        if plan.shares_calibration:
            self.readouts = [Readout(plan, ran, jobs)]
        else:
            self.readouts = [Readout(plan, ran, [job]) for job in jobs]

    def shots_in(self, basis: int) -> int:
        return sum(self._ran.shots(*address) for address in self._addresses[basis])

    def means(self) -> list[Means]:
        return [self._means_in(basis) for basis in range(len(self._plan.bases))]

    def covariance_in(self, basis: int, means: Means) -> np.ndarray:
        """The whole matrix for that basis's `means`. Its diagonal is about their `variances`."""
        squares = sum((products * counts) @ products.T for products, counts in self._products_in(basis))
        return (squares / means.shots - np.outer(means.values, means.values)) / max(means.shots - 1, 1)

    def circuits_of(self, basis: int) -> Iterator[tuple[Shots, Readout]]:
        for job, circuit in self._addresses[basis]:
            shots = Shots(self._ran.outcomes(job, circuit), len(self._plan.qubits))
            yield shots, self.readouts[0 if self._plan.shares_calibration else job]

    def _products_in(self, basis: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The corrected outcomes of its words, of shape [words, outcomes], with the count of each outcome."""
        rows = self._plan.members[basis]
        words = Products(self._plan.supports[rows])
        for shots, readout in self.circuits_of(basis):
            for signs, counts in shots.chunks(len(rows)):
                yield words.of(readout.corrected(signs)), counts

    def _means_in(self, basis: int) -> Means:
        supports = self._plan.supports[self._plan.members[basis]]
        sums = np.zeros(len(supports))
        squares = np.zeros(len(supports))
        shots = 0
        for products, counts in self._products_in(basis):
            sums += products @ counts
            squares += products**2 @ counts
            shots += int(counts.sum())
        values = sums / shots
        # Shots that all agree do not show that no other outcome can occur, so one such outcome is allowed for.
        variances = np.maximum(squares / shots - values**2, 4 / shots) / max(shots - 1, 1)
        by_qubit = sum(readout.variance / readout.contrast**2 for readout in self.readouts) / len(self.readouts) ** 2
        return Means(values, variances, (1 + values**2) * (supports @ by_qubit), shots)
