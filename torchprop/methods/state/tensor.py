"""The state method in plain torch, one term at a time, on any device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchprop.methods.state.stages import MEASURE, ROTATE, START, Program

_Terms = list[tuple[int, int, int, int]]  # x, z, sign, column


def _cones(program: Program) -> Iterator[tuple[int, _Terms, _Terms]]:
    """The rank, the rotations and the words of each."""
    for stages in np.split(program.stages, np.flatnonzero(program.stages["kind"] == START))[1:]:
        rotations, words = (
            [
                term[:4]
                for stage in stages[stages["kind"] == kind]
                for term in program.terms[stage["first"] : stage["last"]].tolist()
            ]
            for kind in (ROTATE, MEASURE)
        )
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

    def evolved(self, rotations: _Terms, cosines: Tensor, sines: Tensor) -> Tensor:
        state = (self.index == 0).to(cosines.dtype).expand(len(cosines), -1)
        for x, z, sign, column in rotations:
            state = cosines[:, column, None] * state + sign * sines[:, column, None] * self.times(state, x, z)
        return state


def words_and_gradients(
    program: Program, angles: Tensor, weights: Tensor | None, num_words: int
) -> tuple[Tensor, Tensor]:
    """As in fused.py. Without `weights` every operation is functional, so autograd can follow."""
    cosines, sines, zero = (angles / 2).cos(), (angles / 2).sin(), 0 * angles.sum(1)
    values, gradients = [zero] * num_words, torch.zeros_like(angles)
    for rank, rotations, words in _cones(program):
        space = _Space(rank, angles)
        state = space.evolved(rotations, cosines, sines)
        adjoint = torch.zeros_like(state)
        for x, z, sign, column in words:
            image = sign * space.times(state, x, z)
            values[column] = zero + (image * state).sum(1)
            if weights is not None:
                adjoint += weights[:, column, None] * image
        if weights is not None:
            both = torch.stack([state, adjoint])
            for x, z, sign, column in reversed(rotations):
                images = sign * space.times(both, x, z)
                gradients[:, column] += (both[1] * images[0]).sum(1)
                both = cosines[:, column, None] * both - sines[:, column, None] * images
    return torch.stack([*values, zero], 1)[:, :-1], gradients
