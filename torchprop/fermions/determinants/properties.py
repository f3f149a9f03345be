"""The one-particle density matrix and the total spin, from expectation values of excitations."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchprop.fermions.determinants.strings import Excitation


class Properties(NamedTuple):
    density_matrix: np.ndarray  # [spins, orbitals, orbitals]
    spin_squared: float


def properties_of(
    occupations: np.ndarray, pairs: float, expected: Callable[[list[Excitation]], np.ndarray]
) -> Properties:
    """From the [spins, orbitals] `occupations`, the mean number of doubly occupied orbitals, and <T> of excitations."""
    size = occupations.shape[1]
    rows, columns = np.triu_indices(size, 1)
    masks = [(1 << p, 1 << q) for p, q in zip(rows.tolist(), columns.tolist(), strict=True)]
    exchanges = [(p | q << size, q | p << size) for p, q in masks]
    values = expected([*masks, *((p << size, q << size) for p, q in masks), *exchanges]).reshape(3, -1)
    density = occupations[:, None] * np.eye(size)
    density[:, rows, columns] = density[:, columns, rows] = values[:2]
    # S² = Sz (Sz + 1) + S- S+, and off its diagonal the last exchanges two electrons of opposite spin.
    up, down = occupations.sum(1)
    return Properties(density, float((up - down) / 2 * ((up - down) / 2 + 1) + down - pairs - 2 * values[2].sum()))
