"""The one loop of growth: propose, fit, judge, keep."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

from torchprop.growth import options as o
from torchprop.growth.energies.base import Energy
from torchprop.growth.moves.base import Move
from torchprop.growth.stage import Stage


class Search:
    """A start, a kind of move and an energy. `number` tells it from the others of a race, and seeds it."""

    def __init__(self, number: int, move: Move, energy: Energy) -> None:
        self.number, self.move, self.energy = number, move, energy
        self.start, self.limits, self.progress = move.start, move.limits, energy.progress
        self.stages: list[Stage] = []  # each was the best of its time within the limits
        self.current: Stage | None = None  # from which the next step goes on; by default the best
        self.curve: list[tuple[float, float, float]] = []  # after each step: the work, the best score, and the hope
        self.most_gates = self.limits.gates  # it falls when a target has been reached
        self._depths = WeakKeyDictionary[Stage, int]()

    def size_of(self, stage: Stage) -> int:
        return self.start.two_qubit_gates + stage.gates.two_qubit_gates

    def depth_of(self, stage: Stage) -> int:
        if stage not in self._depths:
            self._depths[stage] = self.start.depth_with(stage.gates)
        return self._depths[stage]

    @property
    def best(self) -> Stage:
        """A later stage has had a stricter judge. If none is small enough, it is the start."""
        return next((each for each in self.stages[::-1] if self.size_of(each) <= self.most_gates), self.stages[0])

    def begin(self) -> None:
        self.stages.append(self.energy.judge(self.start.no_gates(), []))
        self.progress.work += o.STEP_WORK
        self.note()

    def note(self) -> None:
        current = self.current or self.best  # which may be lower, and wait to be thinned
        score = current.score if self.move.is_patient else self.best.score
        hope = max(self.move.hope(current, self.progress), score - current.score)
        self.curve.append((self.progress.work, score, hope))

    def step(self, may_grow: bool) -> None:
        progress, energy, before, work = self.progress, self.energy, self.current or self.best, self.progress.work
        gates, room = before.gates, self.most_gates - self.start.two_qubit_gates
        if is_thinning := progress.is_settled and gates.two_qubit_gates > (goal := self.move.room_for(gates, room)):
            gates = energy.thinned(gates, goal)
        elif progress.is_settled and may_grow:
            rng = np.random.default_rng([self.limits.seed, self.number, progress.steps])
            gates = self.move.propose(before, energy, room, rng)
        has_moved = gates.axes != before.gates.axes

        after = energy.judge(*energy.fit(gates))
        is_fair = has_moved and not self.move.pays_at_once or after.score < before.score
        if not is_fair and before.threshold > after.threshold:  # a looser judge may have flattered it
            again = energy.judge(before.gates, before.series)
            self.stages, before = [again if each is before else each for each in self.stages], again
        gain, best = before.score - after.score, self.best
        if not (is_lost := self.move.is_lost(self.stages[0], after)):
            self._keep(before, after, room)

        progress.steps, progress.age = progress.steps + 1, 0 if has_moved else progress.age + 1
        progress.move_gain = max(gain, 0) + (0 if has_moved else progress.move_gain)
        progress.work += o.STEP_WORK + len(gates.axes) * o.GATE_WORK
        progress.step_work = progress.work - work
        progress.is_settled = self.move.is_settled(progress, gain, energy)
        is_overdue = is_thinning if self.move.is_patient else progress.age >= o.OLD_LAYER
        progress.is_settled |= (is_large := gates.two_qubit_gates > self.move.room_for(gates, room)) and is_overdue
        if best.score - self.best.score > (negligible := energy.negligible(best.score)):
            progress.idle = 0
        elif progress.is_settled and may_grow and not is_large:
            progress.idle += 1
        self.energy = energy.learn(after, gain)
        patience = o.LONG_PATIENCE if self.move.is_patient else o.PATIENCE * (1 if energy.is_variational else 2)
        is_on_the_floor = progress.idle and progress.floor is not None and self.best.score < progress.floor + negligible
        progress.ended = "no_gain" if progress.idle >= patience or is_on_the_floor or is_lost else None
        self.note()

    def _keep(self, before: Stage, after: Stage, room: float) -> None:
        """Record `after` if it is the best, or on a patient move's front; and choose the stage to go on from."""
        gates, best, is_patient = after.gates, self.best, self.move.is_patient
        fits = gates.two_qubit_gates <= room and self.is_shallow(after)
        if fits and after.score < best.score - o.ROUNDING * abs(best.score):
            is_polish = is_patient and len(self.stages) > 1 and self.stages[-1].gates.axes == gates.axes
            self.stages[len(self.stages) - is_polish :] = [after]
        elif fits and is_patient and not any(self._beats(each, after) for each in self.stages):
            self.stages.insert(max(next((k for k, s in enumerate(self.stages) if s.score < after.score), -1), 1), after)
        # Fitting an exact energy loses nothing, so a clear loss comes from a weak gate that was not weak.
        slack = (before.uncertainty + o.NEGLIGIBLE * self.start.unit(best.score)) * self.energy.is_variational
        pays_later = is_patient or (gates.axes != before.gates.axes and not self.move.pays_at_once)
        is_kept = after.score < before.score + slack or pays_later or not fits
        self.current = after if is_kept or before.gates.two_qubit_gates > room else before
        if self.current is before:
            self.energy.release()

    def _beats(self, ours: Stage, theirs: Stage) -> bool:
        is_smaller = ours.score <= theirs.score and self.size_of(ours) <= self.size_of(theirs)
        return is_smaller and self.depth_of(ours) <= self.depth_of(theirs)

    def best_case(self) -> float:
        """The lowest score that it may still reach."""
        if self.move.is_patient:
            return self.move.best_case(self.current or self.best, self.progress, self.most_gates)
        score, pace = self.outlook()
        return score - o.HOPE * pace if self.progress.steps >= o.STEPS_OF_A_TURN else -math.inf

    def is_shallow(self, stage: Stage) -> bool:
        return self.limits.depth == math.inf or self.depth_of(stage) <= self.limits.depth

    def outlook(self, work: float = math.inf) -> tuple[float, float]:
        """Its score after so much work, and its pace there: what the last doubling of the work had gained."""
        works, scores, hopes = np.array(self.curve).T
        if self.progress.ended and work >= works[-1]:
            return scores[-1], 0.0
        work = min(work, works[-1])
        score, earlier = np.interp(np.log([work, work / 2]), np.log(works), scores)
        return score, max(earlier - score, np.interp(work, works, hopes), 0.0)
