"""The numbers that describe a device, and which of its parts they rule out. Times are in seconds."""

from __future__ import annotations

import math
from typing import NamedTuple

# Two-qubit gates, in the order of preference. Those with an angle are used only where there is no other.
FIXED_ENTANGLERS, TURNING_ENTANGLERS = ("cz", "ecr", "cx"), ("rzz", "rxx")
ONE_QUBIT_GATES = "rz", "sx", "x", "rx", "ry", "u"
DEAD = 0.5  # an error from which a gate or a readout is no better than a coin


class Qubit(NamedTuple):
    """None stands for a calibration that is missing."""

    t1: float | None
    t2: float | None
    readout: float | None  # the chance of the wrong outcome


class Gate(NamedTuple):
    error: float | None  # one minus the average fidelity
    duration: float | None


Gates = dict[str, dict[tuple[int, ...], Gate]]


def usable(qubits: list[Qubit], gates: Gates) -> tuple[dict[int, Qubit], Gates, list[str], list[str]]:
    """The qubits and gates that work; why each other one is avoided; and the kinds of numbers that none has.

    A number that only some lack is a failed calibration. One that all lack is a noise that is not described.
    """
    faults, absent = dict[tuple[int, ...], str](), list[str]()

    def filled(what: str, values: dict[tuple[int, ...], float | None], ideal: float) -> dict[tuple[int, ...], float]:
        known = {on: value for on, value in values.items() if value is not None and not math.isnan(value)}
        for on in values if known else ():
            if on not in known:
                faults.setdefault(on, f"no {what}")
            elif known[on] <= 0 if ideal else what.endswith("error") and known[on] >= DEAD:
                faults.setdefault(on, f"{what} {known[on]:.2g}")
        absent.extend([what] * (not known and not what.startswith("rz ")))  # RZ is only a change of frame
        return {on: known.get(on, ideal) for on in values}

    columns = [
        filled(what, {(q,): qubit[k] for q, qubit in enumerate(qubits)}, ideal)
        for k, (what, ideal) in enumerate((("T1", math.inf), ("T2", math.inf), ("readout error", 0.0)))
    ]
    working: Gates = {}
    for name, listed in gates.items():
        if name in ONE_QUBIT_GATES:
            faults |= {(q,): f"no {name}" for q in range(len(qubits)) if (q,) not in listed}
        errors, durations = (
            filled(f"{name} {what}", {on: gate[k] for on, gate in listed.items()}, 0.0)
            for k, what in enumerate(Gate._fields)
        )
        working[name] = {on: Gate(errors[on], durations[on]) for on in listed}
    for name, listed in working.items():
        working[name] = {on: g for on, g in listed.items() if on not in faults and all((q,) not in faults for q in on)}
    good = {q: Qubit(*(column[q,] for column in columns)) for q in range(len(qubits)) if (q,) not in faults}
    named = {
        f"qubit {on[0]} ({why})" if len(on) == 1 else f"edge {min(on)}-{max(on)} ({why})": None
        for on, why in sorted(faults.items(), key=lambda fault: (len(fault[0]), sorted(fault[0])))
    }
    return good, working, list(named), absent
