"""Rounds of circuits on one journal. A round may depend on the results of those before it.

A call that goes on after a failure asks for the same rounds in the same order, and the finished ones return at once.
What it has decided between them is read back and not computed again, so the stored shots always meet their circuits.
"""

from __future__ import annotations

import math
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchprop._runtime.files import PathLike
from torchprop._runtime.progress import Reporter
from torchprop.hardware.device.calibration import LEAST_CONTRAST
from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.circuits import for_a_sampler
from torchprop.hardware.measurement.jobs import Job, Runner
from torchprop.hardware.measurement.journal import Journal, Round, packed, unpacked
from torchprop.hardware.measurement.plan import Plan
from torchprop.hardware.measurement.readout import Readout
from torchprop.hardware.measurement.resuming import journal_for
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.placement.laying_out import unreadable_sites
from torchprop.hardware.placement.placed import Placed

# A journal needs so many times the bytes of its shots.
_DISK_MARGIN = 1.2


def placed_of(result: Any) -> Placed:
    placed = getattr(result, "_placed", result)
    if not isinstance(placed, Placed):
        raise TypeError("the result must be one of grow(hardware=...) or of place, so that it lies on a device")
    return placed


def check_readable(placed: Placed) -> None:
    hardware = placed._native.hardware
    sites = unreadable_sites(hardware, placed._native.layout, placed._words)
    if sites:
        raise ValueError(
            f"on {hardware.name} the readout of qubit {sites[0]} is wrong in {hardware._qubits[sites[0]].readout:.0%} "
            "of the shots, which cannot be corrected; use a device that has enough other qubits"
        )


@contextmanager
def rounds_for(
    placed: Placed,
    request: float | str,
    service: Service,
    max_shots: int,
    checkpoint: PathLike | None,
    progress: bool,
    first_plan: Callable[[], Mapping[str, Any]] = dict,
) -> Iterator[Rounds]:
    """Calls with the same `request` go on with the same journal; see `resuming`. The observable must have a word.

    `first_plan` gives arrays, and is called only for a new journal. If it raises, no file is left.
    """
    with journal_for(placed, request, service, checkpoint, first_plan) as journal:
        yield Rounds(placed, service, journal, max_shots, progress)


