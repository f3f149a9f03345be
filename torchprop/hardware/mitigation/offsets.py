"""What one miss for all words leaves: an offset of each word, as where one qubit starts in 1 more often than others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop.hardware.mitigation.neighbours import Neighbours
from torchprop.hardware.mitigation.training import Lesson, reach

# The offsets are corrected if they move the energy by so many standard errors. Below that they only widen the bar.
_CLEAR_SHIFT = 3.0


class Offsets(NamedTuple):
    """Extrapolation gives each word too much by this share of its value, beyond the common miss.

    Attributes:
        slopes: Of the energy by the neighbours' dampings, through the offsets, of shape [levels, rows].
        variance: Of the energy, from the scatter of the neighbours. It includes that of their shots.
        unseen_variance: Of the energy, from the part of the offsets that is not corrected.
    """

    of_words: np.ndarray
    slopes: np.ndarray
    variance: float
    unseen_variance: float


def offsets_of(lesson: Lesson, neighbours: Neighbours, variances: np.ndarray, by_offsets: np.ndarray) -> Offsets:
    """`variances` are those of the dampings from their shots, and `by_offsets` the energy's slope for each word."""
    words = neighbours.words
    count = len(by_offsets)
    trust = 1 / np.square(lesson.weights).sum(0)
    parts = trust / np.bincount(words, trust)[words]  # Each row has this part in the mean of its word.
    offsets = np.bincount(words, parts * lesson.residuals, count)
    residuals = lesson.residuals - offsets[words]
    of_shots = (np.square(lesson.weights) * variances).sum(0)

    by_misses = by_offsets[words] * parts
    by_misses -= lesson.trust * (by_misses @ reach(neighbours.exponents))  # A row moves the common miss too.
    # A word that has a single row shows no scatter, but it has that of its shots.
    variance = max(neighbours.variance_of_a_sum(by_misses * residuals), float(np.square(by_misses) @ of_shots))

    # The offsets are judged by their sum in the energy, where many that are each too small to show may add up.
    square = float(by_offsets @ offsets) ** 2
    prior = max(square - variance, 0.0)
    share = prior / square if square > _CLEAR_SHIFT**2 * variance else 0.0

    slopes = share * by_misses * lesson.weights
    return Offsets(share * offsets, slopes, share**2 * variance, (1 - share) ** 2 * prior)
