"""Train any circuit on tapes of its propagated Paulis, and choose the thresholds and the target for that."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import numpy as np

from torchprop.circuit.circuit import Circuit
from torchprop.compression.formulas import FOURTH_ORDER, Formulas
from torchprop.compression.judges import NO_ANGLES, TIGHTER
from torchprop.compression.loss import Images, loss_between
from torchprop.compression.watch import Watch
from torchprop.methods.numeric.neighbourhoods import Local
from torchprop.optimize.quasi_newton import QuasiNewton

EXACT = 1e-14  # a loss that is rounding
_SAMPLE = 9  # Paulis on which the target's steps and the threshold are chosen
_TARGET_ERROR = 2e-6  # the target's own loss, over that of the start
_THRESHOLD, _LOOSEST = 1.5e-3, 3e-4  # over the root of the loss; and at most
_RADIUS, _REACH = 0.01, 0.15  # by which an angle is uncertain on a tape, and may move on it
_STEPS, _WINDOW, _SETTLED = 400, 20, 0.005  # training ends when so many steps gain less than this share
_TIGHTER_ROUND = 5  # how many times longer a round at the next threshold takes


def sample_of(num_qubits: int) -> list[int]:
    qubits = np.random.default_rng(0).permutation(num_qubits).tolist()
    return sorted({3 * qubits[k % num_qubits] + k % 3 for k in range(_SAMPLE)})


def threshold_for(loss: float) -> float:
    return min(_THRESHOLD * math.sqrt(max(loss, EXACT)), _LOOSEST)


def sampled_loss(ours: Images, theta: np.ndarray, theirs: Images, deadline: float) -> float:
    """Roughly: the threshold falls until it resolves the loss."""
    threshold, sample = 3 * _LOOSEST, sample_of(ours.count // 3)
    while True:
        loss = loss_between(
            ours.at(theta, threshold, sample, deadline), theirs.at(NO_ANGLES, threshold, sample, deadline)
        )
        if threshold <= 10 * threshold_for(loss):
            return loss
        threshold = max(threshold / 10, 5 * threshold_for(loss))


def accurate(
    formulas: Formulas, loss_to: Callable[[Images], float], memory: int, deadline: float
) -> tuple[Circuit, float]:
    """Fourth-order steps, and about their own loss, which falls with the eighth power of their number.

    `loss_to` gives about the loss that they are to resolve.
    """
    steps = 1
    while True:
        coarse, fine = (Images(formulas.circuit(count, FOURTH_ORDER)[0], memory) for count in (steps, 2 * steps))
        wanted = _TARGET_ERROR * max(loss_to(fine), EXACT)
        where = NO_ANGLES, threshold_for(wanted / _TARGET_ERROR), sample_of(fine.count // 3), deadline
        error = loss_between(coarse.at(*where), fine.at(*where))
        if error < 1e-3:  # the power law holds
            enough = max(math.ceil(steps * (error / wanted) ** (1 / 8)), steps)
            return formulas.circuit(enough, FOURTH_ORDER)[0], error * (steps / enough) ** 8
        steps *= 2


def trained(
    ours: Images, theirs: Images, theta: np.ndarray, threshold: float, watch: Watch, until: float
) -> tuple[np.ndarray, float]:
    """The angles and their threshold. A loss that has fallen far needs a tighter one, if a sample of Paulis says so."""
    sample, own = sample_of(ours.count // 3), threshold
    watch.state.setdefault("theta", theta)
    with suppress(TimeoutError):
        while True:
            began, deadline = monotonic(), watch.at(until)
            watch.tell("target")
            targets, threshold = theirs.at(NO_ANGLES, own, None, deadline), own
            _train(ours, targets, threshold, watch, until)
            theta, own = np.array(watch.state["theta"]), threshold / TIGHTER
            seen, loss = (
                loss_between(ours.at(theta, t, sample, deadline), theirs.at(NO_ANGLES, t, sample, deadline))
                for t in (threshold, own)
            )
            if abs(loss - seen) <= 0.1 * loss + EXACT or watch.left_until(until) < _TIGHTER_ROUND * (
                monotonic() - began
            ):
                break
    return np.array(watch.state["theta"]), threshold


def _train(ours: Images, targets: list[Local], threshold: float, watch: Watch, until: float) -> None:
    """A tape is good near where it was recorded. A round counts only if a fresh propagation confirms it."""
    theta, reach, earlier, began = np.array(watch.state["theta"]), _REACH, None, monotonic()
    best = loss_between(ours.at(theta, threshold, None, watch.at(until)), targets)
    judging = 1.5 * (monotonic() - began)
    while len(theta) and best > EXACT and watch.left_until(until) > judging and reach > _REACH / 10:
        watch.tell("training", best)
        objective = ours.objective(targets, theta, threshold, _RADIUS, watch.at(until))
        optimizer = QuasiNewton(objective, theta, 1 / ours.count)
        if earlier:
            optimizer.learn_from(earlier, np.arange(len(theta)))
        values, is_settled = [optimizer.energy], False
        while not is_settled and np.abs(optimizer.angles - theta).max() < reach and watch.left_until(until) > judging:
            is_settled = not optimizer.step() or len(values) > _STEPS
            values.append(optimizer.energy)
            now = best + values[-1] - values[0]
            is_settled |= now < 0 or (len(values) > _WINDOW and values[-_WINDOW - 1] - values[-1] < _SETTLED * now)
            watch.tell("training", best)
        optimizer.release()
        del objective
        fresh = loss_between(ours.at(optimizer.angles, threshold, None, watch.at(until) + judging), targets)
        if fresh >= best:
            reach, earlier = min(reach, np.abs(optimizer.angles - theta).max()) / 3, None
            continue
        is_done = is_settled and (fresh > 0.95 * best or abs(fresh - best - values[-1] + values[0]) < 0.05 * fresh)
        theta, best, earlier = optimizer.angles, fresh, optimizer
        watch.state["theta"] = theta
        if is_done:
            break