class Rounds:
    """All of them together never pass `max_shots`."""

    def __init__(self, placed: Placed, service: Service, journal: Journal, max_shots: int, progress: bool) -> None:
        self.placed = placed
        self.service = service
        self._journal = journal
        self._max_shots = max_shots
        self._progress = progress
        self._num_jobs = 0
        self._num_decisions = 0

    @property
    def first_plan(self) -> dict[str, Any]:
        return unpacked(self._journal.plan)

    @property
    def paid_shots(self) -> int:
        """Of the rounds that this call has come through, whichever call has run them."""
        return self._journal.paid_shots(before=self._num_jobs)

    @property
    def shots_left(self) -> int:
        return self._max_shots - self.paid_shots

    def decided(self, decide: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
        """Its arrays, which the journal keeps. A call that goes on gets them back, and does not decide again."""
        stored = self._journal.decision(self._num_decisions)
        if stored is None:
            stored = packed(decide())
            self._journal.add_decision(self._num_decisions, stored)
        self._num_decisions += 1
        return unpacked(stored)

    def exported(self, native: Native, plan: Plan) -> Any:
        """A scheduled circuit as the sampler takes it, with the plan's qubits measured in Z."""
        return for_a_sampler(native, plan.qubits, with_delays=not self.service.twirls_gates)

    def announce(self, request: str, *plans: Plan) -> None:
        """Say what these rounds take, which are all that the journal will have."""
        count = sum(len(plan.jobs) for plan in plans)
        jobs = "1 job" if count == 1 else f"{count:,} jobs"
        text = f"{request} takes {sum(plan.total_shots for plan in plans):,} shots"
        text += f" in {len(plans[0].bases):,} bases and {jobs}"
        earlier = len(self._journal.finished()) + len(self._journal.submitted())
        if earlier:
            text += f", of which an earlier call has submitted {earlier:,}"
        if self._progress:
            print(text, file=sys.stderr)

    def check_disk(self, shots: int, num_qubits: int) -> None:
        """For so many shots in all from this round on, of which an earlier call may have stored some."""
        path = self._journal.path
        if path is None:
            return
        needed = _DISK_MARGIN * (self.paid_shots + shots - self._journal.paid_shots()) * math.ceil(num_qubits / 8)
        free = shutil.disk_usage(path.parent).free
        if needed > free:
            raise OSError(
                f"the shots need {needed / 1e6:,.0f} MB, and {path.parent} has {free / 1e6:,.0f} MB free; "
                "pass a checkpoint on another disk"
            )

    def check_ahead(self, circuit_of: Callable[[int], Any], kinds: Iterable[int]) -> None:
        """Check circuits of a later round against the device, while no job has been paid for."""
        if self.service.checks_instructions and not self._journal.finished():
            for kind in kinds:
                self.service.check(circuit_of(kind))

    def run(self, plan: Plan, circuit_of: Callable[[int], Any], unlike_kinds: Iterable[int] | None = None) -> Round:
        """`circuit_of` gives each kind, `exported`. Those in `unlike_kinds`, or all, are checked against the device."""
        ran = Round(self._journal, range(self._num_jobs, self._num_jobs + len(plan.jobs)))
        self.check_disk(plan.total_shots, len(plan.qubits))
        if self.service.checks_instructions and len(ran.finished()) < len(plan.jobs):
            for kind in unlike_kinds or range(len(plan.bases) + 2):
                self.service.check(circuit_of(kind))
        self._run_jobs(plan, circuit_of, ran)
        self._num_jobs = ran.numbers.stop
        return ran

    def _run_jobs(self, plan: Plan, circuit_of: Callable[[int], Any], ran: Round) -> None:
        def circuits(kinds: list[int]) -> list[Any]:
            made = {kind: circuit_of(kind) for kind in set(kinds)}
            return [made[kind] for kind in kinds]

        finished = ran.finished()
        to_check = sorted(finished)
        if plan.shares_calibration:
            to_check = to_check[-1:]  # One check covers them all.
        for job in to_check:
            self._check_readout(job, plan, ran)

        jobs = {
            number: Job(partial(circuits, kinds.tolist()), len(kinds), plan.shots)
            for number, kinds in zip(ran.numbers, plan.jobs, strict=True)
        }
        is_shown = None if self._progress else False
        with Reporter(is_shown, "measuring", len(jobs), unit="job", done=len(finished)) as reporter:

            def review(number: int) -> None:
                job = ran.numbers.index(number)
                finished.add(job)
                reporter.show(len(finished))
                if plan.jobs[job].max() >= len(plan.bases):
                    self._check_readout(job, plan, ran)

            Runner(self.service, self._journal, self._max_shots).run(jobs, review)

    def _check_readout(self, job: int, plan: Plan, ran: Round) -> None:
        """Raise if the calibration that serves this job shows a qubit whose readout is stuck."""
        jobs = sorted(ran.finished()) if plan.shares_calibration else [job]
        kinds = np.concatenate([plan.jobs[each] for each in jobs])
        if not {len(plan.bases), len(plan.bases) + 1} <= set(kinds.tolist()):
            return
        contrast = Readout(plan, ran, jobs).measured_contrast
        if contrast.min() >= LEAST_CONTRAST:
            return
        # The next call runs these jobs again, in case the device has recovered. Where a shared calibration has come
        # after other shots, giving those up is left to the user.
        if not plan.shares_calibration or kinds.min() >= len(plan.bases):
            for each in jobs:
                ran.forget(each)
        site = self.placed._native.layout[plan.qubits[contrast.argmin()]]
        raise ValueError(
            f"the readout of the device's qubit {site} cannot tell 0 from 1; "
            "try again later, or place the circuit with a new calibration"
        )
