"""What a propagated Hamiltonian says about the basis states next to all zeros.

The words with the X bits x add up to <x|H|0>, and the diagonal words give <x|H|x>. That
two-by-two problem is the gain and the angle of a rotation next to the state that flips x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop._kernels.bits import popcount
from torchprop._kernels.compiling import kernel
from torchprop.methods.numeric.store import hash_of

_DIAGONAL_WORDS = 4000  # the largest ones, which is enough for an estimate of a gap
_DISCOUNT = 0.05  # for each Z outside a pattern: it costs two CX, and only a Jordan-Wigner string needs it


class Patterns(NamedTuple):
    """A complex amplitude is two patterns: a word with an odd number of Ys belongs to the imaginary one."""

    words: np.ndarray  # the leading word of each: a large one, with few letters
    slopes: np.ndarray  # of the energy by the angle of the rotation, at 0
    gaps: np.ndarray  # <x|H|x> - <0|H|0>

    def angles(self) -> np.ndarray:
        return np.arctan2(-2 * self.slopes, self.gaps)

    def gains(self) -> np.ndarray:
        return np.hypot(self.gaps / 2, self.slopes) - self.gaps / 2


def strongest(words: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading word and the slope of the `count` steepest patterns."""
    leaders, slopes = _add_by_pattern(words, values, _DISCOUNT)
    best = largest(slopes, count)
    return words[leaders[best]], slopes[best]


def largest(values: np.ndarray, count: int) -> np.ndarray:
    best = np.argpartition(-np.abs(values), count)[:count] if count < len(values) else np.arange(len(values))
    return best[values[best] != 0]


def gaps_of(patterns: np.ndarray, diagonal: np.ndarray, values: np.ndarray) -> np.ndarray:
    best = largest(values, _DIAGONAL_WORDS)
    return _gaps(patterns, diagonal[best], values[best])


@kernel
def _add_by_pattern(words: np.ndarray, values: np.ndarray, discount: float) -> tuple[np.ndarray, np.ndarray]:
    half = words.shape[1] // 2
    table = np.zeros(2 * len(words) + 2, np.int32)  # only the cells that are used take memory
    leaders, slopes, odd = np.empty(len(words), np.int32), np.empty(len(words)), np.empty(len(words), np.bool_)
    merits, count = np.empty(len(words), np.float32), 0
    for row in range(len(words)):
        flips = ys = strings = 0
        for limb in range(half):
            flips, ys = flips | words[row, limb], ys ^ (words[row, limb] & words[row, half + limb])
            strings += popcount(words[row, half + limb] & ~words[row, limb])
        if flips == 0 or values[row] == 0:
            continue
        is_odd, place = popcount(ys) & 1 == 1, (((hash_of(words, row, half) >> 33) & 0x7FFFFFFF) * len(table)) >> 31
        while table[place]:
            found = table[place] - 1
            same = odd[found] == is_odd
            for limb in range(half):
                same &= words[leaders[found], limb] == words[row, limb]
            if same:
                break
            place = (place + 1) % len(table)
        if table[place] == 0:
            leaders[count], slopes[count], odd[count], table[place] = row, 0.0, is_odd, count + 1
            merits[count], count = 0.0, count + 1
        found = table[place] - 1
        slopes[found] += -values[row] if is_odd else values[row]
        merit = abs(values[row]) * discount**strings
        if merit > merits[found]:
            leaders[found], merits[found] = row, merit
    return leaders[:count], slopes[:count]


@kernel
def _gaps(patterns: np.ndarray, diagonal: np.ndarray, values: np.ndarray) -> np.ndarray:
    half, gaps = patterns.shape[1] // 2, np.zeros(len(patterns))
    for pattern in range(len(patterns)):
        for word in range(len(diagonal)):
            overlap = 0
            for limb in range(half):
                overlap ^= patterns[pattern, limb] & diagonal[word, half + limb]
            gaps[pattern] -= 2 * values[word] * (popcount(overlap) & 1)
    return gaps
