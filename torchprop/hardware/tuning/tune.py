"""`tune`: refuse what can be refused, run the rounds, and return the angles that have proved better."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchprop import _checks
from torchprop._runtime.budget import Budget
from torchprop._runtime.files import PathLike
from torchprop._runtime.memory import memory_limit
from torchprop.hardware.measurement.rounds import Rounds, check_readable, placed_of, rounds_for
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.placement.laying_out import clean_forecast
from torchprop.hardware.placement.placed import Placed, Tuning
from torchprop.hardware.tuning.confirming import SIGNIFICANCE, Accuracy, Probes, Verdict, verdict_on
from torchprop.hardware.tuning.errors import ErrorModel
from torchprop.hardware.tuning.gradient import Shifts
from torchprop.hardware.tuning.inference import fitted_errors
from torchprop.hardware.tuning.observing import Survey
from torchprop.hardware.tuning.proposing import Retrainer
from torchprop.hardware.tuning.responses import word_response
from torchprop.hardware.tuning.shares import Shares, shares_of
from torchprop.hardware.words import LETTERS

# Fitting the errors and retraining the angles get these shares of the work.
_FITTING_SHARE = 0.5
_RETRAINING_SHARE = 0.35


@torch.inference_mode(False)
def tune(
    result: Any,
    sampler: Any,
    *,
    shots: int,
    max_seconds: float = 60,
    max_memory: float | str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Placed:
    """Fit the device's errors to measured words, and retrain the one-qubit gates so that its energy is lowest.

    The last shots test the gain. If they do not confirm it, the angles stay as they were; see `Placed.tuning`. If it
    fails, the same call goes on with the jobs that were submitted, in another process too.

    Args:
        result: Of `grow(hardware=...)`, `place` or `tune`. Fermions keep their electrons.
        sampler: Any `SamplerV2`. No other is called, so only a sampler of a paid service costs money.
        shots: The limit on all that is paid for, with calibration and confirmation.
        max_seconds: About the most classical work, as it is counted. More gives a truncated model a tighter threshold.
        max_memory: Bytes, or a size such as "8GB". By default half of what the process may use.
        checkpoint: A file that keeps the jobs and their shots for good. By default they are kept in the cache folder
            until the result is returned.
        progress: Whether to say the shots, and on a terminal to show a bar.

    Raises:
        ValueError: Before any job, if the shots are too few, or if a lower state may lack the Hamiltonian's own spin
            or symmetry.

    >>> import torchprop as tp
    >>> from qiskit.primitives import StatevectorSampler
    >>> circuit, device = tp.Circuit(1), tp.hardware.Hardware.uniform(1)
    >>> circuit.ry(1.0, 0)
    >>> placed = tp.hardware.place(circuit, [], tp.PauliSum([(-1, "X0")]), device, retrain=False)
    >>> tuned = tp.hardware.tune(placed, StatevectorSampler(), shots=20_000, progress=False)
    >>> round(placed.energy, 1), round(tuned.energy, 1), tuned.tuning.is_confirmed
    (-0.8, -1.0, True)
    """
    placed = placed_of(result)
    shots = _checks.integer(shots, "shots", 1)
    work = _checks.real(max_seconds, "max_seconds", 0)
    memory = memory_limit(max_memory)
    service = Service(sampler)
    _check_tunable(placed, service)
    if not len(placed._words.letters):
        return replace(placed, tuning=Tuning(0.0, 0.0, is_confirmed=False, shots=0))
    tuner = _Tuner(placed, work, memory)

    def first_plan() -> dict[str, Any]:
        return shares_of(shots, placed, tuner.survey, tuner.shifts.groups, service.limits)._asdict()

    with rounds_for(placed, f"tune {shots}", service, shots, checkpoint, progress, first_plan) as rounds:
        shares = Shares(**rounds.first_plan)
        if progress:
            print(_announcement(shares), file=sys.stderr)
        move, verdict = tuner.run(rounds, shares)
        return _tuned(placed, move, verdict, rounds.paid_shots, Budget(work=work), memory)


def _check_tunable(placed: Placed, service: Service) -> None:
    check_readable(placed)
    if service.twirls_gates:
        raise ValueError("twirled gates have no coherent errors to tune away; turn off the sampler's enable_gates")
    if placed._kept is None:
        letters = placed._words.letters
        may_be_fermions = (letters == LETTERS.index("Y")).any() and not ((letters & 1).sum(1) % 2).any()
        if may_be_fermions:
            raise ValueError("an earlier release has placed this, and has not recorded any electrons; place it again")
    elif placed._kept.has_a_symmetry:
        raise ValueError("tuning cannot keep the spin or symmetry that was asked for, and a lower state may lack it")


def _announcement(shares: Shares) -> str:
    parts = {"fit the errors": shares.observing, "correct the gradient": shares.gradient, "confirm": shares.confirming}
    listed = ", ".join(f"{shots:,} to {purpose}" for purpose, shots in parts.items() if shots)
    return f"tuning takes at most {sum(parts.values()):,} shots: {listed}"


class _Tuner:
    """All that may be out of reach is prepared here, before any shot is paid for."""

    def __init__(self, placed: Placed, work: float, memory: int) -> None:
        self._model = model = ErrorModel(placed._native)
        self.survey = Survey(placed._native)
        self.shifts = Shifts(model, placed._words.letters)
        self._response = word_response(model, self.survey.letters, _FITTING_SHARE * work, memory)
        self._retrainer = Retrainer(placed, model, _RETRAINING_SHARE * work, memory)

    def run(self, rounds: Rounds, shares: Shares) -> tuple[np.ndarray, Verdict]:
        model = self._model
        retrainer = self._retrainer
        observed = self.survey.observed(rounds, shares.observing, self._response.uncertainty)
        fitted = fitted_errors(model, self._response, observed)
        # The journal's format has the fit, but it is not read back: a new calibration may give the model other errors.
        rounds.decided(fitted._asdict)
        errors = fitted.errors
        letters, coefficients, _ = rounds.placed._words
        accuracy = Accuracy.of(shares, fitted.misfit, coefficients)

        def proposed(own: np.ndarray) -> dict[str, Any]:
            return retrainer.proposal(own, accuracy)._asdict()

        proposal = rounds.decided(lambda: proposed(errors))
        if shares.gradient:
            angles = model.angles + proposal["move"]
            slopes = self.shifts.measured(rounds, shares, angles)
            proposal = rounds.decided(lambda: proposed(self.shifts.corrected(errors, angles, slopes, retrainer.energy)))
        move = proposal["move"]
        verdict = verdict_on(rounds, shares, model.angles, move, Probes(*proposal["probes"].tolist()))
        # The readout's calibration takes a missed flip for a misreading, which makes each letter look larger.
        inflation = model.missed_flips(errors) * float(np.abs(coefficients) @ np.count_nonzero(letters, axis=1))
        return move, verdict._replace(error_of_middle=math.hypot(verdict.error_of_middle, inflation))


def _tuned(placed: Placed, move: np.ndarray, verdict: Verdict, shots: int, budget: Budget, memory: int) -> Placed:
    is_confirmed = verdict.gain > SIGNIFICANCE * verdict.standard_error
    at_the_start = placed._words.constant + verdict.middle_energy + verdict.gain / 2
    tuned = replace(
        placed,
        noisy_energy=at_the_start,
        noisy_uncertainty=SIGNIFICANCE * math.hypot(verdict.error_of_middle, verdict.standard_error / 2),
        tuning=Tuning(verdict.gain, verdict.standard_error, is_confirmed, shots),
        _finished_jobs={},
    )
    if not is_confirmed:
        return tuned
    native = placed._native.at(placed.theta.numpy() + move)
    clean = clean_forecast(native, placed._words, budget, memory)
    return replace(
        tuned,
        noisy_energy=at_the_start - verdict.gain,
        energy=clean.value,
        uncertainty=clean.uncertainty,
        _native=native,
    )
