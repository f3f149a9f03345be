"""Growth by numeric Pauli propagation, whose cost follows a molecule's size and not its number of determinants."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchprop.circuit.excitations import jordan_wigner_sign
from torchprop.fermions.determinants.properties import properties_of
from torchprop.fermions.determinants.strings import Excitation
from torchprop.methods.numeric.propagation import Propagation
from torchprop.methods.numeric.steps import Rule, pack, unpack
from torchprop.methods.numeric.tape import ADJOINT
from torchprop.pauli.words import Packed, multiply, sign_of
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.fermions.problem import OVERHEAD, FermionProblem, cost_of, modes_of
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.rotations import NextToTheState, batch_size
from torchprop.training.growth.search import Judged

_PROPERTY_THRESHOLD = 1e-5  # for words whose coefficients are about 1


class Words(NextToTheState[FermionProblem]):
    name, negligible = "words", 1e-4
    fine, coarse = 0.02, 0.05  # an excitation's gain is spread over many words

    def begin(self, theta: np.ndarray) -> None:
        self.progress.threshold = 1e-4 * self.problem.scale
        super().begin(theta)

    def _excitation(self, flips: int) -> Excitation | None:
        """The single or double that flips these modes of the mean field, if it keeps the electrons of each spin."""
        sources, targets, up = (
            flips & self.problem.field.bits,
            flips & ~self.problem.field.bits,
            (1 << self.problem.size) - 1,
        )
        counts = [((mask & up).bit_count(), mask.bit_count()) for mask in (sources, targets)]
        return (sources, targets) if counts[0] == counts[1] and counts[0][1] <= 2 else None

    def with_best_gates(self, draft: Draft, patterns: Patterns) -> tuple[Draft, float]:
        problem, gains = self.problem, patterns.gains()
        axes = {k: axis for k, (flips, _) in enumerate(unpack(patterns.words)) if (axis := self._excitation(flips))}
        costs = {k: cost_of(axis, problem.qubits) for k, axis in axes.items()}
        room, chosen = self.room - draft.two_qubit_gates, list[int]()
        for k in sorted(axes, key=lambda k: -gains[k] / (costs[k] + OVERHEAD))[: batch_size(problem, draft)]:
            if costs[k] <= room and (not chosen or gains[k] > 0.01 * gains[chosen[0]]):
                room -= costs[k]
                chosen.append(k)
        signs = np.array([jordan_wigner_sign(problem.field.bits, *modes_of(axes[k])) for k in chosen])
        stiffness = np.maximum(np.hypot(patterns.gaps / 2, patterns.slopes)[chosen], problem.scale / 4)
        grown = draft.with_rotations([axes[k] for k in chosen], signs * patterns.angles()[chosen], stiffness)
        return grown, float(gains[chosen].min(initial=math.inf))

    def _expected(self, draft: Draft, words: list[Packed]) -> np.ndarray:
        """The expectation values of many words from one tape: they are the derivatives by their coefficients."""
        places = {word: place for place, word in enumerate(dict.fromkeys(word[:2] for word in words))}
        packed, zeros = pack(((*word, 0) for word in places), self.problem.num_qubits), np.zeros(len(places))
        factors, rule = self.truncated.factors(draft), Rule(_PROPERTY_THRESHOLD, decay=self.problem.decay, patience=0.1)
        steps = self.truncated.steps(draft, True)
        tape = Propagation(steps, factors, packed, zeros, rule, self.limits.memory, taped=True, spread=1.0).tape()
        cells = np.empty((tape.num_slots, 2))
        tape.replay(factors, zeros, cells, np.zeros_like(factors))
        return np.array([sign_of(word) * cells[tape.starts[places[word[:2]]], ADJOINT] for word in words])

    def extras(self, judged: Judged) -> dict[str, Any]:
        problem, size = self.problem, self.problem.size

        def diagonal(modes: int) -> Packed:
            return 0, modes, 2 * ((modes & problem.field.bits).bit_count() & 1)

        def expected(excitations: list[Excitation]) -> np.ndarray:
            # T + T† is i times the mean of the gate's axes, times Z on one of its sources.
            parts = [[multiply(part, diagonal(s & -s), 1) for part in problem.parts_of((s, t))] for s, t in excitations]
            values = iter(self._expected(judged.draft, [word for words in parts for word in words]))
            return np.array([np.mean([next(values) for _ in words]) / 2 for words in parts])

        masks = [*(1 << mode for mode in range(2 * size)), *((1 | 1 << size) << p for p in range(size))]
        up, down, both = self._expected(judged.draft, list(map(diagonal, masks))).reshape(3, size)
        return problem.extras(properties_of((1 - np.array([up, down])) / 2, (1 - up - down + both).sum() / 4, expected))
