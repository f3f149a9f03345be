"""What a propagated Hamiltonian says about the basis states next to all zeros.

The words with the X bits x add up to <x|H|0>, and the diagonal words give <x|H|x>. That
two-by-two problem is the gain and the angle of a rotation next to the state that flips x.
Threads leave the words in an order of chance, so nothing here depends on their order.
"""

from __future__ import annotations

import numpy as np

from torchprop._kernels.bits import popcount
from torchprop._kernels.compiling import kernel
from torchprop._kernels.table import EMPTY, cell_of
from torchprop.growth import options as o
from torchprop.growth.energies.base import Candidates
from torchprop.growth.starts.base import WordStart
from torchprop.methods.numeric.steps import unpack
from torchprop.methods.numeric.tape import grid_for

Words = tuple[np.ndarray, np.ndarray]  # packed rows, and a number for each


def largest(words: np.ndarray, values: np.ndarray, count: int) -> Words:
    """In falling size, without zeros. Among equals the words themselves decide."""
    sizes = np.abs(values)
    least = np.partition(sizes, -count)[-count] if count < len(sizes) else 0.0
    rows = np.flatnonzero((sizes >= least) & (sizes > 0))
    rows = rows[np.lexsort([*words[rows].T, -sizes[rows]])[:count]]
    return words[rows], values[rows]


def steepest(words: np.ndarray, values: np.ndarray, count: int, bound: float) -> Words:
    """The leading word and the slope of the steepest patterns. No sum of values may pass `bound`.

    A complex amplitude is two patterns: a word with an odd number of Ys belongs to the imaginary one.
    """
    leaders, slopes = _add_by_pattern(words, values, o.STRING_DISCOUNT, grid_for(bound))
    return largest(words[leaders[slopes != 0]], slopes[slopes != 0], count)


def candidates_of(start: WordStart, patterns: Words, diagonal: Words, place: int) -> Candidates:
    gates = [start.gate_against(word) for word in unpack(patterns[0])]
    kept = [k for k, (axes, _) in enumerate(gates) if axes]
    slopes, gaps = patterns[1][kept], _gaps(patterns[0][kept], *largest(*diagonal, o.DIAGONAL_WORDS))
    curvatures, signs = np.hypot(gaps / 2, slopes), np.array([gates[k][1] for k in kept])
    stiffness, places = np.maximum(curvatures, o.LEAST_STIFFNESS * start.scale), np.full(len(kept), place)
    angles = signs * np.arctan2(-2 * slopes, gaps)
    return Candidates([gates[k][0] for k in kept], curvatures - gaps / 2, angles, stiffness, places)


@kernel
def _add_by_pattern(words: np.ndarray, values: np.ndarray, discount: float, grid: float) -> Words:
    """Each pattern has two places, for its real and its imaginary part."""
    half, size, count = words.shape[1] // 2, 2 * len(words) + 2, 0
    cells, numbers = np.full(size, EMPTY, np.int32), np.empty(len(words), np.int32)
    leaders, slopes, merits = np.empty(size, np.int32), np.empty(size), np.empty(size)  # pages are taken when used
    for row in range(len(words)):
        flips = ys = strings = 0
        for limb in range(half):
            flips, ys = flips | words[row, limb], ys ^ (words[row, limb] & words[row, half + limb])
            strings += popcount(words[row, half + limb] & ~words[row, limb])
        if flips == 0 or values[row] == 0:
            continue
        cell, odd = cell_of(cells, size, words, words, row, half), popcount(ys) & 1
        if cells[cell] == EMPTY:
            cells[cell], numbers[row] = row, count
            for place in (count, count + 1):
                leaders[place], slopes[place], merits[place] = row, 0.0, 0.0
            count += 2
        place, merit = numbers[cells[cell]] + odd, abs(values[row]) * discount**strings
        slopes[place] += (1 - 2 * odd) * ((values[row] + grid) - grid)
        limb = half  # the first in which it differs from the leader so far
        while merit == merits[place] and limb < 2 * half - 1 and words[row, limb] == words[leaders[place], limb]:
            limb += 1
        if merit > merits[place] or (merit == merits[place] and words[row, limb] < words[leaders[place], limb]):
            leaders[place], merits[place] = row, merit
    return leaders[:count], slopes[:count]


@kernel
def _gaps(patterns: np.ndarray, diagonal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """<x|H|x> - <0|H|0>."""
    half, gaps = patterns.shape[1] // 2, np.zeros(len(patterns))
    for pattern in range(len(patterns)):
        for word in range(len(diagonal)):
            overlap = 0
            for limb in range(half):
                overlap ^= patterns[pattern, limb] & diagonal[word, half + limb]
            gaps[pattern] -= 2 * values[word] * (popcount(overlap) & 1)
    return gaps
