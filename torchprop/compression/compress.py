"""`compress`: choose the target and the threshold, train, and check."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchprop import _checks
from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.noise import CHANNELS
from torchprop.circuit.values import named_values
from torchprop.compression.formulas import FOURTH_ORDER, Formulas
from torchprop.compression.loss import Images, loss_between
from torchprop.interop.elementary import elementary, two_qubit_size
from torchprop.methods.numeric.neighbourhoods import Local
from torchprop.optimize.quasi_newton import QuasiNewton
from torchprop.pauli.sums import PauliSum

_NONE = np.zeros(0)
_SAMPLE = 9  # Paulis on which the target's steps and the threshold are chosen
_TARGET_ERROR = 2e-6  # the target's own loss, over that of the start
_THRESHOLD, _LOOSEST = 1.5e-3, 3e-4  # over the root of the loss; and at most
_TIGHTER = 3.0
_RADIUS, _REACH = 0.01, 0.15  # by which an angle is uncertain on a tape, and may move on it
_STEPS, _WINDOW, _SETTLED = 400, 20, 0.005  # training ends when so many steps gain less than this share
_EXACT = 1e-14


@dataclass(frozen=True, eq=False)
class Compressed:
    """A trained circuit V, and how near it comes to the target U.

    Attributes:
        circuit: V, of one-qubit gates and CX, with free parameters.
        theta: Their trained values.
        loss: 1/2 - Σ Tr(P · W†PW) / (6n · 2ⁿ) over the 3n one-qubit Paulis P, with W = VU†. It is 0 only
            if V is U up to a phase.
        uncertainty: How much the loss changed from the threshold of training to the tighter one that it is
            taken at, plus what the target's own error could add.
        start_theta, start_loss: Before training. Unless you gave a circuit, they are Trotter's.
        trotter_steps: The fewest second-order Trotter steps that reach `loss`; None past 100, or for a circuit.
        target: U as a circuit.

    >>> import torchprop as tp
    >>> tp.compress(tp.hamiltonians.ising(2), time=0.3, steps=1).two_qubit_gates
    2
    """

    circuit: Circuit
    theta: Tensor = field(repr=False)
    loss: float
    uncertainty: float
    start_theta: Tensor = field(repr=False)
    start_loss: float
    trotter_steps: int | None
    target: Circuit = field(repr=False)

    @property
    def two_qubit_gates(self) -> int:
        return two_qubit_size(self.circuit._operations)[0]

    @property
    def two_qubit_depth(self) -> int:
        return two_qubit_size(self.circuit._operations)[1]


@torch.inference_mode(False)
@torch.enable_grad()
def compress(
    target: PauliSum | Circuit,
    time: float | None = None,
    steps: int = 2,
    *,
    circuit: Circuit | None = None,
    theta: Any = None,
    target_steps: int | None = None,
    num_qubits: int | None = None,
    max_seconds: float = 120,
    max_memory: float | str | None = None,
) -> Compressed:
    """Train a shallow circuit to act as a target does, on every input state. Initial states play no part.

    Args:
        target: A Hamiltonian H, for exp(-i · time · H); or a circuit without free angles.
        steps: The circuit is so many second-order Trotter steps of H, with every angle free, started at Trotter's.
        circuit: Or it is this one, started at the parameters `theta`. A target that is a circuit needs one.
        target_steps: Take so many second-order Trotter steps as the target, in place of the evolution itself.
        num_qubits: By default as many as the target and the circuit have.
        max_seconds: For training. Propagating the target, and the final check, come on top.
        max_memory: Bytes, or a size such as "8GB". By default half of what the process may use.

    Raises:
        MemoryLimitError: The evolved operators do not fit, as after a long time on a lattice.

    >>> import torchprop as tp
    >>> result = tp.compress(tp.hamiltonians.ising(4), time=0.5, steps=2)
    >>> result.loss < result.start_loss / 3, result.two_qubit_gates
    (True, 12)
    """
    seconds, memory = _checks.real(max_seconds, "max_seconds", 0), memory_limit(max_memory)
    steps = _checks.integer(steps, "steps", 1)
    formulas, circuit, start = _checked(target, time, steps, circuit, theta, num_qubits)
    ours, sample = Images(circuit, memory), _sample(circuit.num_qubits)
    if formulas is None:
        if target_steps is not None:
            raise ValueError("target_steps belongs to a target that is a Hamiltonian")
        unitary, error = Circuit(circuit.num_qubits)._with_operations(cast(Circuit, target)._operations), 0.0
    elif target_steps is None:
        unitary, error = _accurate(formulas, ours, start, sample, memory)
    else:
        unitary, error = formulas.circuit(_checks.integer(target_steps, "target_steps", 1))[0], 0.0
    theirs, began = Images(unitary, memory), monotonic()
    threshold = _threshold_for(_sampled_loss(ours, start, theirs, sample))
    trained, targets = start, theirs.at(_NONE, threshold)
    while True:
        trained, seen = _train(ours, targets, trained, threshold, seconds)
        threshold, seconds = threshold / _TIGHTER, seconds - (monotonic() - began)
        targets = theirs.at(_NONE, threshold)
        loss = loss_between(ours.at(trained, threshold), targets)
        # A loss that has fallen far needs a tighter threshold, and each round takes several times longer.
        if abs(loss - seen) <= 0.1 * loss + _EXACT or seconds < 5 * (monotonic() - began):
            break
        began = monotonic()
    start_loss = loss_between(ours.at(start, threshold), targets)
    uncertainty = abs(loss - seen) + 2 * math.sqrt(loss * error) + error
    if loss > start_loss:  # what training found was the threshold's error
        trained, loss = start, start_loss
    if uncertainty > 0.2 * loss + _EXACT:
        warnings.warn(
            f"the loss of {loss:.2g} is near what can be resolved: it is uncertain by {uncertainty:.1g}",
            stacklevel=4,
        )
    equal = None if formulas is None else _trotter_steps(formulas, steps, loss, targets, threshold, memory)
    finished = circuit._with_operations(elementary(circuit._operations))
    return Compressed(
        finished, torch.from_numpy(trained), loss, uncertainty, torch.from_numpy(start), start_loss, equal, unitary
    )


def _checked(
    target: Any, duration: float | None, steps: int, circuit: Circuit | None, theta: Any, num_qubits: int | None
) -> tuple[Formulas | None, Circuit, np.ndarray]:
    target = target.to_qubits() if hasattr(target, "to_qubits") else target
    if not isinstance(target, PauliSum | Circuit) or not isinstance(circuit, Circuit | None):
        raise TypeError("the target must be a PauliSum or a Circuit, and circuit a Circuit")
    for each in (target, circuit):
        if isinstance(each, Circuit) and (each.input_names or any(op.name in CHANNELS for op in each._operations)):
            raise ValueError("the target and the circuit must have no inputs and no noise")
    if isinstance(target, Circuit) and (target.parameter_names or circuit is None or duration is not None):
        raise ValueError(
            "a target that is a circuit must have no free parameters, takes no time, and needs a circuit to train"
        )
    least = max(target.num_qubits, circuit.num_qubits if circuit is not None else 1)
    size = least if num_qubits is None else _checks.integer(num_qubits, "num_qubits", least)
    formulas = None if isinstance(target, Circuit) else Formulas(target, _checks.real(duration, "time"), size)
    if circuit is None:
        if theta is not None:
            raise ValueError("theta goes with circuit")
        assert formulas is not None
        return formulas, *formulas.circuit(steps, free=True)
    if circuit.num_qubits != size:
        raise ValueError(f"the circuit has {circuit.num_qubits} qubits, and the target {size}")
    if theta is None or not circuit.parameter_names:
        raise ValueError("the circuit must have parameters, and theta their starting values")
    gates = circuit.copy()
    gates._initial_state = "0" * size
    return formulas, gates, np.array(list(named_values(theta, circuit.parameter_names, "theta").values()))


def _sample(num_qubits: int) -> list[int]:
    qubits = np.random.default_rng(0).permutation(num_qubits).tolist()
    return sorted({3 * qubits[k % num_qubits] + k % 3 for k in range(_SAMPLE)})


def _threshold_for(loss: float) -> float:
    return min(_THRESHOLD * math.sqrt(max(loss, _EXACT)), _LOOSEST)


def _sampled_loss(ours: Images, theta: np.ndarray, theirs: Images, sample: list[int]) -> float:
    """Roughly: the threshold falls until it resolves the loss."""
    threshold = 3 * _LOOSEST
    while True:
        loss = loss_between(ours.at(theta, threshold, sample), theirs.at(_NONE, threshold, sample))
        if threshold <= 10 * _threshold_for(loss):
            return loss
        threshold = max(threshold / 10, 5 * _threshold_for(loss))


def _accurate(
    formulas: Formulas, ours: Images, start: np.ndarray, sample: list[int], memory: int
) -> tuple[Circuit, float]:
    """Fourth-order steps, and about their own loss, which falls with the eighth power of their number."""
    steps = 1
    while True:
        coarse, fine = (Images(formulas.circuit(count, FOURTH_ORDER)[0], memory) for count in (steps, 2 * steps))
        wanted = _TARGET_ERROR * max(_sampled_loss(ours, start, fine, sample), _EXACT)
        threshold = _threshold_for(wanted / _TARGET_ERROR)
        error = loss_between(coarse.at(_NONE, threshold, sample), fine.at(_NONE, threshold, sample))
        if error < 1e-3:  # the power law holds
            enough = max(math.ceil(steps * (error / wanted) ** (1 / 8)), steps)
            return formulas.circuit(enough, FOURTH_ORDER)[0], error * (steps / enough) ** 8
        steps *= 2


def _train(
    ours: Images, targets: list[Local], theta: np.ndarray, threshold: float, seconds: float
) -> tuple[np.ndarray, float]:
    """A tape is good near where it was recorded. A round counts only if a fresh propagation confirms it."""
    end, reach, earlier = monotonic() + seconds, _REACH, None
    best = loss_between(ours.at(theta, threshold), targets)
    while len(theta) and best > _EXACT and monotonic() < end and reach > _REACH / 10:
        optimizer = QuasiNewton(ours.objective(targets, theta, threshold, _RADIUS), theta, 1 / ours.count)
        if earlier:
            optimizer.learn_from(earlier, np.arange(len(theta)))
        values, is_settled = [optimizer.energy], False
        while not is_settled and np.abs(optimizer.angles - theta).max() < reach and monotonic() < end:
            is_settled = not optimizer.step() or len(values) > _STEPS
            values.append(optimizer.energy)
            now = best + values[-1] - values[0]
            is_settled |= now < 0 or (len(values) > _WINDOW and values[-_WINDOW - 1] - values[-1] < _SETTLED * now)
        optimizer.release()
        fresh = loss_between(ours.at(optimizer.angles, threshold), targets)
        if fresh >= best:
            reach, earlier = min(reach, np.abs(optimizer.angles - theta).max()) / 3, None
            continue
        is_done = is_settled and (fresh > 0.95 * best or abs(fresh - best - values[-1] + values[0]) < 0.05 * fresh)
        theta, best, earlier = optimizer.angles, fresh, optimizer
        if is_done:
            break
    return theta, best


def _trotter_steps(
    formulas: Formulas, steps: int, loss: float, targets: list[Local], threshold: float, memory: int
) -> int | None:
    """Trotter's loss falls with the fourth power of the steps, which tells where to look. None past 100 steps."""
    low, high = 0, math.inf  # too few, and enough
    with suppress(MemoryLimitError):
        while low + 1 < high and steps <= 100:
            found = loss_between(Images(formulas.circuit(steps)[0], memory).at(_NONE, threshold), targets)
            low, high = (low, steps) if found <= loss * (1 + 1e-6) + _EXACT else (steps, high)
            steps = int(np.clip(math.ceil(steps * (found / max(loss, _EXACT)) ** 0.25), low + 1, high - 1))
    return int(high) if low + 1 == high else None
