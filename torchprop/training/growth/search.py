"""What every way to grow a circuit shares: its limits, its progress, and its judged drafts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from torchprop.lattices import Edge
from torchprop.methods.numeric.estimates import tail_of
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.problem import Setting

P = TypeVar("P", bound=Setting)


@dataclass(frozen=True)
class Limits:
    """What the caller allows."""

    edges: Sequence[Edge] | None
    two_qubit_gates: float
    memory: int
    method: str
    seed: int = 0
    seconds: float = math.inf


@dataclass(frozen=True)
class Judged:
    """`series` holds the energy at ever tighter thresholds, the last at `threshold`; or the exact one, at 0.

    Energies leave out the Hamiltonian's constant.
    """

    draft: Draft
    series: list[float]
    threshold: float
    seconds: float = 0.0  # that the last of them took
    margin: float | None = None  # of a method that knows what it has left out

    @property
    def energy(self) -> float:
        return self.series[-1]

    @property
    def is_checked(self) -> bool:
        """Two values are no check: they can agree by chance."""
        return not self.threshold or self.margin is not None or len(self.series) > 2

    @property
    def uncertainty(self) -> float:
        """A series of only two values says less, and gets a wider margin."""
        if not self.threshold:
            return 0.0
        if self.margin is not None:
            return self.margin + (2 * float(tail_of(np.array(self.series[-3:]))) if len(self.series) > 1 else 0.0)
        tail = float(tail_of(np.array(self.series))) if len(self.series) > 1 else abs(self.energy)
        return (2 if len(self.series) > 2 else 4) * tail + 30 * self.threshold


@dataclass
class Progress:
    """What a checkpoint must hold beside the judged drafts."""

    threshold: float
    damping: float = 0.3
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained nothing
    settled: bool = True  # whether the last round's angles have come to rest
    exact: bool = False  # whether training has moved to the state vector
    age: int = 0  # rounds since the last layer or sweep was added
    layer_gain: float = 0.0  # and what they have gained
    seconds: float = 0.0  # that the last round took


class Search(Generic[P]):
    """The rounds from one start."""

    name: ClassVar[str]
    growth_cost: ClassVar[float]  # how many times longer a round takes than the one before it, if it adds gates
    patience: ClassVar[int]  # idle rounds, after which it is over
    negligible: ClassVar[float] = 3e-6  # a relative gain
    gains_in_jumps: ClassVar[bool] = False  # with pauses between, so that a short heat says little

    def __init__(self, problem: P, limits: Limits, progress: Progress | None = None) -> None:
        self.problem, self.limits = problem, limits
        self.progress = progress or Progress(1e-3 * problem.scale)
        self.history: list[Judged] = []  # ever lower energies
        self.room = limits.two_qubit_gates - problem.start_gates
        self.deadline = math.inf  # on the monotonic clock; past it a round raises TimeoutError

    @property
    def best(self) -> Judged:
        return self.history[-1]

    @property
    def is_over(self) -> bool:
        return self.progress.idle >= self.patience

    def begin(self, theta: np.ndarray) -> None:
        """Judge the start, at its parameters `theta`."""
        raise NotImplementedError

    def round(self, seconds_left: float) -> None:
        """Add gates if that is due and affordable, train, and judge."""
        raise NotImplementedError

    def next_jump(self) -> float:
        """What it expects to gain beyond what its pace shows."""
        return 0.0

    def check_seconds(self, judged: Judged) -> float:
        """About the time that the least acceptable final check takes."""
        return 0.0

    def checked(self, judged: Judged, deadline: float) -> Judged:
        """With the best check that ends before `deadline`."""
        return judged

    def extras(self, judged: Judged) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def keep_if_better(self, judged: Judged) -> float:
        """Returns the gain over the best draft so far."""
        gain = self.best.energy - judged.energy
        is_better = gain > 0 and judged.draft.two_qubit_gates <= self.room
        if is_better:
            self.history.append(judged)
        self.progress.idle = 0 if is_better and gain > self.negligible * abs(judged.energy) else self.progress.idle + 1
        return gain
