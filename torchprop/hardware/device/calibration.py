"""The numbers that describe a device, and which of its parts they rule out. Times are in seconds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchprop.hardware.device.gate_sets import ONE_QUBIT_GATES, Alias

# From this error on, a gate or a readout is no better than a coin.
DEAD = 0.5
# A readout's contrast is one minus twice its error. Below this one, correcting it gives mostly noise.
LEAST_CONTRAST = 0.1
# Placement holds a matrix of all pairs of qubits, and Qiskit an object for each gate.
MOST_QUBITS = 5000
MOST_EDGES = 200_000

Sites = tuple[int, ...]


class Qubit(NamedTuple):
    """None stands for a number that is missing."""

    t1: float | None
    t2: float | None
    readout: float | None  # It is the chance of the wrong outcome.

    @property
    def is_readable(self) -> bool:
        """Whether its readout can be corrected."""
        return 1 - 2 * (self.readout or 0.0) >= LEAST_CONTRAST


class Gate(NamedTuple):
    error: float | None  # It is one minus the average fidelity.
    duration: float | None


Gates = dict[str, dict[Sites, Gate]]


@dataclass
class Calibration:
    """What a source states about a device. The keys of `gates` are kinds; see `gate_sets`."""

    name: str
    qubits: list[Qubit]
    gates: Gates
    timing: dict[str, Any] = field(default_factory=dict)  # It holds arguments of Qiskit's `Target`, such as `dt`.
    is_parallel: bool = True
    aliases: dict[str, Alias] = field(default_factory=dict)
    without_delay: frozenset[int] = frozenset()  # These qubits have no instruction for waiting.
    broken: dict[Sites, str] = field(default_factory=dict)  # The source itself rules these out, for this reason.


def check_size(name: str, num_qubits: int, num_edges: int) -> None:
    if num_qubits > MOST_QUBITS or num_edges > MOST_EDGES:
        raise ValueError(
            f"{name} has {num_qubits:,} qubits and {num_edges:,} edges, "
            f"and the limits are {MOST_QUBITS:,} and {MOST_EDGES:,}"
        )


class WorkingParts:
    """A number that only some parts lack is a failed calibration. One that all lack is noise that is not described.

    Attributes:
        qubits, gates: Those that work, with ideal values for the numbers that all lack.
        absent: The names of those numbers.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._faults = dict(calibration.broken)
        self.absent: list[str] = []

        stated = {(site,): qubit for site, qubit in enumerate(calibration.qubits)}
        t1 = self._lifetimes("T1", {on: qubit.t1 for on, qubit in stated.items()})
        t2 = self._lifetimes("T2", {on: qubit.t2 for on, qubit in stated.items()})
        readout = self._errors("readout error", {on: qubit.readout for on, qubit in stated.items()})

        filled: Gates = {}
        for kind, listed in calibration.gates.items():
            if kind in ONE_QUBIT_GATES:
                self._faults |= {on: f"no {kind}" for on in stated if on not in listed}
            errors = self._errors(f"{kind} error", {on: gate.error for on, gate in listed.items()})
            durations = self._filled(f"{kind} duration", {on: gate.duration for on, gate in listed.items()}, 0.0)
            filled[kind] = {on: Gate(errors[on], durations[on]) for on in listed}

        self._faulty_sites = {on[0] for on in self._faults if len(on) == 1}
        self.qubits = {on[0]: Qubit(t1[on], t2[on], readout[on]) for on in stated if self._works(on)}
        self.gates: Gates = {
            kind: {on: gate for on, gate in listed.items() if self._works(on)} for kind, listed in filled.items()
        }

    @property
    def avoided(self) -> list[str]:
        """Each part that does not work, with the cause."""
        names = []
        for on in sorted(self._faults, key=lambda on: (len(on), sorted(on))):
            part = f"qubit {on[0]}" if len(on) == 1 else f"edge {min(on)}-{max(on)}"
            names.append(f"{part} ({self._faults[on]})")
        return list(dict.fromkeys(names))

    def _works(self, on: Sites) -> bool:
        return on not in self._faults and self._faulty_sites.isdisjoint(on)

    def _filled(self, what: str, values: dict[Sites, float | None], ideal: float) -> dict[Sites, float]:
        known = {on: value for on, value in values.items() if value is not None and not math.isnan(value)}
        if known and len(known) == len(values):
            return known
        if known:
            for on in values.keys() - known.keys():
                self._faults.setdefault(on, f"no {what}")
        elif not what.startswith("rz "):  # An RZ is only a change of frame.
            self.absent.append(what)
        return {on: known.get(on, ideal) for on in values}

    def _lifetimes(self, what: str, values: dict[Sites, float | None]) -> dict[Sites, float]:
        times = self._filled(what, values, math.inf)
        for on, time in times.items():
            if time <= 0:
                self._faults.setdefault(on, f"{what} {time:.2g}")
        return times

    def _errors(self, what: str, values: dict[Sites, float | None]) -> dict[Sites, float]:
        errors = self._filled(what, values, 0.0)
        for on, error in errors.items():
            if not 0 <= error < DEAD:
                self._faults.setdefault(on, f"{what} {error:.2g}")
        return errors
