"""The one loop of growth: propose, fit, judge, keep."""

from __future__ import annotations

import math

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

    def size_of(self, stage: Stage) -> int:
        return self.start.two_qubit_gates + stage.gates.two_qubit_gates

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
        self.curve.append(
            (
                self.progress.work,
                self.best.score,
                max(self.move.hope(current, self.progress), self.best.score - current.score),
            )
        )

    def step(self, may_grow: bool) -> None:
        progress, energy, before, work = self.progress, self.energy, self.current or self.best, self.progress.work
        gates, room = before.gates, self.most_gates - self.start.two_qubit_gates
        if progress.is_settled and gates.two_qubit_gates > room:
            gates = gates.thinned(max(room, o.THINNING * gates.two_qubit_gates))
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
        fits = gates.two_qubit_gates <= room and self.is_shallow(after)
        if fits and after.score < best.score - o.ROUNDING * abs(best.score):
            self.stages.append(after)
        # Fitting an exact energy loses nothing, so a clear loss comes from a weak gate that was not weak.
        is_near = energy.is_variational and gain >= -before.uncertainty - o.NEGLIGIBLE * self.start.unit(best.score)
        is_kept = gain > 0 or is_near or (has_moved and not self.move.pays_at_once) or not fits
        self.current = after if is_kept or before.gates.two_qubit_gates > room else before
        if self.current is before:
            energy.release()

        progress.steps, progress.age = progress.steps + 1, 0 if has_moved else progress.age + 1
        progress.move_gain = max(gain, 0) + (0 if has_moved else progress.move_gain)
        progress.work += o.STEP_WORK + len(gates.axes) * o.GATE_WORK
        progress.step_work = progress.work - work
        progress.is_settled = self.move.is_settled(progress, gain, energy)
        progress.is_settled |= gates.two_qubit_gates > room and progress.age >= o.OLD_LAYER
        if best.score - self.best.score > o.NEGLIGIBLE * self.start.unit(best.score):
            progress.idle = 0
        elif progress.is_settled and may_grow and gates.two_qubit_gates <= room:
            progress.idle += 1
        self.energy = energy.learn(after, gain)
        progress.ended = "no_gain" if progress.idle >= o.PATIENCE * (1 if energy.is_variational else 2) else None
        self.note()

    def is_shallow(self, stage: Stage) -> bool:
        return self.limits.depth == math.inf or self.start.depth_with(stage.gates) <= self.limits.depth

    def outlook(self, work: float = math.inf) -> tuple[float, float]:
        """Its score after so much work, and its pace there: what the last doubling of the work had gained."""
        works, scores, hopes = np.array(self.curve).T
        if self.progress.ended and work >= works[-1]:
            return scores[-1], 0.0
        work = min(work, works[-1])
        score, earlier = np.interp(np.log([work, work / 2]), np.log(works), scores)
        return score, max(earlier - score, np.interp(work, works, hopes), 0.0)
