"""The rounds of one start: propose, train, and judge.

The optimiser seeks out the truncation error. So a round counts only if a fresh propagation at a
tighter threshold, or a state vector, confirms it. Where that disagrees with the tape, the
optimiser is held back, and then the threshold falls.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchprop.lattices import Edge
from torchprop.training.growth import proposals
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.energies import Exact, Objective, Truncated, descend
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.problem import Problem

_AMPLITUDE_SECONDS = 0.8e-9  # for a value with its gradient
_TAPE_STEPS, _EXACT_STEPS = 20, 40  # of L-BFGS, in a round
_REACH = 0.3  # how far an angle may move on one tape
_LAYER_RADIUS = 0.05  # a new layer's angles are near 0, and its tape must look beyond them
_JUDGE = 2  # how many times tighter the judge's threshold is
_CANDIDATES = 6  # patterns that are looked at for each rotation that is added
_RESOLUTION = 4  # the threshold, over the least gain that is taken: a gain is the sum of many words
_NEGLIGIBLE = 3e-6  # a relative gain
_HIGH_DAMPING = 0.3
_ROUNDS_OF_A_LAYER = 14


@dataclass(frozen=True)
class Limits:
    """What the caller allows."""

    edges: Sequence[Edge] | None
    two_qubit_gates: float
    memory: int
    method: str


@dataclass(frozen=True)
class Judged:
    """`series` holds the energy at ever tighter thresholds, the last at `threshold`; or the exact one, at 0."""

    draft: Draft
    series: list[float]
    threshold: float
    seconds: float = 0.0  # that the last of them took

    @property
    def energy(self) -> float:
        return self.series[-1]


@dataclass
class Progress:
    """What a checkpoint must hold beside the judged drafts."""

    threshold: float
    damping: float = 0.3
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained nothing
    settled: bool = True  # whether the last round's angles have come to rest
    exact: bool = False  # whether training has moved to the state vector
    age: int = 0  # rounds since the last layer was added
    layer_gain: float = 0.0  # and what they have gained
    seconds: float = 0.0  # that the last round took


@dataclass
class Search:
    problem: Problem
    limits: Limits
    seed: int
    progress: Progress
    history: list[Judged] = field(default_factory=list)  # ever lower energies

    def __post_init__(self) -> None:
        self.is_native = self.limits.edges is not None
        self._layer = proposals.layer_on(self.problem, self.limits.edges or ())
        self.truncated = Truncated(self.problem, self.limits.memory)
        fits = self.limits.method != "numeric" and 24 << self.problem.rank <= self.limits.memory
        self.exact = Exact(self.problem) if fits else None
        self.progress.exact = fits and (self.progress.exact or self.limits.method == "state")
        self._room = self.limits.two_qubit_gates - self.problem.start_gates
        self._patterns: Patterns | None = None  # of the best draft
        self._working: Judged | None = None  # a layered draft that is not yet the best, or has too many gates

    @property
    def best(self) -> Judged:
        return self.history[-1]

    @property
    def is_over(self) -> bool:
        return self.progress.idle >= (3 * _ROUNDS_OF_A_LAYER if self.is_native else 2 if self.progress.exact else 8)

    def exact_seconds(self, draft: Draft) -> float:
        """About the time of a value with its gradient from the state vector."""
        return self.exact.amplitudes_touched(draft) * _AMPLITUDE_SECONDS if self.exact else math.inf

    def begin(self, theta: np.ndarray) -> None:
        draft = self.problem.empty(theta)
        self.progress.exact |= self.exact_seconds(draft) < 1e-4
        judged, self._patterns = self._judge(draft, [])
        self.history.append(judged)

    def _judge(self, draft: Draft, series: list[float]) -> tuple[Judged, Patterns | None]:
        began, threshold = time.monotonic(), self.progress.threshold / _JUDGE
        count = 0 if self.is_native else _CANDIDATES * proposals.batch_size(self.problem, draft) + 50
        if self.progress.exact and self.exact:
            patterns = None
            if count:
                rough = self.truncated.survey(draft, max(threshold, 1e-4 * self.problem.scale), 10 * count)[1]
                patterns = self.exact.sharpened(draft, rough, self.truncated.diagonal, count)
            return Judged(draft, [self.exact.energy(draft)], 0.0), patterns
        energy, patterns = self.truncated.survey(draft, threshold, count)
        seconds = time.monotonic() - began
        if not draft.axes and not self.problem.axes:  # there is nothing to truncate
            return Judged(draft, [energy], 0.0), patterns
        if self.exact and self.exact_seconds(draft) < 2 * seconds:
            return Judged(draft, [self.exact.energy(draft)], 0.0, seconds), patterns
        return Judged(draft, [*series, energy], threshold, seconds), patterns

    def _proposal(self, draft: Draft) -> Draft:
        progress = self.progress
        if not self.is_native:
            patterns = self._patterns or self._judge(draft, [])[1]
            assert patterns is not None
            draft, least = proposals.with_best_rotations(self.problem, draft, patterns, self._room)
            progress.threshold = max(min(progress.threshold, _RESOLUTION * least), progress.threshold / 3)
            return draft
        if draft.two_qubit_gates > self._room:
            return proposals.within(draft, max(self._room, 0.85 * draft.two_qubit_gates))
        progress.layer_gain, progress.damping = 0.0, 0.3
        return proposals.with_layer(
            self.problem, draft, self._layer, np.random.default_rng([self.seed, progress.rounds])
        )

    def _trained(self, draft: Draft) -> tuple[Draft, float, float]:
        def in_time(angles: np.ndarray) -> tuple[float, np.ndarray]:
            if time.monotonic() > self.truncated.deadline:
                raise TimeoutError
            return objective(angles)

        if self.progress.exact and self.exact:
            objective: Objective = self.exact.objective(draft)
            return descend(in_time, draft, math.pi, _EXACT_STEPS)
        objective = self.truncated.objective(draft, self.progress.threshold, _LAYER_RADIUS * self.is_native)
        return descend(in_time, draft, _REACH, _TAPE_STEPS, self.progress.damping)

    def round(self, may_grow: bool = True) -> None:
        progress, began, previous = self.progress, time.monotonic(), self._working or self.best
        progress.rounds += 1
        draft = self._proposal(previous.draft) if may_grow and progress.settled else previous.draft
        if not len(draft.angles):
            progress.idle += 1
            return
        trained, first, last = self._trained(draft)
        judged, patterns = self._judge(trained, [last])
        progress.seconds, grew = time.monotonic() - began, draft.axes != previous.draft.axes
        if judged.energy >= previous.energy and previous.threshold > judged.threshold and not (self.is_native and grew):
            previous = self._judged_again(previous)  # it may only have been flattered by its looser judge
        step, gain = previous.energy - judged.energy, self.best.energy - judged.energy
        if not progress.exact:
            self._adapt(judged, first, last, None if grew else previous.energy)

        if gain > 0 and trained.two_qubit_gates <= self._room:
            self.history.append(judged)
            self._patterns, self._working = patterns, None
        elif self.is_native and (grew or step > 0):
            self._working = judged
        is_new_best = self.best is judged and gain > _NEGLIGIBLE * abs(judged.energy)
        progress.idle = 0 if is_new_best else progress.idle + 1
        if self.is_native:
            progress.layer_gain += max(step, 0)
            progress.age = 0 if grew else progress.age + 1
            is_free = progress.damping < 0.02 or progress.exact
            at_rest = not grew and is_free and -1e-12 <= step <= 0.03 * progress.layer_gain
            progress.settled = at_rest or progress.age >= _ROUNDS_OF_A_LAYER
        else:
            progress.settled = progress.exact or bool(
                (np.abs(trained.angles - draft.angles) > 0.99 * _REACH).mean() < 0.1
            )

    def _judged_again(self, earlier: Judged) -> Judged:
        again, patterns = self._judge(earlier.draft, earlier.series)
        if self._working is None:
            self.history[-1], self._patterns = again, patterns
        else:
            self._working = again
        return again

    def _adapt(self, judged: Judged, first: float, last: float, before: float | None) -> None:
        """Trust the tape as far as the judge agreed with it. It promised to go from `first` to `last`."""
        progress = self.progress
        # Where the judge has seen both ends of the move, the tape's constant error cancels.
        illusion = judged.energy - last - (0 if before is None else before - first)
        if self.is_native and before is None:
            progress.damping = max(progress.damping, 0.03)
        elif illusion > 0.5 * (first - last) + 0.1 * _NEGLIGIBLE * abs(last):
            # Layers gain most along soft directions, so they pay for a tighter threshold sooner.
            if progress.damping >= (0.01 if self.is_native else _HIGH_DAMPING):
                progress.threshold /= 1.5
            progress.damping = min(progress.damping * 3, 1.0)
        elif illusion < 0.25 * (first - last):
            progress.damping = max(progress.damping / (3 if self.is_native else 2), 1e-4)
        progress.exact = _EXACT_STEPS * self.exact_seconds(judged.draft) < progress.seconds
