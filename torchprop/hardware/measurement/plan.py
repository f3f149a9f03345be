"""Which circuits go into which job, and all that turns their shots into an energy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.allocation import Allocation, allocate, within
from torchprop.hardware.measurement.limits import Limits
from torchprop.hardware.words import Words

# Near an eigenstate all shots may agree, although other outcomes can occur. So an error bar is never smaller than so
# many rare outcomes would make it. They are the four that Agresti and Coull add to the count of a proportion.
_UNSEEN_OUTCOMES = 4
# These fields of a plan are lists of arrays.
_LISTS = ("members", "weights", "jobs")


@dataclass(frozen=True, eq=False)
class Plan:
    """A journal keeps it, so that a measurement can go on whatever a later forecast or release would plan.

    Attributes:
        qubits: Those that are measured.
        bases: Letters, of shape [bases, those qubits].
        supports: Whether each word has a letter on each of those.
        members, weights: As in `Allocation`.
        jobs: For each, the kinds of its circuits; see `Allocation`.
        shots: Of each circuit.
        shares_calibration: Whether one calibration of the readout serves all jobs. Otherwise each has its own.
        least_variance: The energy's variance is taken to be at least this, however well the shots agree.
    """

    qubits: np.ndarray
    bases: np.ndarray
    supports: np.ndarray
    members: list[np.ndarray]
    weights: list[np.ndarray]
    jobs: list[np.ndarray]
    shots: int
    shares_calibration: bool
    least_variance: float

    @staticmethod
    def of(
        words: Words, allocation: Allocation, jobs: list[np.ndarray], shares_calibration: bool, least_variance: float
    ) -> Plan:
        qubits = np.array(words.support)
        return Plan(
            qubits=qubits,
            bases=allocation.bases[:, qubits],
            supports=words.letters[:, qubits] != 0,
            members=allocation.members,
            weights=allocation.weights,
            jobs=jobs,
            shots=allocation.shots,
            shares_calibration=shares_calibration,
            least_variance=least_variance,
        )

    @property
    def total_shots(self) -> int:
        return self.shots * sum(map(len, self.jobs))

    def to_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = dict(vars(self))
        for name in _LISTS:
            arrays[f"{name}_sizes"] = list(map(len, arrays[name]))
            arrays[name] = np.concatenate(arrays[name])
        return arrays

    @staticmethod
    def from_arrays(saved: Mapping[str, Any]) -> Plan:
        values = {field.name: saved[field.name] for field in fields(Plan)}
        for name in _LISTS:
            values[name] = np.split(values[name], np.cumsum(saved[f"{name}_sizes"])[:-1])
        return Plan(**values)

    def weighted(self, weights: list[np.ndarray]) -> Plan:
        """For another sum of the same means."""
        shots = self.shots * np.bincount(np.concatenate(self.jobs))[:-2]
        return replace(
            self, weights=weights, least_variance=_of_unseen_flips(self.supports, self.members, weights, shots)
        )


class Draft(NamedTuple):
    """A plan before its circuits are listed. It tells the shots even where those are far too many to list."""

    words: Words
    allocation: Allocation  # Its repeats of the calibrations are those of all jobs together.
    num_jobs: int
    circuits_in_a_job: int
    shares_calibration: bool

    @property
    def total_shots(self) -> int:
        return self.allocation.shots * int(self.allocation.repeats.sum())

    def to_plan(self) -> Plan:
        repeats = self.allocation.repeats.astype(int)
        kinds = np.repeat(np.arange(len(repeats)), repeats)
        if self.shares_calibration:  # It comes first, so that a stuck readout is found early.
            is_calibration = kinds >= len(self.allocation.bases)
            kinds = np.concatenate([_interleaved(kinds[is_calibration]), _interleaved(kinds[~is_calibration])])
            jobs = np.split(kinds, range(self.circuits_in_a_job, len(kinds), self.circuits_in_a_job))
        else:  # They are dealt like cards, so that each job has its share of each kind.
            jobs = [_interleaved(kinds[job :: self.num_jobs]) for job in range(self.num_jobs)]
        least = max(variance_of_unseen_flips(self.words, self.allocation), _forecast_if_rare(self.allocation))
        return Plan.of(self.words, self.allocation, jobs, self.shares_calibration, least)


def draft_for(native: Native, words: Words, precision: float, limits: Limits) -> Draft:
    allocation = allocate(native, words, precision, limits.most_shots, limits.fewest_shots)
    # The least error bar falls with the shots, and not with their root. It must be within the precision too.
    excess = math.sqrt(variance_of_unseen_flips(words, allocation)) / precision
    return fitted_to(limits, words, allocation._replace(shots=math.ceil(allocation.shots * max(excess, 1))))


def draft_of_circuits(
    letters: np.ndarray, bases: np.ndarray, members: list[np.ndarray], repeats: np.ndarray, shots: int, limits: Limits
) -> Draft:
    """For the means of words, where no sum of them is known yet. The arguments are as in `Allocation`."""
    words = Words(letters, np.zeros(len(letters)), 0.0)
    weights = [np.zeros(len(rows)) for rows in members]
    allocation = Allocation(bases, members, weights, repeats, shots, np.zeros(len(repeats)), np.zeros((2, 1)))
    return fitted_to(limits, words, allocation)


def fitted_to(limits: Limits, words: Words, allocation: Allocation) -> Draft:
    """The sampler's limits may add shots, and never take any away."""
    repeats, shots = within(allocation.repeats, allocation.shots, limits.most_shots)
    shots = limits.taken(shots)
    fewest = limits.fewest_repeats(shots)
    repeats = np.maximum(repeats, fewest)

    room = limits.circuits_in_a_job(shots)
    num_jobs = math.ceil(repeats.sum() / room)
    shares_calibration = room <= 2 * fewest
    if not shares_calibration:
        num_jobs, repeats = _with_own_calibrations(repeats, room, fewest)
    return Draft(words, allocation._replace(repeats=repeats, shots=shots), num_jobs, room, shares_calibration)


