"""One round that reads words in given bases, after variants of the placed circuit, within a number of shots."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchprop._runtime.lazy import cached_property
from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.allocation import members_of
from torchprop.hardware.measurement.circuits import circuit_of_kind
from torchprop.hardware.measurement.estimate import Estimate, estimate
from torchprop.hardware.measurement.journal import Round
from torchprop.hardware.measurement.limits import Limits
from torchprop.hardware.measurement.means import Means, Outcomes
from torchprop.hardware.measurement.plan import Draft, Plan, draft_of_circuits
from torchprop.hardware.measurement.rounds import Rounds
from torchprop.hardware.measurement.samplers import Service

# Each of the readout's two calibrations gets this share of what the settings get.
_CALIBRATION_SHARE = 0.05


class Setting(NamedTuple):
    basis: np.ndarray  # It has X, Y or Z for each qubit of the placed circuit, as places in `LETTERS`.
    repeats: int = 1  # The shots are shared in proportion to these.


class Readings:
    """With the readout corrected. Each list has an entry for each setting.

    Attributes:
        members: The rows of the words that it sees.
    """

    def __init__(self, plan: Plan, ran: Round, service: Service) -> None:
        self._plan = plan
        self._ran = ran
        self._service = service
        self.members = plan.members

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self._plan, self._ran)

    @cached_property
    def means(self) -> list[Means]:
        return self._outcomes.means()

    def covariance(self, setting: int) -> np.ndarray:
        return self._outcomes.covariance_in(setting, self.means[setting])

    def sum(self, weights: Sequence[np.ndarray]) -> Estimate:
        """Of the means. Its variance counts the calibration, and shots that share a twirl or a simulator's seed."""
        return estimate(self._plan.weighted(list(weights)), self._ran, self._service)


def read(
    rounds: Rounds, settings: Sequence[Setting], circuit_of: Callable[[int], Native], letters: np.ndarray, shots: int
) -> Readings:
    """`letters` has a row for each word, and each setting must see one. The `shots` include the calibration.

    It takes as many of them as it can share out, and raises ValueError if they are fewer than `fewest_shots`.
    `circuit_of` gives each setting's circuit, scheduled and turned into its basis. That is run as it is.
    """

    def new_plan() -> dict[str, np.ndarray]:
        limits = rounds.service.limits
        most = min(shots, rounds.shots_left)

        def total(of_a_circuit: int) -> int:
            return _draft(settings, letters, of_a_circuit, limits).total_shots

        candidates = range(limits.fewest_shots, most // len(settings) + 1)
        affordable = bisect.bisect_right(candidates, most, key=total)
        if not affordable:
            raise ValueError(f"{most:,} shots are too few for a round that takes {total(limits.fewest_shots):,}")
        return _draft(settings, letters, candidates[affordable - 1], limits).to_plan().to_arrays()

    def native_of(kind: int) -> Native:
        return circuit_of(kind) if kind < len(settings) else circuit_of_kind(kind, plan, rounds.placed)

    plan = Plan.from_arrays(rounds.decided(new_plan))
    ran = rounds.run(plan, lambda kind: rounds.exported(native_of(kind), plan))
    return Readings(plan, ran, rounds.service)


def fewest_shots(settings: Sequence[Setting], letters: np.ndarray, limits: Limits) -> int:
    """That `read` can do with."""
    return _draft(settings, letters, limits.fewest_shots, limits).total_shots


def _draft(settings: Sequence[Setting], letters: np.ndarray, shots: int, limits: Limits) -> Draft:
    bases = np.array([setting.basis for setting in settings], np.uint8)
    repeats = [setting.repeats for setting in settings]
    calibrations = [max(round(_CALIBRATION_SHARE * sum(repeats)), 1)] * 2
    members = members_of(bases, letters)
    return draft_of_circuits(letters, bases, members, np.array(repeats + calibrations, float), shots, limits)
