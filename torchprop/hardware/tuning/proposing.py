"""Retraining the angles on the fitted model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from torchprop.hardware.placement.placed import Placed
from torchprop.hardware.placement.retraining import MOST_LEAK
from torchprop.hardware.tuning.confirming import SIGNIFICANCE, Accuracy, EnergyAfter, Probes, best_probes
from torchprop.hardware.tuning.errors import ErrorModel
from torchprop.hardware.tuning.responses import EnergyResponse, energy_response
from torchprop.optimize.fitting import Fit, fit
from torchprop.optimize.quasi_newton import QuasiNewton

# A proximal term holds each angle with these shares of its stiffness, one after another. A long move through a flat
# valley gains a little more, but the model holds less well there, and the gain is harder to confirm.
_SPRINGS = (0.1, 0.01, 0.001)
# Each retraining ends after so many evaluations, or when so many steps have added less than this share to its gain.
_MOST_EVALUATIONS = 60
_RECENT_STEPS = 5
_MIN_RECENT_GAIN = 0.005
# A truncated energy holds only near its tape, so it is taped again while the angles end at the edge of that. Each
# retraining gets its share of the tapes that the work affords, within these bounds. The most reach half a turn.
_FEWEST_TAPES = 3
_MOST_TAPES = 32
# The device's gain may differ from the model's by this share.
_DOUBT_OF_THE_GAIN = 0.2
# If a move changes the electrons, the weight outside them costs so many times the stiffness, one after another.
_LEAK_PRICES = (1.0, 10.0)
# The electrons are counted with this share of the work.
_LEAK_SHARE = 0.3


class Proposal(NamedTuple):
    move: np.ndarray
    probes: Probes


def _worth(probes: Probes, accuracy: Accuracy) -> float:
    """The chance to be confirmed counts twice, since all shots are wasted otherwise."""
    error = accuracy.error_of_gain(probes)
    chance = ndtr((probes.gain - SIGNIFICANCE * error) / math.hypot(error, _DOUBT_OF_THE_GAIN * probes.gain))
    return float(probes.gain * chance**2)


class Retrainer:
    """It raises MemoryLimitError at once if the energy is out of reach."""

    def __init__(self, placed: Placed, model: ErrorModel, work: float, memory: int) -> None:
        self._model = model
        self._words = placed._words
        self.energy = energy_response(model, self._words, work, memory)
        self._electrons = placed._kept.electrons if placed._kept else None
        if self._electrons is not None:
            self._leak = energy_response(model, self._electrons.leak(model.num_qubits), _LEAK_SHARE * work, memory)

    def proposal(self, errors: np.ndarray, accuracy: Accuracy) -> Proposal:
        """The move with the largest gain, if each counts by its chance to be confirmed. It may be no move at all."""
        model = self._model

        def energy_under(own: np.ndarray) -> EnergyAfter:
            return lambda move: self.energy.value(model.slots(model.angles + move, own))

        best = Proposal(np.zeros(len(model.angles)), Probes())
        most = 0.0
        for move in self._allowed_moves(errors):
            probes = best_probes(
                energy_under(errors), energy_under(0 * errors), move, accuracy, self.energy.uncertainty
            )
            expected = _worth(probes, accuracy)
            if expected > most:
                best = Proposal(move, probes)
                most = expected
        return best

    def _allowed_moves(self, errors: np.ndarray) -> list[np.ndarray]:
        """A fall in energy that comes from other numbers of electrons is no gain."""
        moves = list(self._moves(errors, 0.0))
        if self._electrons is None:
            return moves
        # The circuit without noise may well leak more once it is tuned. What counts is the state on the device.
        model = self._model

        def leak_after(move: np.ndarray) -> float:
            return self._leak.value(np.where(model.is_channel, 0.0, model.slots(model.angles + move, errors)))

        most = leak_after(np.zeros(len(model.angles))) + MOST_LEAK - 2 * self._leak.uncertainty
        allowed = [move for move in moves if leak_after(move) <= most]
        for price in _LEAK_PRICES:
            if len(allowed) < len(moves):
                priced = self._moves(errors, price * self._words.stiffness)
                allowed += [move for move in priced if leak_after(move) <= most]
        return allowed

    def _moves(self, errors: np.ndarray, leak_price: float) -> Iterator[np.ndarray]:
        model = self._model
        angles = model.angles
        terms: list[tuple[float, EnergyResponse]] = [(1.0, self.energy)]
        if leak_price:
            terms.append((leak_price, self._leak))
        num_prices = 1 if self._electrons is None else 1 + len(_LEAK_PRICES)
        affordable = min(each.affordable_tapes for _, each in terms) / (num_prices * len(_SPRINGS))
        num_tapes = int(np.clip(affordable, _FEWEST_TAPES, _MOST_TAPES))
        for spring in _SPRINGS:
            for _ in range(num_tapes):
                start = angles
                angles = self._retrained(start, errors, terms, spring * self._words.stiffness)
                if not np.isclose(np.abs(angles - start), min(each.reach for _, each in terms)).any():
                    break
            yield angles - model.angles

    def _retrained(
        self, start: np.ndarray, errors: np.ndarray, terms: list[tuple[float, EnergyResponse]], spring: float
    ) -> np.ndarray:
        model = self._model
        parts = [(weight, each.objective_near(model.slots(start, errors))) for weight, each in terms]

        def objective(angles: np.ndarray) -> tuple[float, np.ndarray]:
            move = angles - model.angles
            value = spring * move @ move / 2
            gradient = spring * move
            for weight, part in parts:
                own, slopes = part(model.slots(angles, errors))
                value += weight * own
                gradient += weight * model.gradient_by_angles(slopes, errors)
            return value, gradient

        def is_done(so_far: Fit) -> bool:
            return so_far.has_stalled(_RECENT_STEPS, _MIN_RECENT_GAIN)

        optimizer = QuasiNewton(objective, start, self._words.stiffness, reach=min(each.reach for _, each in terms))
        fit(optimizer, max_evaluations=_MOST_EVALUATIONS, until=is_done)
        return optimizer.angles