def _with_own_calibrations(repeats: np.ndarray, room: int, fewest: int) -> tuple[int, np.ndarray]:
    """The fewest jobs that hold the circuits if all have the same calibrations, and the repeats with those."""
    data = repeats[:-2].sum()

    def calibrations(num_jobs: int) -> np.ndarray:
        return np.maximum(np.ceil(repeats[-2:] / num_jobs), fewest)

    too_few = 0
    enough = int(repeats.sum())
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if math.ceil(data / middle) + calibrations(middle).sum() <= room:
            enough = middle
        else:
            too_few = middle
    # A job of calibrations alone would correct nothing, so each must get a circuit of some basis.
    of_bases = repeats[:-2].copy()
    of_bases[of_bases.argmax()] += max(enough - data, 0)
    return enough, np.concatenate([of_bases, enough * calibrations(enough)])


def _interleaved(kinds: np.ndarray) -> np.ndarray:
    """Of sorted kinds. The repeats of each are spread evenly, so that a drift within a job meets all alike."""
    _, firsts, places, counts = np.unique(kinds, return_index=True, return_inverse=True, return_counts=True)
    position = (np.arange(len(kinds)) - firsts[places] + 0.5) / counts[places]
    return kinds[np.argsort(position, kind="stable")]


def variance_of_unseen_flips(words: Words, allocation: Allocation) -> float:
    """What the energy would get from a few shots in which the qubit that matters most has the other outcome."""
    shots = allocation.shots * allocation.repeats[:-2]
    return _of_unseen_flips(words.letters != 0, allocation.members, allocation.weights, shots)


def _of_unseen_flips(
    supports: np.ndarray, members: list[np.ndarray], weights: list[np.ndarray], shots: np.ndarray
) -> float:
    jumps = [2 * (np.abs(own) @ supports[rows]).max() for rows, own in zip(members, weights, strict=True)]
    return _UNSEEN_OUTCOMES * float(np.max(jumps / shots)) ** 2


def _forecast_if_rare(allocation: Allocation) -> float:
    """The forecast variance, as far as it may come from a few shots alone, in which any qubits have other outcomes."""
    ranges = [2 * np.abs(weights).sum() for weights in allocation.weights] + list(np.abs(allocation.slopes).sum(1))
    shots = allocation.shots * allocation.repeats
    forecast = float(np.sum(allocation.spreads**2 / shots))
    return min(forecast, _UNSEEN_OUTCOMES * float(np.max(ranges / shots)) ** 2)
