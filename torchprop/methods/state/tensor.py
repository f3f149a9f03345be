"""The state method in plain torch, one term at a time, on any device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchprop.methods.state.cones import Term
from torchprop.methods.state.stages import MEASURE, ROTATE, START, StateProgram


def _terms(program: StateProgram, stages: np.ndarray) -> list[Term]:
    rows = (row for stage in stages for row in program.terms[stage["first"] : stage["last"]].tolist())
    return [
        Term(x, z, sign, column, tuple(map(int, controls[:count])), wanted)
        for x, z, sign, column, wanted, count, controls, *_ in rows
    ]


def _cones(program: StateProgram) -> Iterator[tuple[int, list[Term], list[Term]]]:
    """The rank, the rotations and the words of each."""
    for stages in np.split(program.stages, np.flatnonzero(program.stages["kind"] == START))[1:]:
        rotations, words = (_terms(program, stages[stages["kind"] == kind]) for kind in (ROTATE, MEASURE))
        yield int(stages[0]["rank"]), rotations, words


class _Space:
    def __init__(self, rank: int, like: Tensor) -> None:
        self.index = torch.arange(1 << rank, device=like.device)
        self.signs = torch.ones(1, dtype=like.dtype, device=like.device)  # (-1) to the number of bits in the index
        for _ in range(rank):
            self.signs = torch.cat([self.signs, -self.signs])

    def times(self, state: Tensor, x: int, z: int) -> Tensor:
        """X^x Z^z, on the last axis."""
        return (state * self.signs.index_select(0, self.index & z)).index_select(-1, self.index ^ x)

    def weight(self, term: Term) -> Tensor:
        """By how much an excitation multiplies its angle, for each basis state: a power of two, or 0."""
        weight = torch.ones_like(self.signs)
        for bit, control in enumerate(term.controls):
            weight = weight * (1 + (-1) ** (term.wanted >> bit) * self.signs.index_select(0, self.index & control))
        return weight

    def factors(self, term: Term, halves: Tensor, cosines: Tensor, sines: Tensor) -> tuple[Tensor, Tensor]:
        if not term.controls:
            return cosines[:, term.column, None], sines[:, term.column, None]
        turns = halves[:, term.column, None] * self.weight(term)
        return turns.cos(), turns.sin()

    def evolved(self, rotations: list[Term], halves: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
        state = (self.index == 0).to(cosines.dtype).expand(len(cosines), -1)
        for term in rotations:
            cosine, sine = self.factors(term, halves, cosines, sines)
            state = cosine * state + term.sign * sine * self.times(state, term.x, term.z)
        return state


def words_and_gradients(
    program: StateProgram, angles: Tensor, weights: Tensor | None, num_words: int
) -> tuple[Tensor, Tensor]:
    """As in fused.py. Without `weights` every operation is functional, so autograd can follow."""
    halves, zero = angles / 2, 0 * angles.sum(1)
    cosines, sines = halves.cos(), halves.sin()
    values, gradients = [zero] * num_words, torch.zeros_like(angles)
    for rank, rotations, words in _cones(program):
        space = _Space(rank, angles)
        state = space.evolved(rotations, halves, cosines, sines)
        adjoint = torch.zeros_like(state)
        for x, z, sign, column, *_ in words:
            image = sign * space.times(state, x, z)
            values[column] = zero + (image * state).sum(1)
            if weights is not None:
                adjoint += weights[:, column, None] * image
        if weights is not None:
            both = torch.stack([state, adjoint])
            for term in reversed(rotations):
                images = term.sign * space.times(both, term.x, term.z)
                slopes = both[1] * images[0]
                gradients[:, term.column] += (slopes * space.weight(term) if term.controls else slopes).sum(1)
                cosine, sine = space.factors(term, halves, cosines, sines)
                both = cosine * both - sine * images
    return torch.stack([*values, zero], 1)[:, :-1], gradients
