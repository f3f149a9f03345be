"""A circuit with its energy, and the progress of the search that makes such circuits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchprop.growth import options as o
from torchprop.growth.gates import Gates
from torchprop.methods.numeric.estimates import tail_of


@dataclass(frozen=True, eq=False)
class Stage:
    """`series` holds the energy at ever tighter thresholds, the last at `threshold`; or the exact one, at 0.

    Energies leave out the start's `constant`.
    """

    gates: Gates
    series: list[float]
    threshold: float = 0.0
    margin: float | None = None  # of a method that knows what it has left out; or what a leak has gained
    penalty: float = 0.0  # for a wrong total spin, and for what a leak has gained
    leakage: float = 0.0  # the weight outside the right numbers of electrons
    work: float = 0.0  # that the last of the series took
    seconds: float = 0.0  # the same by the clock, which decides only when the run must end

    @property
    def energy(self) -> float:
        return self.series[-1]

    @property
    def score(self) -> float:
        """What is minimised."""
        return self.energy + self.penalty

    @property
    def bound(self) -> float:
        """The highest that the true score may be."""
        return self.score + self.uncertainty

    @property
    def is_checked(self) -> bool:
        """Two values are no check: they can agree by chance."""
        return not self.threshold or len(self.series) > (2 if self.margin is None else 1)

    @property
    def uncertainty(self) -> float:
        if not self.threshold:
            return self.margin if self.leakage and self.margin else 0.0
        if self.margin is not None:
            return self.margin + (o.TAIL * float(tail_of(np.array(self.series[-3:]))) if self.is_checked else 0.0)
        tail = float(tail_of(np.array(self.series))) if len(self.series) > 1 else abs(self.energy)
        return (o.TAIL if self.is_checked else o.SHORT_TAIL) * tail + o.THRESHOLDS * self.threshold


@dataclass
class Progress:
    """What a checkpoint holds of a search, beside its stages."""

    threshold: float
    spring: float = o.FIRST_SPRING
    is_exact: bool = False  # whether fitting has moved from tapes to the state vector
    steps: int = 0
    work: float = 0.0
    step_work: float = 0.0  # of the last step
    age: int = 0  # steps since gates were last added or removed
    move_gain: float = 0.0  # and what those steps have gained
    is_settled: bool = True  # whether the angles have come to rest, so that the next move is due
    idle: int = 0  # moves in a row that gained nothing
    floor: float | None = None  # the lowest energy that its kind of state can have, where that is known
    is_aiming: bool = False  # whether the angles are fitted to a state and not to the energy
    aimed_work: float = 0.0  # since when
    ended: str | None = None  # why it takes no more steps
