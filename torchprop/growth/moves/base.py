"""What a search asks of its kind of move."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from torchprop.growth.energies.base import Energy
from torchprop.growth.gates import Gates
from torchprop.growth.options import Limits
from torchprop.growth.stage import Progress, Stage
from torchprop.growth.starts.base import Start


class Move(ABC):
    name: ClassVar[str]
    pays_at_once: ClassVar[bool]  # or only after several steps, through which a loss must be kept
    is_patient: ClassVar[bool] = False  # whether it fits at length, keeps every step, and has a `best_case`
    is_dear_at_first: ClassVar[bool] = False  # whether its first step holds a long search of its own
    is_light = False  # whether so many such searches fit in a run that they had better share it evenly

    def __init__(self, start: Start, limits: Limits) -> None:
        self.start, self.limits = start, limits

    @abstractmethod
    def propose(self, stage: Stage, energy: Energy, room: float, rng: np.random.Generator) -> Gates:
        """More gates, for a circuit that may have `room` CX beside its start. It is thinned if it has more."""

    @abstractmethod
    def is_settled(self, progress: Progress, gain: float, energy: Energy) -> bool:
        """Whether the next move is due, after a step with this gain."""

    def is_lost(self, first: Stage, stage: Stage) -> bool:
        """Whether the energy can no longer follow the gates, so that `stage` says nothing and the search must end."""
        return False

    def hope(self, stage: Stage, progress: Progress) -> float:
        """What later moves should gain, where the pace so far does not show it."""
        return 0.0

    def best_case(self, stage: Stage, progress: Progress, room: float) -> float:
        """The lowest score that may still come of this stage."""
        return -math.inf

    def room_for(self, gates: Gates, room: float) -> float:
        """The CX gates that these are thinned to, where `room` are allowed."""
        return room

    def shallow_enough(self, wanted: Sequence[int], gates_with: Callable[[list[int]], Gates]) -> list[int]:
        """Of `wanted`, in their order, each one that the limit on depth still has room for."""

        def added(chosen: list[int], more: Sequence[int]) -> list[int]:
            if not more or self.start.depth_with(gates_with([*chosen, *more])) <= self.limits.depth:
                return [*chosen, *more]
            return chosen if len(more) == 1 else added(added(chosen, more[: len(more) // 2]), more[len(more) // 2 :])

        return list(wanted) if self.limits.depth == math.inf else added([], wanted)
