"""A circuit while it grows: a start, and rotations beside it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.interop.elementary import elementary, joins
from torchprop.pauli.words import set_bits

Axis = tuple[int, int]  # the X bits and the Z bits of a canonical word; see `pauli.words.sign_of`


def letters_of(axis: Axis) -> dict[int, str]:
    x, z = axis
    return {qubit: "IXZY"[(x >> qubit & 1) + 2 * (z >> qubit & 1)] for qubit in sorted(set_bits(x | z))}


def cost_of(axis: Axis) -> int:
    """The CX gates of a rotation on its own."""
    return 2 * ((axis[0] | axis[1]).bit_count() - 1)


@dataclass(frozen=True)
class Draft:
    """The rotations are listed as they are propagated, so the last one acts first.

    `angles` are the start's parameters and then one for each rotation. `stiffness` is about the
    second derivative of the energy by each.
    """

    axes: tuple[Axis, ...]
    angles: np.ndarray
    stiffness: np.ndarray

    @property
    def first(self) -> int:
        """The place of the first rotation's angle."""
        return len(self.angles) - len(self.axes)

    @cached_property
    def blocks(self) -> list[tuple[list[int], int]]:
        """The rotations that are exported together, and the CX gates of each such block."""
        groups: list[tuple[list[int], list[dict[int, str]]]] = []
        for index in reversed(range(len(self.axes))):
            word = letters_of(self.axes[index]) if cost_of(self.axes[index]) == 2 else {}
            if not groups or not joins(groups[-1][1], word):
                groups.append(([], []))
            groups[-1][0].append(index)
            groups[-1][1].append(word)
        return [
            (members, len(members) if len(members) > 1 else cost_of(self.axes[members[0]])) for members, _ in groups
        ]

    @property
    def two_qubit_gates(self) -> int:
        return sum(cost for _, cost in self.blocks)

    def with_rotations(
        self, axes: Sequence[Axis], angles: np.ndarray, stiffness: np.ndarray, place: int | None = None
    ) -> Draft:
        """By default they act first."""
        place = len(self.axes) if place is None else place
        return replace(
            self,
            axes=(*self.axes[:place], *axes, *self.axes[place:]),
            angles=np.insert(self.angles, self.first + place, angles),
            stiffness=np.insert(self.stiffness, self.first + place, stiffness),
        )

    def without(self, indices: Sequence[int]) -> Draft:
        gone, places = set(indices), self.first + np.array(indices, int)
        axes = tuple(axis for index, axis in enumerate(self.axes) if index not in gone)
        return replace(
            self, axes=axes, angles=np.delete(self.angles, places), stiffness=np.delete(self.stiffness, places)
        )

    def at(self, angles: np.ndarray) -> Draft:
        return replace(self, angles=angles)

    def worth(self) -> np.ndarray:
        """About how much the energy would rise without each rotation."""
        return (self.stiffness * (1 - np.cos(self.angles)))[self.first :]

    def finished(self, start: Circuit, start_first: bool) -> tuple[Circuit, np.ndarray]:
        """A circuit of elementary gates, and its parameters: those of the start, then the new ones as they act."""
        circuit, stem = start.copy(), "grown"
        while any(name.startswith(stem) for name in start.parameter_names):
            stem += "_"
        # A word with two more Ys has the other sign than its canonical form.
        signs = np.array([1 - ((x & z).bit_count() & 2) for x, z in self.axes])

        def rotations() -> Iterator[Operation]:
            for count, axis in enumerate(reversed(self.axes)):
                word = letters_of(axis)
                yield Operation(
                    "pauli_rotation", tuple(word), (circuit.parameter(f"{stem}[{count}]"),), ("".join(word.values()),)
                )

        grown = elementary(rotations())
        circuit._operations = start._operations + grown if start_first else grown + start._operations
        return circuit, np.concatenate([self.angles[: self.first], (signs * self.angles[self.first :])[::-1]])
