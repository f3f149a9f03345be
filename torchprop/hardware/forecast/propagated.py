"""The forecast by truncated Pauli propagation, with the uncertainty of a ladder of thresholds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.clock import now
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.hardware.device.gate_sets import as_rotations, rotations_in
from torchprop.hardware.device.native import is_trained, with_angles
from torchprop.hardware.forecast.base import CALL_SECONDS, Energy, Forecast, fitted_angles, nearest_quarter_turns
from torchprop.hardware.words import Words
from torchprop.lowering.steps import lower
from torchprop.methods.numeric.estimates import FEWEST_RUNGS, STEP, Ladder, thresholds_from
from torchprop.methods.numeric.model import Model, Recording
from torchprop.methods.numeric.steps import Rule
from torchprop.optimize.quasi_newton import QuasiNewton

# Preparing more words than these takes longer than any budget.
_MOST_WORDS = 200_000
# The ladder starts at this share of the largest coefficient. So many rungs take it to about 1e-9 of that.
_FIRST_THRESHOLD = 1e-1
_MOST_RUNGS = 18
# There is no forecast without the first rungs. So they may go on until so many times the limit, or so many seconds.
_OVERTIME = 1.3
_LEAST_OVERTIME = 5.0
# A ladder that takes so many times its counted work on the clock is stopped, to leave time for what comes after it.
_MOST_SLOWDOWN = 3

# An optimiser would seek out the errors of a tape. So the tape looks so many radians around its angles, the angles keep
# to a trust region of so many radians, and a proximal term holds each with this share of its stiffness.
_TAPE_RADIUS = 0.01
_TRUST_RADIUS = 0.05
_PROXIMAL_SHARE = 0.3
# A tape's entry takes so many counted seconds in a replay.
_ENTRY_SECONDS = 1.5e-8


class PropagatedForecast(Forecast):
    def __init__(self, operations: Sequence[Operation], words: Words, budget: Budget, memory: int) -> None:
        super().__init__(operations, words, memory)
        if len(words.letters) > _MOST_WORDS:
            raise MemoryLimitError(
                f"{len(words.letters):,} words are too many to propagate, and the circuit is too deep to contract"
            )
        self.value = words.constant
        self.uncertainty = self._whole_range(self.value)
        self.is_cut_short = True
        if now() > _overtime_deadline(budget):
            return
        self._quarters = nearest_quarter_turns(self.angles)
        circuit = _around_quarter_turns(operations, self._quarters, words.num_qubits)
        self._model = Model(lower(circuit, list(words.to_sum()._terms)), [range(len(words.letters))])
        try:
            self._ladder = self._descended(budget)
        except TimeoutError:
            return
        _, self.value, self.uncertainty = self._energy_of(self._ladder, self.angles)
        self.is_cut_short = self._ladder.stopped == "time" and len(self._ladder.readings) < FEWEST_RUNGS
        if self.is_cut_short:
            self.uncertainty = self._whole_range(self.value)

    def _ladder_at(self, angles: np.ndarray, deadline: float) -> Ladder:
        rests = angles - self._quarters
        return self._model.ladder(rests, self._words.coefficients, rule_for_a_device(0.0), self._memory, deadline)

    def _descended(self, budget: Budget) -> Ladder:
        """The first rungs are taken whatever their work, and the others as far as the budget allows."""
        first = _FIRST_THRESHOLD * np.abs(self._words.coefficients).max()
        thresholds = list(itertools.islice(thresholds_from(first), _MOST_RUNGS))
        deadline = budget.deadline
        if deadline < math.inf:
            deadline = min(deadline, now() + _MOST_SLOWDOWN * budget.work)
        ladder = self._ladder_at(self.angles, _overtime_deadline(budget)).descend(thresholds[:FEWEST_RUNGS])
        if ladder.stopped != "thresholds":
            return ladder
        ladder.read = self._ladder_at(self.angles, deadline).read
        return ladder.descend(thresholds[FEWEST_RUNGS:], max_work=budget.work)

    def _energy_of(self, ladder: Ladder, angles: np.ndarray) -> Energy:
        value = ladder.values.item() + self._words.constant
        uncertainty = ladder.uncertainty.item()
        if math.isnan(uncertainty):
            uncertainty = self._whole_range(value)
        return Energy(angles, value, uncertainty)

    def _whole_range(self, value: float) -> float:
        """How far any energy can be from this one."""
        return abs(value - self._words.constant) + float(np.abs(self._words.coefficients).sum())

    def retrained(self, budget: Budget) -> Energy:
        """What a tape has found counts only if a fresh ladder, down to a tighter threshold, clearly confirms it."""
        if self.is_cut_short:
            return self._untrained
        propagations = budget.work / (self._ladder.readings[-1].work + CALL_SECONDS)
        if not self._can_retrain(propagations, budget):
            return self._untrained
        try:
            angles = self._fitted_on_a_tape(STEP * self._ladder.thresholds[-1], budget)
            ladder = self._ladder_at(angles, _overtime_deadline(budget)).descend(self._ladder.thresholds)
        except (MemoryLimitError, TimeoutError):
            return self._untrained
        found = self._energy_of(ladder, angles)
        if found.value + max(found.uncertainty, self.uncertainty) < self.value:
            return found
        return self._untrained

    def _fitted_on_a_tape(self, threshold: float, budget: Budget) -> np.ndarray:
        coefficients = self._words.coefficients
        rule = rule_for_a_device(threshold, _TAPE_RADIUS)
        rests = self.angles - self._quarters
        recording = self._model.record(rests, coefficients, rule, self._memory, deadline=budget.deadline)

        def objective(angles: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradient, _ = self._model.replay(recording, angles - self._quarters, coefficients, np.ones(1))
            return float(values[0]), gradient

        optimizer = QuasiNewton(
            objective, self.angles, self._words.stiffness, reach=_TRUST_RADIUS, spring=_PROXIMAL_SHARE
        )
        return fitted_angles(optimizer, budget.work / (replay_seconds(recording) + CALL_SECONDS), budget)


def replay_seconds(recording: Recording) -> float:
    """As they are counted, and not by the clock."""
    return _ENTRY_SECONDS * sum(len(tape.entries) for tape in recording.tapes)


def _overtime_deadline(budget: Budget) -> float:
    return budget.deadline + max((_OVERTIME - 1) * budget.seconds, _LEAST_OVERTIME - budget.seconds)


def rule_for_a_device(threshold: float, radius: float = 0.0) -> Rule:
    """A device has thousands of faint channels, which all push one way.

    So every word gets every factor, and what decays to 0 is followed as if it came from all the channels on its qubit
    at once.
    """
    return Rule(threshold, radius, decay=1.0, patience=0.0, damping=100.0)


def _around_quarter_turns(operations: Sequence[Operation], quarters: np.ndarray, num_qubits: int) -> Circuit:
    """Whole quarter turns are Clifford gates, which cost nothing. Only the rest of an angle is a parameter."""
    circuit = Circuit(num_qubits)
    rests = with_angles(operations, [circuit.parameter(f"rest[{k}]") for k in range(len(quarters))])
    for whole, rest in zip(with_angles(operations, quarters.tolist()), rests, strict=True):
        if whole.name in ("u", "r"):
            for (axis, scale, index), fixed in zip(rotations_in(whole.name), as_rotations(whole), strict=True):
                # The model takes only bare parameters, so two flips reverse an RZ.
                flip = [Operation("x", whole.qubits)] if scale < 0 else []
                free = Operation(f"r{axis.lower()}", whole.qubits, (rest.angles[index or 0],))
                circuit._operations += [fixed, *flip, free, *flip]
        elif is_trained(whole) and whole.angles:
            circuit._operations += [whole, rest]
        else:
            circuit._operations.append(whole)
    return circuit
