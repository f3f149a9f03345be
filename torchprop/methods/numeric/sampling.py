"""Which rungs of a ladder count their dropped pieces on a sample of the words.

Counting all words takes about twice as long as the propagation itself, and a sample next to nothing. But the sample
depends on the number of threads.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# A sample has some hundred words of each chunk. It serves where so many pieces are dropped, at this share of the looks.
_FEWEST_PIECES = 1000
_LEAST_SHARE_OF_PIECES = 0.05

# It takes a threshold and whether to sample. It returns values, and their `job.Dropped` on a last axis.
Count = Callable[[float, bool], tuple[np.ndarray, np.ndarray]]


class SampledCount:
    """A rung is sampled if the one before has dropped many pieces. It is counted again if it has too few itself."""

    def __init__(self, count: Count, may_sample: bool) -> None:
        self._count = count
        self._may_sample = may_sample
        self._is_sampled = False

    def at(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        values, counts = self._count(threshold, self._is_sampled)
        if self._is_sampled and not _suits_a_sample(counts):
            values, counts = self._count(threshold, False)
        self._is_sampled = self._may_sample and _suits_a_sample(counts)
        return values, counts


def _suits_a_sample(counts: np.ndarray) -> bool:
    """A sample would miss pieces that are few, or rare among the words."""
    total, squares, looks = counts.T
    # The square of a sum over the sum of the squares is about the number of pieces that matter.
    return bool(np.all(total**2 > squares * np.maximum(_FEWEST_PIECES, _LEAST_SHARE_OF_PIECES * looks)))
