"""Qubits that start in 1, which no level of the noise multiplies.

A path loses a share of its amplitude for each qubit on which it meets the initial state. The readout's calibration
takes that for a misreading, and gives the share back for each letter of the word. The neighbours tell the share. But
their paths start on more qubits than those that make the circuit's value, which must end on Z alone. So a miss that
was learnt from them would correct too much.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop.hardware.mitigation.neighbours import Neighbours, starts_of
from torchprop.hardware.mitigation.paths import Decays, Rates, drawn_paths
from torchprop.hardware.mitigation.skeleton import Skeleton
from torchprop.hardware.mitigation.training import Lesson
from torchprop.hardware.words import Words

# The paths of a trained circuit add up, and so their mean start may be off by this share of its spread in all words.
_COMMON_ERROR = 0.5
# No more than this share is given back. A larger one is scatter, where the noise has left nothing of the neighbours.
_MOST_LOSS = 0.5


class _Loss(NamedTuple):
    """The share that a path loses for each qubit that it starts on: twice the chance of a 1."""

    share: float
    variance: float


class Starts:
    """`lesson` is that of the neighbours as they were measured.

    Attributes:
        gains_of_rows, gains_of_words: These factors give the loss back to each neighbour's row, and to each word.
    """

    def __init__(self, skeleton: Skeleton, words: Words, neighbours: Neighbours, lesson: Lesson) -> None:
        self._coefficients = words.coefficients
        lengths = np.count_nonzero(words.letters, axis=1)
        starts = starts_of(neighbours, skeleton, words.letters)
        means, self._spreads = _starts_of_the_values(skeleton, words.letters)
        self._excess_of_rows = starts - lengths[neighbours.words]
        self._excess_of_words = means - lengths

        # By empirical Bayes, a loss that may be mere scatter is left out. No device has a negative one.
        loss = _fitted_loss(lesson, neighbours, starts, lengths[neighbours.words])
        self._square = max(max(loss.share, 0.0) ** 2 - loss.variance, 0.0)
        taken = self._square / loss.share**2 if self._square else 0.0
        self._variance_of_the_loss = taken * loss.variance
        share = min(taken * loss.share, _MOST_LOSS)
        self.gains_of_rows = np.exp(share * self._excess_of_rows)
        self.gains_of_words = np.exp(share * self._excess_of_words)

    def variance(self, values: np.ndarray, decays: Decays, by_gains: np.ndarray) -> float:
        """Of the energy, for these mitigated `values`. `by_gains` is its slope by the logarithm of each row's gain."""
        terms = self._coefficients * values
        by_loss = terms @ self._excess_of_words + by_gains @ self._excess_of_rows
        # Paths that cancel in a word's value do not cancel in its error, so their amplitudes count.
        of_signs = np.square(self._coefficients * decays.amplitudes * self._spreads).sum()
        in_common = np.square(_COMMON_ERROR * np.abs(terms) @ self._spreads)
        return float(self._variance_of_the_loss * by_loss**2 + self._square * (of_signs + in_common))


def _fitted_loss(lesson: Lesson, neighbours: Neighbours, starts: np.ndarray, lengths: np.ndarray) -> _Loss:
    """By weighted least squares, beside a miss that follows the word's length.

    Noise that grows along a path may count too. The paths of a value have less of that as well.
    """
    scales = 1 / np.linalg.norm(lesson.weights, axis=0)
    others = scales[:, None] * np.column_stack([np.ones(len(lengths)), lengths])
    columns = scales[:, None] * np.column_stack([starts, lesson.misses])
    own, misses = (columns - others @ np.linalg.lstsq(others, columns)[0]).T
    if own @ own <= np.finfo(float).eps * scales @ scales:  # Each word's length tells the start of its paths.
        return _Loss(0.0, 0.0)
    slopes = own / (own @ own)
    share = -float(slopes @ misses)
    return _Loss(share, neighbours.variance_of_a_sum(slopes * (misses + share * own)))


def _starts_of_the_values(skeleton: Skeleton, letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the paths that add to each word: the mean and the spread of their starts."""
    paths = drawn_paths(skeleton, Rates.none_in(skeleton), letters)
    starts = np.count_nonzero(paths.letters, axis=1).reshape(len(letters), -1)
    is_diagonal = paths.are_diagonal().reshape(starts.shape)
    # Few of the paths may be diagonal. So all count as one more, each by the chance that random letters would be Z.
    chances = 3.0 ** (starts.min(1, keepdims=True) - starts)
    weights = is_diagonal + chances / chances.sum(1, keepdims=True)
    means = np.average(starts, axis=1, weights=weights)
    variances = np.average(np.square(starts - means[:, None]), axis=1, weights=weights)
    return means, np.sqrt(variances)
