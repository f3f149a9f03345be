"""The hash table that finds a row of an array by its first columns. A cell holds a row's number, or EMPTY."""

from __future__ import annotations

import numpy as np

from torchprop._kernels.compiling import inline

EMPTY = -1


@inline
def hash_of(rows: np.ndarray, row: int, columns: int) -> int:
    key = 0
    for column in range(columns):
        key = (key ^ rows[row, column]) * -7046029254386353131
        key ^= (key >> 32) & 0xFFFFFFFF
    return key * 0x2545F4914F6CDD1D


@inline
def home_of(key: int, size: int) -> int:
    """The first of `size` cells to look in."""
    return (((key >> 33) & 0x7FFFFFFF) * size) >> 31


@inline
def cell_of(cells: np.ndarray, size: int, among: np.ndarray, rows: np.ndarray, row: int, columns: int) -> int:
    """Of the first `size` cells, the one whose row in `among` equals `rows[row]`, or the empty one for it."""
    cell = home_of(hash_of(rows, row, columns), size)
    while cells[cell] != EMPTY:
        difference = 0
        for column in range(columns):
            difference |= rows[row, column] ^ among[cells[cell], column]
        if difference == 0:
            break
        cell = cell + 1 if cell + 1 < size else 0
    return cell
