"""Clifford neighbours: the same gates with a Clifford gate in each slot, so that each word follows a single path.

The slots are drawn so that those paths are like the circuit's own. Most words would then have the value 0, which says
nothing of the noise. So the first slots are chosen last, to prepare the letters that the paths end on (Qin, Chen and
Li, arXiv:2112.06255).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchprop.hardware.mitigation.paths import Rates, Turn, followed_back
from torchprop.hardware.mitigation.skeleton import MATRICES, TO_Z, Skeleton, rotation, transfer_matrices

# This share of the slots is drawn without regard to the circuit, so that even a Clifford circuit has other neighbours.
_RANDOM_SHARE = 0.02
# A neighbour is tried on so many words of its basis.
_MOST_WORDS = 256

_QUARTER_TURNS = [rotation(letter, math.pi / 2) for letter in "XZY"]
# There is one for each order of the three letters. Twirling draws their signs.
_CLIFFORDS = np.array([MATRICES[0], *_QUARTER_TURNS, *(_QUARTER_TURNS[0] @ other for other in _QUARTER_TURNS[1:])])
_IMAGES = np.abs(transfer_matrices(_CLIFFORDS)).argmax(-1).astype(np.uint8)
_SIGNS = transfer_matrices(_CLIFFORDS).sum(-1).round().astype(np.int8)
# A neighbour's slots are places in this table, which a journal keeps. The last four prepare a letter's eigenstate.
UNITARIES = np.concatenate([_CLIFFORDS, TO_Z.conj().swapaxes(1, 2)])


class Neighbours(NamedTuple):
    """A *row* is a word whose value on one neighbour is ±1. The rows are sorted by their neighbour.

    Attributes:
        slots: Of shape [neighbours, slots], as places in `UNITARIES`.
        owners, words, values, exponents: Of each row.
    """

    slots: np.ndarray
    owners: np.ndarray
    words: np.ndarray
    values: np.ndarray
    exponents: np.ndarray

    def variance_of_a_sum(self, residuals: np.ndarray) -> float:
        """Over all rows. Those of one neighbour share their shots, so they are added before they are squared."""
        sums = np.bincount(self.owners, residuals)
        return float(sums @ sums) * len(sums) / (len(sums) - 1)


def drawn_neighbours(
    skeleton: Skeleton,
    rates: Rates,
    letters: np.ndarray,
    members: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> Neighbours:
    """One for each entry of `members`, which has the words that it may be measured on. Heavy words come first."""
    count = len(members)
    slots = _drawn_cliffords(skeleton, count, rng)
    is_first = skeleton.previous < 0
    slots[:, is_first] = 0
    width = min(max(map(len, members)), _MOST_WORDS)
    tried = np.array([np.resize(_in_random_order(*pair, rng), width) for pair in zip(members, weights, strict=True)])
    paths = followed_back(skeleton, rates, letters[tried.ravel()], _through(slots, np.arange(count).repeat(width)))
    ends = paths.letters.reshape(count, width, -1)
    prepared = np.zeros_like(ends[:, 0])
    is_kept = np.zeros((count, width), bool)
    sizes = np.array(list(map(len, members)))
    for rank in range(width):
        fits = ((prepared == 0) | (ends[:, rank] == 0) | (prepared == ends[:, rank])).all(1) & (rank < sizes)
        prepared[fits] |= ends[fits, rank]
        is_kept[:, rank] = fits
    slots[:, is_first] = len(_CLIFFORDS) + prepared[:, skeleton.qubits[is_first]]
    rows = np.flatnonzero(is_kept)
    return Neighbours(slots, rows // width, tried.ravel()[rows], paths.signs[rows], paths.exponents[rows])


def starts_of(neighbours: Neighbours, skeleton: Skeleton, letters: np.ndarray) -> np.ndarray:
    """For each row, the number of qubits on which its path meets the initial state."""
    slots = np.where(skeleton.previous < 0, 0, neighbours.slots)
    no_noise = Rates.none_in(skeleton)
    paths = followed_back(skeleton, no_noise, letters[neighbours.words], _through(slots, neighbours.owners))
    return np.count_nonzero(paths.letters, axis=1)


def _through(slots: np.ndarray, owners: np.ndarray) -> Turn:
    def turn(slot: int, rows: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cliffords = slots[owners[rows], slot]
        return _IMAGES[cliffords, after], _SIGNS[cliffords, after]

    return turn


def _drawn_cliffords(skeleton: Skeleton, count: int, rng: np.random.Generator) -> np.ndarray:
    """After a rotation by θ about one axis, the other two letters change places with the chance sin² θ."""
    chances = np.abs(transfer_matrices(skeleton.slots)[:, np.arange(4), _IMAGES]).prod(-1)
    chances = (1 - _RANDOM_SHARE) * chances / chances.sum(1, keepdims=True) + _RANDOM_SHARE / len(_CLIFFORDS)
    drawn = rng.random((count, len(chances), 1))
    return np.count_nonzero(drawn > chances.cumsum(1)[:, :-1], axis=-1).astype(np.uint8)


def _in_random_order(words: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return words[np.argsort(-np.abs(weights) / rng.exponential(size=len(words)))]
