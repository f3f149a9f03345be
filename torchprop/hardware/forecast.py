"""The energy after gates and channels, and retraining it: exact where the light cones allow, or else propagated."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from torchprop._memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.hardware.native import angles_in, with_angles
from torchprop.hardware.network import Network
from torchprop.hardware.words import Words
from torchprop.lowering.steps import lower
from torchprop.methods.numeric.estimates import STEP, tail_of
from torchprop.methods.numeric.model import Model
from torchprop.methods.numeric.steps import Rule
from torchprop.optimize.quasi_newton import Objective, QuasiNewton

_GRADIENT = 3.5  # times a value, which a value with its gradient takes
_MOST_STEPS, _WINDOW, _SETTLED = 400, 20, 0.01  # training ends when so many steps add less than this share to its gain
_LEAST_SERIES, _MISJUDGED = 3, 3  # thresholds for an uncertainty; and times the budget
_FIRST_THRESHOLD, _LAST_THRESHOLD = 1e-1, 1e-9  # over the largest coefficient
_TIGHTER, _WORD_SECONDS = 4, 6e-9  # how much longer the next threshold takes; and a word at each step of a propagation
_RADIUS, _REACH, _SPRING = 0.01, 0.05, 0.3  # of a tape, whose errors the optimiser would seek out
_ROUNDED = 0.05  # of the corner that a pull has at a quarter turn, so that the optimiser can rest there
_MOST_WORDS = 200_000  # that are propagated


def _rule(threshold: float, radius: float = 0.0) -> Rule:
    """A device has thousands of faint channels, which all push one way. So every word gets every factor, and what
    decays to 0 is followed as if it came from all the channels on its qubit at once."""
    return Rule(threshold, radius, decay=1.0, patience=0.0, damping=100.0)


class Budget(NamedTuple):
    """`seconds` are estimated from counted work, so they decide alike on any machine. `deadline` is on the clock."""

    seconds: float
    memory: int
    deadline: float = math.inf

    def share(self, share: float) -> Budget:
        return self._replace(seconds=share * self.seconds)


class Forecast:
    """`value` is the energy at the operations' own angles."""

    value: float
    uncertainty = 0.0

    def __init__(self, operations: Sequence[Operation], words: Words, budget: Budget, only_exact: bool = False) -> None:
        self.angles, self._words, self._budget = angles_in(operations), words, budget
        self.network: Network | None = None
        with suppress(MemoryLimitError):
            self.network = Network(operations, words.letters, budget.memory, max(budget.seconds, 1.0))
        if self.network:
            self.value = self.at(self.angles)
        elif not only_exact:
            self._propagate(operations)

    def _propagate(self, operations: Sequence[Operation]) -> None:
        words, budget = self._words, self._budget
        if len(words.letters) > _MOST_WORDS:
            raise MemoryLimitError(
                f"{len(words.letters):,} words are too many to propagate, and the circuit is too deep to contract"
            )
        # Whole quarter turns are Clifford gates, which cost nothing. Only the rest of an angle is propagated.
        circuit, self._quarters = Circuit(words.letters.shape[1]), np.round(self.angles / (math.pi / 2)) * math.pi / 2
        rests = with_angles(operations, [circuit.parameter(f"rest[{k}]") for k in range(len(self.angles))])
        for whole, rest in zip(with_angles(operations, self._quarters.tolist()), rests, strict=True):
            if whole.name == "u":
                parts = (("rz", 2), ("ry", 0), ("rz", 1))
                circuit._operations += [
                    Operation(name, op.qubits, (op.angles[k],)) for name, k in parts for op in (whole, rest)
                ]
            else:
                circuit._operations += [whole] if whole is rest or not whole.angles else [whole, rest]
        lowered = lower(circuit, list(words.to_sum()._terms))
        self._model, series, spent = Model(lowered, [range(len(words.letters))]), list[float](), 0.0
        largest = np.abs(words.coefficients).max()
        self._threshold, self._seconds, began = STEP * _FIRST_THRESHOLD * largest, 0.0, time.monotonic()
        while self._threshold > _LAST_THRESHOLD * largest:
            if len(series) >= _LEAST_SERIES and spent + _TIGHTER * self._seconds > budget.seconds:
                break
            # The estimates decide; the clock only stops a propagation that they have badly misjudged.
            deadline = (
                min(budget.deadline, began + _MISJUDGED * budget.seconds) if budget.deadline < math.inf else math.inf
            )
            self._threshold /= STEP
            try:
                series.append(self.at(self.angles, deadline if len(series) >= _LEAST_SERIES else math.inf))
            except (MemoryLimitError, TimeoutError):
                if len(series) < _LEAST_SERIES:
                    raise
                self._threshold *= STEP
                break
            self._seconds = self._model.peak_words * len(lowered.steps) * _WORD_SECONDS
            spent += self._seconds
        self.value, self.uncertainty = series[-1], float(2 * tail_of(np.array(series)) + self._threshold)

    def at(self, angles: np.ndarray, deadline: float = math.inf) -> float:
        words = self._words
        if self.network:
            return float(self.network.values(torch.from_numpy(angles)).numpy() @ words.coefficients) + words.constant
        rule, memory = _rule(self._threshold), self._budget.memory
        return (
            float(self._model.values(angles - self._quarters, words.coefficients, rule, memory, deadline)[0])
            + words.constant
        )

    @torch.enable_grad()
    def slopes(self, angles: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The exact energy, and its gradients by the angles and by the network's further noise."""
        assert self.network
        leaves = [each.requires_grad_() for each in (torch.from_numpy(angles), *self.network.no_noise())]
        energy = self.network.values(*leaves) @ torch.from_numpy(self._words.coefficients)
        if not energy.requires_grad:
            return energy.item(), [np.zeros(len(leaf)) for leaf in leaves]
        # In torch 2.6, the zeros that stand for an unused leaf's gradient require one themselves.
        gradients = torch.autograd.grad(energy, leaves, materialize_grads=True)
        return energy.item(), [each.numpy(force=True) for each in gradients]

    def gradients_in(self, budget: Budget) -> float:
        """How many exact ones fit."""
        fits = self.network is not None and self.network.kept_bytes < budget.memory
        return budget.seconds / (_GRADIENT * self.network.seconds + 1e-3) if self.network and fits else 0.0

    def _on_a_tape(self, budget: Budget) -> Objective:
        model, coefficients = self._model, self._words.coefficients
        rule = _rule(self._threshold * STEP, _RADIUS)
        tape = model.record(self.angles - self._quarters, coefficients, rule, budget.memory)

        def objective(angles: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradient, _ = model.replay(tape, angles - self._quarters, coefficients, np.ones(1))
            return float(values[0]), gradient

        return objective

    def retrained(self, budget: Budget, pulls: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """Angles and their value. What a tape has found counts only if a tighter threshold clearly confirms it.

        With `pulls`, an angle pays up to so much for not being a quarter turn, and the value may rise.
        """

        def exact(angles: np.ndarray) -> tuple[float, np.ndarray]:
            energy, (gradient, *_) = self.slopes(angles)
            distances = np.hypot(np.sin(2 * angles), _ROUNDED)
            return energy + float((pulls * distances).sum()), gradient + pulls * np.sin(4 * angles) / distances

        most = min(self.gradients_in(budget) if self.network else budget.seconds / (self._seconds + 1e-3), _MOST_STEPS)
        if most < 3 or not len(self.angles) or time.monotonic() > budget.deadline:
            return self.angles, self.value
        letters, sizes = self._words.letters, np.abs(self._words.coefficients)
        stiffness = max(float(sizes @ letters.any(1)) / letters.shape[1], 1e-12)
        try:
            objective, limits = (exact, {}) if self.network else (self._on_a_tape(budget), {"spring": _SPRING})
        except MemoryLimitError:
            return self.angles, self.value
        reach = math.inf if self.network else _REACH
        optimizer = QuasiNewton(objective, self.angles, min(stiffness, 4 * sizes.max()), reach=reach, **limits)  # type: ignore[arg-type]
        seen = [optimizer.energy]
        while optimizer.evaluations < most and time.monotonic() < budget.deadline and optimizer.step():
            seen.append(optimizer.energy)
            if len(seen) > _WINDOW and seen[-_WINDOW] - seen[-1] < _SETTLED * (seen[0] - seen[-1]):
                break
        value = self.at(optimizer.angles)
        is_taken = np.any(pulls) or value < self.value - self.uncertainty
        return (optimizer.angles, value) if is_taken else (self.angles, self.value)
