"""Reading words so that the circuit keeps its own pulses, and the turns into a basis add no error at first order.

Merging those turns with the circuit's last gates would give each basis other pulses, with other errors. So they come
after it. Each basis is read twice, once along -X and -Y, where a pulse that is too strong errs the other way.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchprop.circuit.gates import Operation
from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement import readings
from torchprop.hardware.measurement.estimate import Estimate
from torchprop.hardware.measurement.limits import Limits
from torchprop.hardware.measurement.rounds import Rounds
from torchprop.hardware.placement.scheduling import scheduled
from torchprop.hardware.words import LETTERS

# These rotations turn each letter into Z.
_TO_Z = {"X": ("ry", -math.pi / 2), "Y": ("rx", math.pi / 2)}


class Look(NamedTuple):
    """The circuit at these angles, in this basis. The shots are shared in proportion to `repeats`."""

    angles: np.ndarray
    basis: np.ndarray
    repeats: int = 1


class Seen(NamedTuple):
    rows: np.ndarray  # These are the words that a look sees.
    means: np.ndarray
    variances: np.ndarray  # They include the calibration's.
    shots: int


def _order(count: int) -> list[tuple[int, int]]:
    """The look and the direction of each setting. Two looks run as ABBA, which cancels a steady drift between them."""
    order = []
    for first in range(0, count, 2):
        both = range(first, min(first + 2, count))
        order += [(look, 1) for look in both] + [(look, -1) for look in reversed(both)]
    return order


def _settings(looks: Sequence[Look]) -> list[readings.Setting]:
    return [readings.Setting(looks[look].basis, looks[look].repeats) for look, _ in _order(len(looks))]


def fewest_shots(looks: Sequence[Look], letters: np.ndarray, limits: Limits) -> int:
    return readings.fewest_shots(_settings(looks), letters, limits)


class MirroredReadings:
    """It runs one round of at most `shots`."""

    def __init__(self, rounds: Rounds, looks: Sequence[Look], letters: np.ndarray, shots: int) -> None:
        native = rounds.placed._native
        self._order = _order(len(looks))
        self._settings_of: list[list[int]] = [[] for _ in looks]
        for setting, (look, _) in enumerate(self._order):
            self._settings_of[look].append(setting)
        self._mirrored_signs = 1 - 2 * ((letters & 1).sum(1, int) & 1)
        measured = np.flatnonzero(letters.any(0)).tolist()

        @functools.cache
        def turns(basis: bytes, direction: int) -> list[Operation]:
            turned = ((qubit, _TO_Z[LETTERS[basis[qubit]]]) for qubit in measured if LETTERS[basis[qubit]] in _TO_Z)
            gates = [Operation(name, (qubit,), (direction * angle,)) for qubit, (name, angle) in turned]
            return scheduled(gates, native.layout, native.hardware).operations

        def circuit_of(setting: int) -> Native:
            look, direction = self._order[setting]
            angles, basis, _ = looks[look]
            return replace(native, operations=native.at(angles).operations + turns(basis.tobytes(), direction))

        self._readings = readings.read(rounds, _settings(looks), circuit_of, letters, shots)

    def _signs(self, setting: int) -> np.ndarray:
        signs = self._mirrored_signs[self._readings.members[setting]]
        return signs if self._order[setting][1] < 0 else np.abs(signs)

    def seen(self, look: int) -> Seen:
        settings = self._settings_of[look]
        both = [self._readings.means[setting] for setting in settings]
        means = sum(self._signs(setting) * each.values for setting, each in zip(settings, both, strict=True)) / 2
        variances = sum(each.variances + each.calibration_variances for each in both) / 4
        rows = self._readings.members[settings[0]]
        return Seen(rows, np.asarray(means), np.asarray(variances), sum(each.shots for each in both))

    def covariance(self, look: int) -> np.ndarray:
        """Of the means that it sees, without the calibration's error."""
        signs = {setting: self._signs(setting) for setting in self._settings_of[look]}
        return np.sum([np.outer(own, own) * self._readings.covariance(k) for k, own in signs.items()], axis=0) / 4

    def sum(self, weights: Sequence[np.ndarray]) -> Estimate:
        """Of the means of all looks."""
        return self._readings.sum([self._signs(k) * weights[look] / 2 for k, (look, _) in enumerate(self._order)])
