"""The energy of a growing circuit: how it is evaluated, fitted and confirmed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.clock import now
from torchprop.growth.gates import Gates
from torchprop.growth.history import Progress
from torchprop.growth.limits import Limits
from torchprop.growth.stage import Stage
from torchprop.growth.start import Start
from torchprop.methods.numeric.estimates import Ladder, Reading, thresholds_from
from torchprop.optimize.fitting import Fit, fit
from torchprop.optimize.quasi_newton import DENSE, Objective, QuasiNewton

# Python's part of one gradient takes so much work.
CALL_WORK = 3e-4
# A plain loop takes so much work for each number that it reads.
NUMBER_WORK = 1e-9
# A gain below this share of `Start.unit` is no reason to go on.
NEGLIGIBLE = 1e-7
# Whether a fit has stalled is told from so many of its last steps.
STALL_STEPS = 5
# A circuit past its limit keeps at least this share of its gates between two fits, so that the rest can make up.
_KEPT_BY_PRUNING = 0.85
# A unit of work takes at most so many seconds. What took longer has waited for something else.
_MAX_SECONDS_OF_WORK = 5
# An uncertainty below this share of the energy needs no tighter threshold.
_PRECISION = 1e-6
# The rungs that a check cannot do without get so many seconds beyond twice their estimate.
_SPARE_SECONDS = 1.0


class Energy(ABC):
    """A new one needs only a `name`, `fit` and `_evaluate`. It counts its work into `progress`.

    Attributes:
        name: What a checkpoint calls it.
        deadline: Past it, a fit ends early or raises TimeoutError.
        is_converged: Whether the last fit was free to reach its minimum, and has nothing left to do there.
        is_variational: Whether a fit can only lower the true energy.
        can_stop_early: Whether a step that the deadline cuts short still gives a stage.
        tighter_cost: How many times a stage's own cost the least check of it takes.
        stall_share: `minimised` ends once `STALL_STEPS` steps gain less than this share of its whole gain.
    """

    name: str
    is_converged = True
    is_variational = True
    can_stop_early = True
    tighter_cost = 0.0
    stall_share = 0.02

    def __init__(self, start: Start, limits: Limits, progress: Progress) -> None:
        self.start = start
        self.limits = limits
        self.progress = progress
        self.deadline = math.inf
        self._last_optimizer: QuasiNewton | None = None

    @abstractmethod
    def fit(self, gates: Gates) -> tuple[Gates, list[float]]:
        """The gates at better angles; and their energy at the threshold of the fit, if it had one."""

    @abstractmethod
    def _evaluate(self, gates: Gates, series: list[float], threshold: float | None) -> Stage: ...

    def evaluate(self, gates: Gates, series: list[float], threshold: float | None = None) -> Stage:
        """By default at the search's own threshold. `series` are the energies at looser ones."""
        work_before = self.progress.work
        began = now()
        stage = self._evaluate(gates, series, threshold)
        return self.with_its_cost(stage, work_before, began)

    def with_its_cost(self, stage: Stage, work_before: float, began: float) -> Stage:
        work = self.progress.work - work_before
        return replace(stage, work=work, seconds=min(now() - began, _MAX_SECONDS_OF_WORK * work))

    def check_deadline(self) -> None:
        if now() > self.deadline:
            raise TimeoutError

    def minimised(self, objective: Objective, gates: Gates, max_steps: int, dense: int = DENSE) -> tuple[Gates, float]:
        """The fitted gates and their gain, for an objective that can be trusted everywhere.

        The curvature is kept from one call to the next, for the angles that both have.
        """

        def in_time(angles: np.ndarray) -> tuple[float, np.ndarray]:
            self.check_deadline()  # One step may take many gradients, and each of those seconds.
            return objective(angles)

        def has_stalled(so_far: Fit) -> bool:
            return so_far.has_stalled(STALL_STEPS, self.stall_share)

        optimizer = QuasiNewton(in_time, gates.angles, gates.stiffness, dense=dense)
        if self._last_optimizer:
            optimizer.learn_from(self._last_optimizer, gates.earlier_places)
        self._last_optimizer = None
        done = fit(optimizer, max_steps=max_steps, until=has_stalled)
        numbers_read = len(done.energies) * 2 * optimizer.numbers_held
        self.progress.work += optimizer.evaluations * CALL_WORK + numbers_read * NUMBER_WORK
        optimizer.release()
        if done.steps:  # An optimiser that cannot take a step has nothing to teach.
            self._last_optimizer = optimizer
        return gates.at(optimizer.angles), done.gain

    @property
    def may_be_pruned(self) -> bool:
        """Whether the present angles tell which gates matter to the energy."""
        return True

    def pruned(self, gates: Gates, room: float) -> Gates:
        """Nearer to `room` CX, by no more than one fit can make up for."""
        return gates.pruned(max(room, _KEPT_BY_PRUNING * gates.two_qubit_gates))

    def negligible(self, score: float) -> float:
        """A gain that is no reason to go on."""
        return NEGLIGIBLE * self.start.unit(score)

    def after_step(self, stage: Stage, gain: float) -> Energy:
        """Adjust to how far the evaluation has confirmed the fit. It returns the energy for the next step."""
        return self

    def release(self) -> None:
        """Free what only further steps from the last fit would need."""
        self._last_optimizer = None

    # The rest serves the final check. An exact energy needs none of it.

    def exact_work(self, stage: Stage) -> float:
        """What `exactly` would take."""
        return math.inf

    def exactly(self, stage: Stage) -> Stage:
        return stage

    def is_confirmed(self, stage: Stage) -> bool:
        """Whether the stage's uncertainty is good enough for a result."""
        return stage.is_checked

    def confirmed(self, stage: Stage, budget: Budget, least_cost: float) -> Stage:
        """At the tightest threshold that the budget allows. One more, at about `least_cost`, may overrun it.

        This version is for stages that know their own margin.
        """
        stages = [stage]

        def read(threshold: float) -> Reading:
            if threshold < stage.threshold:
                stages.append(self.evaluate(stage.gates, stages[-1].series, threshold))
            last = stages[-1]
            return Reading(last.energy, 0.0, 0.0, last.cost_in(budget), last.uncertainty)

        num_due = 1 if stage.is_checked else 2
        self.descend(Ladder(read), thresholds_from(stage.threshold), num_due, budget, least_cost)
        return stages[-1]

    def descend(
        self, ladder: Ladder, thresholds: Iterator[float], num_due: int, budget: Budget, least_cost: float
    ) -> None:
        """The first `num_due` rungs are read whatever is left of the budget, and the others as far as it goes."""

        def precision(value: np.ndarray) -> np.ndarray:
            return _PRECISION * np.abs(value)

        left = min(budget.seconds_left, budget.work_left)
        self.deadline = math.inf  # The first rung is cheap, and the ladder cannot do without it.
        ladder.descend(islice(thresholds, 1))
        self.deadline = max(budget.deadline, now() + 2 * least_cost + _SPARE_SECONDS)
        ladder.descend(islice(thresholds, num_due - 1), precision)
        if ladder.stopped == "thresholds":
            ladder.descend(thresholds, precision, max_work=left)
        budget.count(ladder.work)

    def properties(self, stage: Stage) -> dict[str, Any]:
        """Further fields of the result."""
        return {}
