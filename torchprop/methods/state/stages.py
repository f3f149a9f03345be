"""Cut a cone's work into stages that each fit in the processor's cache.

The flips of one stage span a small GF(2) space, so amplitudes mix only within its cosets. Each
coset is read from memory once, goes through the whole stage, and is written back once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchprop._kernels.bits import leading_zeros, popcount
from torchprop._kernels.compiling import inline, kernel
from torchprop.methods.state.cones import Cone, Term

MAX_DIMENSION = 9  # of a stage's space
LANE_BITS = 3  # eight cosets, or eight samples, go through a stage side by side
MAX_CONTROLS = 3
_LOOKAHEAD = 256  # terms that a stage may pass over

START, ROTATE, MEASURE, UNDO = range(4)
STAGE = np.dtype(
    [
        ("kind", np.int64),
        ("first", np.int64),  # its terms are first:last
        ("last", np.int64),
        ("rank", np.int64),  # only the first 2^rank amplitudes can be other than 0 so far
        ("cone_rank", np.int64),
        ("dimension", np.int64),
        ("pivots", np.int64),  # the highest bit of each basis vector; the other bits number the cosets
        ("basis", np.int64, MAX_DIMENSION),
    ]
)
TERM = np.dtype(
    [
        ("x", np.int64),  # up to `controls`, this is a `cones.Term`
        ("z", np.int64),
        ("sign", np.int64),
        ("column", np.int64),
        ("wanted", np.int64),
        ("num_controls", np.int64),
        ("controls", np.int64, MAX_CONTROLS),  # 0 for those that it does not have
        ("local_x", np.int64),  # in the stage's basis
        ("local_z", np.int64),
        ("local_controls", np.int64, MAX_CONTROLS),
    ]
)


class StateProgram(NamedTuple):
    """For each cone: START, ROTATE stages, MEASURE stages, and the ROTATE stages backwards as UNDO."""

    stages: np.ndarray
    terms: np.ndarray


def _table(terms: Sequence[Term]) -> np.ndarray:
    table = np.zeros(len(terms), TERM)
    for name, column in zip(Term._fields, zip(*terms, strict=True), strict=False):
        if name != "controls":
            table[name] = column
        elif any(column):
            table["num_controls"] = [len(controls) for controls in column]
            table[name] = [(*controls, *[0] * MAX_CONTROLS)[:MAX_CONTROLS] for controls in column]
    return table


def compile_cones(cones: Sequence[Cone]) -> StateProgram:
    stages, terms, offset = [np.zeros(0, STAGE)], [np.zeros(0, TERM)], 0
    for cone in cones:
        if not cone.words:
            continue
        # A small vector is one coset, and a larger one has enough of them to fill the lanes.
        dimension = min(MAX_DIMENSION, cone.rank if cone.rank <= 6 else max(cone.rank - LANE_BITS, 6))
        parts = []
        for kind, listed in ((ROTATE, cone.rotations), (MEASURE, sorted(cone.words))):
            found, ordered = _split(_table(listed), np.zeros(len(listed), STAGE), kind, dimension, cone.rank)
            found["first"] += offset
            found["last"] += offset
            offset += len(ordered)
            parts.append(found)
            terms.append(ordered)
        start, undo = np.zeros(1, STAGE), parts[0][::-1].copy()
        start["rank"], start["cone_rank"], undo["kind"] = cone.rank, cone.rank, UNDO
        stages += [start, *parts, undo]
    return StateProgram(np.concatenate(stages), np.concatenate(terms))


@inline
def _reduced(vector: int, basis: np.ndarray, dimension: int) -> tuple[int, int]:
    """What the basis leaves of a vector, and the coordinates of the rest."""
    coordinates = 0
    for k in range(dimension):
        if (vector >> (63 - leading_zeros(basis[k]))) & 1:
            vector, coordinates = vector ^ basis[k], coordinates | 1 << k
    return vector, coordinates


@inline
def _extend(stages: np.ndarray, index: int, vector: int) -> None:
    """Add a reduced vector, whose pivot then leaves the others."""
    stage, pivot = stages[index], 1 << (63 - leading_zeros(vector))
    for k in range(stage.dimension):
        if stage.basis[k] & pivot:
            stage.basis[k] ^= vector
    stage.basis[stage.dimension] = vector
    stage.dimension += 1
    stage.pivots |= pivot


@kernel
def _split(
    terms: np.ndarray, stages: np.ndarray, kind: int, dimension: int, cone_rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each stage takes every term that fits its space and commutes with those that it has passed over."""
    ordered, waiting, passed = terms.copy(), np.arange(len(terms)), np.empty(_LOOKAHEAD, np.int64)
    done = count = reach = 0
    while done < len(terms):
        stage, num_passed, position = stages[count], 0, done
        stage.kind, stage.first, stage.cone_rank = kind, done, cone_rank
        while position < len(terms) and num_passed < _LOOKAHEAD:
            term = terms[waiting[position]]
            rest = _reduced(term.x, stage.basis, stage.dimension)[0]
            fits = rest == 0 or stage.dimension < dimension
            for k in range(num_passed if fits and kind == ROTATE else 0):
                other = terms[passed[k]]
                fits &= popcount((term.x & other.z) ^ (term.z & other.x)) & 1 == 0
                for control in range(max(term.num_controls, other.num_controls)):
                    fits &= (
                        popcount(term.x & other.controls[control]) | popcount(other.x & term.controls[control])
                    ) & 1 == 0
            if fits:
                if rest:
                    _extend(stages, count, rest)
                ordered[done], done, reach = term, done + 1, reach | term.x
            else:
                passed[num_passed], num_passed = waiting[position], num_passed + 1
            position += 1
        for k in range(num_passed):
            waiting[done + k] = passed[k]
        stage.last, stage.rank = done, 64 - leading_zeros(reach) if kind == ROTATE else cone_rank
        for bit in range(LANE_BITS, stage.rank):  # larger cosets spread the cost of setting up a term
            rest = _reduced(1 << bit, stage.basis, stage.dimension)[0]
            if rest >> LANE_BITS and stage.dimension < min(dimension, stage.rank - LANE_BITS):
                _extend(stages, count, rest)
        for index in range(stage.first, done):
            term = ordered[index]
            term.local_x = _reduced(term.x, stage.basis, stage.dimension)[1]
            for k in range(stage.dimension):
                term.local_z |= (popcount(term.z & stage.basis[k]) & 1) << k
                for control in range(term.num_controls):
                    term.local_controls[control] |= (popcount(term.controls[control] & stage.basis[k]) & 1) << k
        count += 1
    return stages[:count].copy(), ordered
