"""In which bases to measure, how often, and what each word's outcome counts for in each.

A word is seen in every basis that has its letters. Its coefficient is split among those so that the variance is
least in the circuit's own noisy state. Any split that adds up is unbiased, so a poor forecast costs only precision.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import cg

from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.hardware.native import Native, angles_in
from torchprop.hardware.network import Network
from torchprop.hardware.noise import noisy_operations
from torchprop.hardware.words import LETTERS, Words

MOST_WORDS = 50_000  # more take too long to group, and far more shots than any device gives
_MOST_PAIRS, _VALUE_SECONDS = 1_000_000, 10.0  # of words whose covariance is found, and the time for their values
_LEAST_VARIANCE = 0.003  # of any sum of words, over its squared length, since the device is not quite the forecast
_SPLITS = 12  # rounds of splitting the coefficients and sharing the shots in turn
_CIRCUITS_OF_A_BASIS = 4  # on average; a job's circuits all get the same shots, so an important basis is repeated
_FEWEST_SHOTS = 50  # of a circuit, below which an error bar is a guess


class Plan(NamedTuple):
    """After the bases come two circuits that calibrate the readout: all qubits at 0, and all at 1."""

    bases: np.ndarray  # [bases, qubits] of letters
    members: list[np.ndarray]  # the words that each basis sees
    weights: list[np.ndarray]  # and their parts of the coefficients
    repeats: np.ndarray  # [bases + 2]: circuits
    shots: int  # of each circuit

    @property
    def total(self) -> int:
        return self.shots * int(self.repeats.sum())


def _bases(letters: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each word joins the first basis that has room for it. A second pass gives spare qubits to whom they suit."""
    bases, count = np.zeros_like(letters), 0
    for is_first_pass in (True, False):
        for word in letters[order]:
            qubits = np.flatnonzero(word)
            theirs = bases[: count + is_first_pass, qubits]
            fitting = np.flatnonzero(((theirs == 0) | (theirs == word[qubits])).all(1))
            bases[np.ix_(fitting[: 1 if is_first_pass else None], qubits)] = word[qubits]
            count = max(count, fitting[0] + 1)
    return np.where(bases[:count] == 0, LETTERS.index("Z"), bases[:count]).astype(np.uint8)


def _values(native: Native, letters: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(letters, axis=0, return_inverse=True)
    network = Network(list(noisy_operations(native)), distinct, memory_limit(None), _VALUE_SECONDS)
    return network.values(torch.from_numpy(angles_in(native.operations))).numpy()[places.ravel()]


def _covariances(
    native: Native, letters: np.ndarray, members: list[np.ndarray], means: np.ndarray, blur: np.ndarray
) -> list[np.ndarray]:
    """Of all pairs if that is affordable, or of those that share a qubit. `blur` is what correcting a readout adds."""
    supports = [(letters[rows] != 0).astype(float) for rows in members]
    products = [np.outer(means[rows], means[rows]) for rows in members]
    for least_shared in (0, 1):
        pairs = [np.nonzero(np.triu(support @ support.T >= least_shared, 1)) for support in supports]
        with suppress(MemoryLimitError):
            if sum(len(a) for a, _ in pairs) * (1 if least_shared else letters.shape[1] / 4) <= _MOST_PAIRS:
                both = [letters[rows[a]] ^ letters[rows[b]] for rows, (a, b) in zip(members, pairs, strict=True)]
                found = np.split(_values(native, np.concatenate(both)), np.cumsum([len(each) for each in both]))
                for product, (a, b), values in zip(products, pairs, found, strict=False):
                    product[a, b] = product[b, a] = values
                break
    covariances = []
    for rows, support, product in zip(members, supports, products, strict=True):
        np.fill_diagonal(product, 1)
        product *= np.exp(support * np.log(blur) @ support.T)
        variances, axes = np.linalg.eigh(product - np.outer(means[rows], means[rows]))
        covariances.append(axes * np.maximum(variances, _LEAST_VARIANCE) @ axes.T)
    return covariances


def _calibration_spreads(native: Native, words: Words, means: np.ndarray, readouts: np.ndarray) -> np.ndarray:
    """What one shot of each calibration leaves uncertain in the energy."""
    rows, qubits = np.nonzero(words.letters)
    shorter = words.letters[rows]
    shorter[np.arange(len(rows)), qubits] = 0
    rests = np.ones(len(rows))
    with suppress(MemoryLimitError):
        rests = _values(native, shorter)
    parts = (words.coefficients[rows] * (means[rows] + sign * rests) for sign in (1, -1))
    slopes = np.array([np.bincount(qubits, part, len(readouts)) for part in parts]) / (1 - 2 * readouts)
    return np.sqrt(np.square(slopes) @ (readouts * (1 - readouts)))


def plan_for(native: Native, words: Words, precision: float, most_shots: int) -> Plan:
    letters, coefficients = words.letters, words.coefficients
    if len(letters) > MOST_WORDS:
        raise ValueError(f"{len(letters):,} words are too many to measure; the limit is {MOST_WORDS:,}")
    if not len(letters):
        return Plan(letters, [], [], np.zeros(2, int), 0)
    means = np.zeros(len(letters))  # at which a word varies most
    with suppress(MemoryLimitError):
        means = _values(native, letters)
    bases = _bases(letters, np.argsort(-np.abs(coefficients), kind="stable"))
    members = [np.flatnonzero(((letters == 0) | (letters == basis)).all(1)) for basis in bases]
    readouts = np.array([native.hardware._qubits[site].readout for site in native.layout], float)
    covariances = _covariances(native, letters, members, means, (1 - 2 * readouts) ** -2)
    calibrations = _calibration_spreads(native, words, means, readouts)

    owners, seen = np.repeat(np.arange(len(bases)), list(map(len, members))), np.concatenate(members)
    covariance, inverse = (
        sparse.block_diag(each, "csr") for each in (covariances, list(map(np.linalg.inv, covariances)))
    )
    gather = sparse.csr_array((np.ones(len(seen)), (seen, np.arange(len(seen)))))

    def split(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best weights for these shots, by generalised least squares; and the spread of a shot of each circuit."""
        trust = sparse.diags_array(shares[owners]) @ inverse @ gather.T
        system = gather @ trust
        weights = trust @ cg(system, coefficients, rtol=1e-6, M=sparse.diags_array(1 / system.diagonal()))[0]
        weights += ((coefficients - gather @ weights) / (gather @ shares[owners]))[seen] * shares[owners]
        return weights, np.r_[np.sqrt(np.bincount(owners, weights * (covariance @ weights))), calibrations]

    count, repeats = _CIRCUITS_OF_A_BASIS * len(bases) + 2, np.ones(len(bases) + 2)
    for _ in range(_SPLITS):
        spreads = split(repeats)[1]
        total = (spreads.sum() / precision) ** 2
        circuits = max(min(count, total / _FEWEST_SHOTS), total / most_shots)
        repeats = np.maximum(circuits * spreads / spreads.sum(), 1)
    weights, spreads = split(repeats := np.round(repeats))
    shots = max(math.ceil((np.square(spreads) / repeats).sum() / precision**2), _FEWEST_SHOTS)
    repeats = np.ceil(repeats * max(shots / most_shots, 1)).astype(np.int64)
    parts = np.split(weights, np.cumsum(list(map(len, members)))[:-1])
    return Plan(bases, members, parts, repeats, min(shots, most_shots))
