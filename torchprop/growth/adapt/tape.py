"""The energy by numeric Pauli propagation, fitted on a tape.

A tape replays one truncated propagation at other angles, and the optimiser seeks out its errors. So each fit has a
trust region, and a proximal term (Parikh and Boyd, "Proximal Algorithms", 2014): a *spring* that holds each angle near
the one at which the tape was made. A fit counts only as far as a fresh propagation at a tighter threshold confirms
it. Where the two disagree, the spring stiffens and the threshold falls.

The subclasses differ in how they tell that: `GreedyTape` serves ADAPT-VQE, and `LayeredTape` whole layers.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.clock import now
from torchprop._runtime.memory import MemoryLimitError
from torchprop.growth.adapt.patterns import Words
from torchprop.growth.adapt.start import WordStart
from torchprop.growth.energy import CALL_WORK, Energy
from torchprop.growth.gates import Gates
from torchprop.growth.history import Progress
from torchprop.growth.limits import Limits
from torchprop.growth.stage import Stage
from torchprop.methods.numeric.estimates import STEP, Ladder, Reading, thresholds_from
from torchprop.methods.numeric.fused import FusedKernel
from torchprop.methods.numeric.job import Job
from torchprop.methods.numeric.propagation import Propagation
from torchprop.methods.numeric.sampling import SampledCount
from torchprop.methods.numeric.steps import Rule, of_rotations, pack
from torchprop.methods.numeric.tape import grid_for
from torchprop.optimize.fitting import Fit, fit
from torchprop.optimize.quasi_newton import Objective, QuasiNewton
from torchprop.pauli.words import sign_of

# A word that meets a gate takes so much work, and so does a look at a word for a chunk of gates.
MEETING_WORK = 3e-7
_LOOK_WORK = 1.5e-8
# Preparing a rotation for a propagation takes so much work, and so does an entry in the replay of a tape.
_PACKING_WORK = 2.5e-5
_ENTRY_WORK = 1.5e-8
# A cosine is left out where it changes a word by less than this share of the threshold. It then about cancels the
# sines that are left out.
_COSINE_SHARE = 0.1
# A fit on one tape has so many gradients, which take about as long as making it.
_MAX_GRADIENTS = 20
# No angle moves further on one tape, in radians.
TRUST_RADIUS = 0.3
# A stage is evaluated at a threshold that is so many times tighter than that of its fit.
EVALUATION_FACTOR = 2
# A fit has missed if less than the first share of its promised gain is confirmed. Above the second it is trusted.
MIN_CONFIRMED = 0.5
_WELL_CONFIRMED = 0.75
# After a miss the spring stiffens by this factor, up to the stiffness of the angles themselves.
STIFFENING = 3
MAX_SPRING = 1.0
# It slackens no further than this, so that a few misses bring it back.
_MIN_SPRING = 1e-3
# A threshold that is at fault falls by this factor.
TIGHTENING = 1.5
# The final check reads so many rungs above the stage's own threshold. They cost little, and show the slope.
_LOOSER_RUNGS = 2


class ExactEnergy(Energy):
    """One that can take over from a tape."""

    @abstractmethod
    def fit_work(self, stage: Stage) -> float:
        """About what one fit of so many gates would take."""


@dataclass(frozen=True, eq=False)
class _ConfirmedStage(Stage):
    """Its uncertainty is from the ladder of thresholds."""

    of_the_ladder: float = math.inf

    @property
    def is_checked(self) -> bool:
        return True

    @property
    def uncertainty(self) -> float:
        return self.of_the_ladder


class TapeEnergy(Energy):
    """`successor` is an exact energy, if one fits in memory. It takes over once it is cheaper."""

    name = "tape"
    is_variational = False
    can_stop_early = False
    tighter_cost = 5.0  # The next rung takes 3.5, and the stage's own and the looser ones are read again.
    start: WordStart

    def __init__(self, start: WordStart, limits: Limits, progress: Progress) -> None:
        super().__init__(start, limits, progress)
        self.successor: ExactEnergy | None = None
        self._terms = Words(*start.terms())

    @abstractmethod
    def _fresh_energy(self, gates: Gates, threshold: float) -> float:
        """Of a stage, from a propagation of its own."""

    @abstractmethod
    def _learn(self, stage: Stage, gain: float) -> None:
        """Set the spring and the threshold by how much of the last fit the stage has confirmed."""

    def _evaluate(self, gates: Gates, series: list[float], threshold: float | None) -> Stage:
        threshold = threshold or self.progress.threshold / EVALUATION_FACTOR
        work_before = self.progress.work
        energy = self._fresh_energy(gates, threshold)
        is_truncated = bool(self.start.rotations(gates))
        stage = Stage(gates, [*series, energy], threshold if is_truncated else 0.0)
        is_exact_cheaper = self.exact_work(stage) < self.progress.work - work_before
        return self.exactly(stage) if is_exact_cheaper else stage

    def after_step(self, stage: Stage, gain: float) -> Energy:
        self._learn(stage, gain)
        if self.successor is None:
            return self
        self.progress.is_exact = self.successor.fit_work(stage) < self.progress.step_work
        return self.successor if self.progress.is_exact else self

    def _signs(self, gates: Gates) -> np.ndarray:
        return np.array(list(map(sign_of, self.start.rotations(gates))))

    def _factors(self, gates: Gates) -> np.ndarray:
        angles, _ = self.start.angles_of(gates, gates.angles)
        return _factors_of(angles, self._signs(gates))

    def _propagated(
        self,
        gates: Gates,
        threshold: float,
        *,
        for_value: bool = True,
        radius: float = 0.0,
        terms: Words | None = None,
        **options: Any,
    ) -> Propagation:
        """The Hamiltonian, or other `terms`. With `for_value`, only what can end up diagonal. See `Job` for options."""
        axes = self.start.rotations(gates)
        steps = of_rotations(pack(axes, self.start.num_qubits), for_value, self.start.bundle_sizes(gates))
        rows, values = self._terms if terms is None else terms
        rule = Rule(threshold, radius, self.start.tuning.decay, _COSINE_SHARE)
        factors = self._factors(gates)
        job = Job(steps, factors, rows, values, rule, self.limits.memory, deadline=self.deadline, **options)
        result = FusedKernel().propagate(job)
        self.progress.work += result.meetings * MEETING_WORK + result.looks * _LOOK_WORK + len(axes) * _PACKING_WORK
        return result

    def _taped(self, gates: Gates, radius: float) -> Objective:
        """The tape keeps what angles within `radius` of the present ones need."""
        tape = self._propagated(gates, self.progress.threshold, radius=radius, taped=True).tape()
        signs = self._signs(gates)
        values = self._terms.values
        kernel = FusedKernel(grid_for(float(np.linalg.norm(values)) * math.sqrt(len(tape.ends))))

        def objective(angles: np.ndarray) -> tuple[float, np.ndarray]:
            self.check_deadline()
            rotation_angles, pull_back = self.start.angles_of(gates, angles)
            factors = _factors_of(rotation_angles, signs)
            by_factor = np.zeros_like(factors)
            energy, _ = kernel.replay(tape, factors, values, 1.0, by_factor)
            self.progress.work += len(tape.entries) * _ENTRY_WORK + 2 * CALL_WORK
            cosines, sines = factors[1::2].T
            by_cosine, by_sine = by_factor[1::2].T
            return energy, pull_back(signs * (by_sine * cosines - by_cosine * sines))

        return objective

    def _fitted_on(self, objective: Objective, gates: Gates) -> tuple[Gates, Fit]:
        spring = self.progress.spring
        optimizer = QuasiNewton(objective, gates.angles, gates.stiffness, dense=0, spring=spring, reach=TRUST_RADIUS)
        done = fit(optimizer, max_evaluations=_MAX_GRADIENTS)
        self.check_deadline()  # Without time for a fresh propagation, the fit is worth nothing.
        return gates.at(optimizer.angles), done

    def _stiffen(self) -> None:
        self.progress.spring = min(STIFFENING * self.progress.spring, MAX_SPRING)

    def _slacken_if_trusted(self, confirmed: float, promised: float, factor: float) -> None:
        if confirmed > _WELL_CONFIRMED * promised:
            self.progress.spring = max(self.progress.spring / factor, _MIN_SPRING)

    def exact_work(self, stage: Stage) -> float:
        return self.successor.exact_work(stage) if self.successor else math.inf

    def exactly(self, stage: Stage) -> Stage:
        return self.successor.evaluate(stage.gates, []) if self.successor else stage

    def is_confirmed(self, stage: Stage) -> bool:
        return isinstance(stage, _ConfirmedStage)

    def confirmed(self, stage: Stage, budget: Budget, least_cost: float) -> Stage:
        """By propagations that count what they drop, which those of the search have not done."""

        def count(threshold: float, sampled: bool) -> tuple[np.ndarray, np.ndarray]:
            result = self._propagated(stage.gates, threshold, counted=True, sampled=sampled)
            return np.array(energy_of(result)), np.array(result.dropped())

        # Without a clock, the result must not depend on the number of threads.
        counter = SampledCount(count, may_sample=budget.seconds < math.inf)

        def read(threshold: float) -> Reading:
            work_before = self.progress.work
            began = now()
            reading = Reading.of_counts(*counter.at(threshold), threshold, 0)
            return reading._replace(work=self.with_its_cost(stage, work_before, began).cost_in(budget))

        ladder = Ladder(read)
        thresholds = thresholds_from(STEP**_LOOSER_RUNGS * stage.threshold)
        with suppress(MemoryLimitError):
            self.descend(ladder, thresholds, _LOOSER_RUNGS + 2, budget, least_cost)
        if len(ladder.readings) <= _LOOSER_RUNGS and ladder.stopped != "precision":
            return stage
        series = [float(np.asarray(reading.values)) for reading in ladder.readings]
        # No energy lies outside this range, which is all that can be said where the ladder tells nothing.
        widest = float(np.abs(self._terms.values).sum()) + abs(series[-1])
        # Threads add the counts in no fixed order, and a result must not depend on them.
        uncertainty = float(np.float32(min(ladder.uncertainty.item(), widest)))
        threshold = ladder.thresholds[-1]
        return _ConfirmedStage(stage.gates, series, threshold, penalty=stage.penalty, of_the_ladder=uncertainty)


def energy_of(result: Propagation) -> float:
    """In the state of all zeros. The sum is exact, so the order of the words does not matter."""
    return math.fsum(result.values[result.diagonal()])


def _factors_of(angles: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """As `of_rotations` numbers them: rotation k has its cosine and its sine in row 2k + 1."""
    factors = np.zeros((2 * len(angles) + 1, 2))
    factors[1::2] = np.column_stack([np.cos(angles), signs * np.sin(angles)])
    return factors
