"""A draft's energy: truncated, by numeric propagation, or exact, from a state vector."""

from __future__ import annotations

import math

import numpy as np

from torchprop.methods.numeric.propagation import Propagation
from torchprop.methods.numeric.steps import Rule, Steps, of_rotations, pack, unpack
from torchprop.methods.state import fused
from torchprop.methods.state.cones import Cone, Term, real_rotation, real_word
from torchprop.methods.state.stages import Program, compile_cones
from torchprop.pauli.words import Packed, set_bits, sign_of
from torchprop.training.growth import patterns
from torchprop.training.growth.descent import Objective
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.problem import Problem, Setting

_PATIENCE = 0.1  # at which the cosines and the sines that are left out about cancel


def _factors(angles: np.ndarray, signs: np.ndarray) -> np.ndarray:
    factors = np.zeros((2 * len(angles) + 1, 2))
    factors[1::2] = np.column_stack([np.cos(angles), signs * np.sin(angles)])
    return factors


class Truncated:
    """Energies leave out the Hamiltonian's constant."""

    def __init__(self, problem: Setting, max_memory: int) -> None:
        self.problem, self.max_memory = problem, max_memory
        self.words, self.values = problem.terms()
        self.deadline, self.words_held = math.inf, 0
        self.diagonal = self.words[:0], np.zeros(0)  # the diagonal words of the last survey, and their values

    def _rotations(self, draft: Draft) -> tuple[list[Packed], np.ndarray | None, np.ndarray]:
        axes, sizes = self.problem.rotations(draft)
        return axes, sizes, np.array([sign_of(axis) for axis in axes])

    def factors(self, draft: Draft) -> np.ndarray:
        return _factors(self.problem.angles_of(draft, draft.angles)[0], self._rotations(draft)[2])

    def steps(self, draft: Draft, for_value: bool) -> Steps:
        axes, sizes, _ = self._rotations(draft)
        return of_rotations(pack(axes, self.problem.num_qubits), for_value, sizes)

    def propagated(self, draft: Draft, threshold: float, for_value: bool, radius: float | None = None) -> Propagation:
        """With a `radius`, it writes a tape."""
        rule = Rule(threshold, radius or 0.0, self.problem.decay, _PATIENCE)
        arguments = self.steps(draft, for_value), self.factors(draft), self.words, self.values, rule, self.max_memory
        return Propagation(*arguments, taped=radius is not None, deadline=self.deadline)

    def survey(self, draft: Draft, threshold: float, count: int) -> tuple[float, Patterns]:
        """The energy, and the `count` steepest patterns."""
        result = self.propagated(draft, threshold, not count)
        words, slopes = (
            patterns.strongest(result.words, result.values, count) if count else (result.words[:0], np.zeros(0))
        )
        rows, self.words_held = result.diagonal(), result.peak_words
        self.diagonal = result.words[rows], result.values[rows]
        return float(self.diagonal[1].sum()), Patterns(words, slopes, patterns.gaps_of(words, *self.diagonal))

    def objective(self, draft: Draft, threshold: float, radius: float) -> Objective:
        """From a tape, which is good near the draft's angles."""
        tape = self.propagated(draft, threshold, True, radius).tape()
        cells, signs = np.empty((tape.num_slots, 2)), self._rotations(draft)[2]

        def energy(angles: np.ndarray) -> tuple[float, np.ndarray]:
            spread, back = self.problem.angles_of(draft, angles)
            factors = _factors(spread, signs)
            by_factor = np.zeros_like(factors)
            value = tape.replay(factors, self.values, cells, by_factor)
            return value, back(signs * (by_factor[1::2, 1] * factors[1::2, 0] - by_factor[1::2, 0] * factors[1::2, 1]))

        return energy


class Exact:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._words = [self._in_basis(real_word((*word, 0), k)) for k, word in enumerate(problem.words)]

    def _in_basis(self, term: Term) -> Term:
        basis = self.problem.basis
        return term._replace(x=basis.x_part(term.x, extend=False) or 0, z=basis.z_part(term.z))

    def amplitudes_touched(self, draft: Draft) -> float:
        return (len(self.problem.axes) + len(draft.axes) + len(self._words)) * 2.0 ** min(self.problem.rank, 1000)

    def _program(self, draft: Draft) -> Program:
        axes = self.problem.rotations(draft)[0]
        rotations = [self._in_basis(real_rotation(axis, int(sign_of(axis)), k)) for k, axis in enumerate(axes)]
        return compile_cones([Cone(rotations[::-1], self._words, self.problem.rank, 0.0)])

    def energy(self, draft: Draft) -> float:
        angles = self.problem.angles_of(draft, draft.angles)[0]
        words = fused.words_and_gradients(self._program(draft), angles[None], None, len(self._words))[0]
        return float(words[0] @ self.problem.values)

    def objective(self, draft: Draft) -> Objective:
        program, values = self._program(draft), self.problem.values

        def energy(angles: np.ndarray) -> tuple[float, np.ndarray]:
            spread, back = self.problem.angles_of(draft, angles)
            words, gradients = fused.words_and_gradients(program, spread[None], values[None], len(values))
            return float(words[0] @ values), back(gradients[0])

        return energy

    def sharpened(self, draft: Draft, rough: Patterns, diagonal: tuple[np.ndarray, np.ndarray], count: int) -> Patterns:
        """The steepest patterns with exact slopes. A rough propagation lends its words and its gaps."""
        program, problem = self._program(draft), self.problem
        program.stages["rank"] = problem.rank  # the adjoint is wanted whole: at the end it is U† H U |0>
        column, angles = np.empty(1 << problem.rank), problem.angles_of(draft, draft.angles)[0]
        fused.words_and_gradients(program, angles[None], problem.values[None], len(self._words), column)
        vectors = {bit.bit_length() - 1: vector for vector, bit in problem.basis.by_pivot.values()}
        known = {(x, (x & z).bit_count() & 1): z for x, z in unpack(rough.words)}
        words, slopes = [], []
        for index in patterns.largest(column, count + 2).tolist():
            flips = 0
            for bit in set_bits(index):
                flips ^= vectors[bit]
            x, imaginary = flips >> 1, flips & 1
            if x:
                words.append((x, known.get((x, imaginary), (x & -x) * imaginary), 0))
                slopes.append(-column[index] if imaginary else column[index])
        packed = pack(words, problem.num_qubits)
        return Patterns(packed, np.array(slopes), patterns.gaps_of(packed, *diagonal))
