"""How product formulas do against a trained circuit, at the few sites that its judge takes first."""

from __future__ import annotations

import math
import time
from contextlib import suppress

import numpy as np

from torchprop._memory import MemoryLimitError
from torchprop.compression.formulas import FOURTH_ORDER, SECOND_ORDER, SHORT_FOURTH_ORDER, Formulas
from torchprop.compression.judges import Judge
from torchprop.compression.on_tapes import EXACT
from torchprop.interop.elementary import elementary, two_qubit_size

_SITES, _MOST_STEPS = 16, 100  # that are enough to tell two numbers of steps apart; and of a formula
_ORDERS = {"second order": SECOND_ORDER, "fourth order": FOURTH_ORDER, "Yoshida's fourth order": SHORT_FOURTH_ORDER}


def trotter_steps(formulas: Formulas, steps: int, judge: Judge, losses: np.ndarray, deadline: float) -> int | None:
    """The fewest that reach `losses`. Trotter's falls with the fourth power of the steps, which says where to look."""
    low, high = 0, math.inf  # too few, and enough
    with suppress(MemoryLimitError, TimeoutError):
        while low + 1 < high and steps <= _MOST_STEPS and time.monotonic() < deadline:
            theirs = judge.losses(formulas.circuit(steps), deadline, min(_SITES, len(losses)))
            found, loss = theirs.mean(), losses[: len(theirs)].mean()
            low, high = (low, steps) if found <= loss * (1 + 1e-6) + EXACT else (steps, high)
            steps = int(np.clip(math.ceil(steps * (found / max(loss, EXACT)) ** 0.25), low + 1, high - 1))
    return int(high) if low + 1 == high else None


def best_formula(formulas: Formulas, gates: int, judge: Judge, deadline: float) -> tuple[str, float] | None:
    """Its name and its loss, among those of the second and the fourth order with at most so many CX gates."""
    found = []
    with suppress(MemoryLimitError, TimeoutError):
        for name, shares in _ORDERS.items():
            if time.monotonic() > deadline:
                return None
            one, two = (two_qubit_size(elementary(formulas.circuit(k, shares)[0]._operations))[0] for k in (1, 2))
            if (steps := min(1 + (gates - one) // (two - one), _MOST_STEPS) if two > one else int(one <= gates)) > 0:
                circuit, label = formulas.circuit(steps, shares), f"{name}, {steps} step{'s' * (steps > 1)}"
                found.append((judge.losses(circuit, deadline, 2).mean(), label, circuit))
        if found:
            _, name, circuit = min(found, key=lambda each: each[0])
            return name, float(judge.losses(circuit, deadline).mean())
    return None
