"""The numeric method without torch: values and tapes at given angles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchprop._kernels.threads import borrow, give_back, stop_if_cancelled
from torchprop.lowering.steps import Lowered
from torchprop.methods.numeric.operators import Operator
from torchprop.methods.numeric.propagation import Propagation
from torchprop.methods.numeric.regions import Region, find_regions
from torchprop.methods.numeric.steps import Rule
from torchprop.methods.numeric.tape import ADJOINT, Tape


class Recording(NamedTuple):
    """A tape for each region, and where they were made."""

    arguments: np.ndarray
    coefficients: np.ndarray
    for_coefficients: bool
    tapes: list[Tape]

    @property
    def nbytes(self) -> int:
        return sum(tape.nbytes for tape in self.tapes)


class Model:
    def __init__(
        self, lowered: Lowered, outputs: Sequence[Sequence[int]], endings: Sequence[Operator | None] | None = None
    ) -> None:
        """With `endings`, an output is the overlap of its propagated operator with one of those."""
        self.regions, self.num_outputs = find_regions(lowered, outputs, endings is None), len(outputs)
        self.endings = list(endings or [None] * len(outputs))
        self.scales, self.primitives = lowered.row_scales, lowered.row_primitives
        self.num_angles = len(lowered.arguments.angles)
        self._branches = self.scales[:, 1] != 0
        # How many times an argument's move turns the state further: an excitation's rotations add up.
        self.leverage = np.ones(self.num_angles + len(lowered.arguments.gains))
        for step in lowered.steps:
            if step.bundle and step.counted:
                self.leverage[self.primitives[step.row + 1, 0] - 1] = step.bundle[1]
        self.peak_words = 0  # of the last propagation

    def _table(self, arguments: np.ndarray) -> np.ndarray:
        angles = arguments[: self.num_angles]
        return np.concatenate([[1.0], np.cos(angles), np.sin(angles), arguments[self.num_angles :]])

    def factors(self, arguments: np.ndarray) -> np.ndarray:
        return self.scales * self._table(arguments)[self.primitives]

    def propagate(
        self,
        region: Region,
        factors: np.ndarray,
        coefficients: np.ndarray,
        rule: Rule,
        max_memory: int,
        taped: bool,
        spread: float = 0.0,
        deadline: float = np.inf,
    ) -> Propagation:
        values = region.signs * coefficients[region.columns]
        result = Propagation(
            region.steps,
            factors,
            region.words,
            values,
            rule,
            max_memory,
            taped=taped,
            branches=self._branches,
            spread=spread,
            deadline=deadline,
        )
        self.peak_words = result.peak_words
        return result

    def values(
        self, arguments: np.ndarray, coefficients: np.ndarray, rule: Rule, max_memory: int, deadline: float = np.inf
    ) -> np.ndarray:
        """By a fresh propagation, without a tape."""
        factors, values = self.factors(arguments), np.zeros(self.num_outputs)
        for region in self.regions:
            values[region.output] += self.propagate(
                region, factors, coefficients, rule, max_memory, False, deadline=deadline
            ).value(self.endings[region.output])
        return values

    def operator(
        self, region: Region, factors: np.ndarray, coefficients: np.ndarray, rule: Rule, max_memory: int
    ) -> Operator:
        """Of a Model with endings: what they are matched with."""
        return self.propagate(region, factors, coefficients, rule, max_memory, False).operator()

    def record(
        self,
        arguments: np.ndarray,
        coefficients: np.ndarray,
        rule: Rule,
        max_memory: int,
        for_coefficients: bool = False,
        deadline: float = np.inf,
    ) -> Recording:
        """With `for_coefficients`, a word is followed however small its own coefficient is."""
        factors, tapes = self.factors(arguments), []
        spread = (np.abs(coefficients).max(initial=0) or 1.0) if for_coefficients else 0.0
        for region in self.regions:
            tapes.append(
                self.propagate(region, factors, coefficients, rule, max_memory, True, spread, deadline).tape(
                    self.endings[region.output]
                )
            )
            max_memory -= tapes[-1].nbytes
        return Recording(arguments.copy(), coefficients.copy(), for_coefficients, tapes)

    def replay(
        self, recording: Recording, arguments: np.ndarray, coefficients: np.ndarray, seeds: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, and with `seeds` the derivatives of seeds · values by the arguments and the coefficients."""
        table = self._table(arguments)
        factors, values = self.scales * table[self.primitives], np.zeros(self.num_outputs)
        by_factor, by_coefficient = np.zeros_like(factors), np.zeros(len(coefficients))
        size = 2 * max((tape.num_slots for tape in recording.tapes), default=0)
        memory = borrow(size)
        cells = memory[:size].reshape(-1, 2)
        for region, tape in zip(self.regions, recording.tapes, strict=True):
            stop_if_cancelled()
            seed = 0.0 if seeds is None else seeds[region.output]
            weighted = tape._replace(weights=seed * tape.weights) if seed else tape
            value = weighted.replay(
                factors, region.signs * coefficients[region.columns], cells, by_factor if seed else None
            )
            values[region.output] += value / (seed or 1.0)
            if seed:
                by_coefficient[region.columns] = region.signs * cells[tape.starts, ADJOINT]
        give_back(memory)
        by_primitive = np.bincount(self.primitives.ravel(), (self.scales * by_factor).ravel(), len(table))
        cuts = [1, 1 + self.num_angles, 1 + 2 * self.num_angles]
        (_, cosines, sines, _), (_, by_cosine, by_sine, by_gain) = np.split(table, cuts), np.split(by_primitive, cuts)
        return values, np.concatenate([by_sine * cosines - by_cosine * sines, by_gain]), by_coefficient
