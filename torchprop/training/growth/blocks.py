"""The two-qubit gates that layers and sweeps are made of."""

from __future__ import annotations

from collections.abc import Sequence

from torchprop.lattices import Edge
from torchprop.training.growth.draft import Axis
from torchprop.training.growth.problem import Problem

NOISE = 0.03  # of a new block's angles, since zeros are often a saddle point
_COMMUTING = "XX YY ZZ", "XY YX ZZ", "ZY YZ XX", "ZX XZ YY", "ZY YX XZ", "YZ XY ZX"


def axis_of(letters: str, qubits: Sequence[int]) -> Axis:
    x, z = (sum(1 << q for q, letter in zip(qubits, letters, strict=True) if letter in "Y" + kind) for kind in "XZ")
    return x, z


def block_on(problem: Problem, edge: Edge) -> list[Axis]:
    """The widest two-qubit gate that keeps the symmetries, but for the one-qubit rotations of the next block."""
    pair = max(([w for w in words.split() if problem.allows(axis_of(w, edge))] for words in _COMMUTING), key=len)
    singles = [word for word in ("YI", "IY", "XI", "IX", "ZI", "IZ") if problem.allows(axis_of(word, edge))]
    return [axis_of(word, edge) for word in (*singles, *pair)]
