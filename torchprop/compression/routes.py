"""The two ways to a trained circuit and its judge: exact patches, or tapes of propagated Paulis."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchprop._memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.compression import on_tapes
from torchprop.compression.bonds import Bonds
from torchprop.compression.formulas import FOURTH_ORDER, Formulas
from torchprop.compression.judges import NO_ANGLES, Bound, Judge, PauliJudge, WindowJudge
from torchprop.compression.loss import Images
from torchprop.compression.on_patches import PatchTraining
from torchprop.compression.shapes import Shape, Steps, layer_formulas
from torchprop.compression.watch import Watch
from torchprop.pauli.sums import PauliSum

# Shares of the time, by which these end: a look at one Pauli, choosing the target, and training.
_PROBED, _PREPARED, _TRAINED, _TRAINED_FOR_PAULIS = 0.03, 0.35, 0.8, 0.6
_GATE_SECONDS = 1.5e-3  # that Python takes afterwards, to write out a gate and its start
_WINDOW_SHARE = 0.1  # of the time, for evolving the judge's windows
_PROBE_THRESHOLD, _PASSES = 3e-5, 60  # a typical threshold; and what tapes take, in such propagations of all Paulis
_PROBE_SECONDS = 2.0  # at most
_TIGHTENED, _FIRST_THRESHOLD = (
    0.95,
    1e-3,
)  # for judging patches by propagation: a share of the time, and where it begins
_TARGET_ERROR, _MOST_STEPS = 1e-3, 100  # of its target: its own loss over the trained one, and its steps
# The radius from which a window judges better than propagation, whose cut can overstate a small loss a hundredfold;
# and the radius from which a Pauli that leaves the window is too large to propagate.
_WIDE_ENOUGH, _WIDE = 2, 3
_TURN_OF_A_STEP = 0.15  # radians at a site, at which the fourth order is far below any trained loss


class Problem(NamedTuple):
    target: PauliSum | Circuit
    duration: float
    size: int
    steps: int
    layers: int | None
    own: Bound | None  # the user's circuit, and its start
    target_steps: int | None
    seed: int
    memory: int
    trains: bool


class Trained(NamedTuple):
    circuit: Circuit
    theta: np.ndarray
    start: np.ndarray
    judge: Judge
    target: Circuit
    target_error: float  # its own loss against the evolution, if the judge uses it
    is_from_patches: bool = True


def _seconds_of_a_pass(problem: Problem, formulas: Formulas, watch: Watch, threshold: float) -> float:
    """Of all Paulis through one step of the fourth order for each radian, judged from a few. It may be infinite."""
    images = Images(formulas.circuit(math.ceil(_turn_of(problem) / 2) or 1, FOURTH_ORDER)[0], problem.memory)
    sample = on_tapes.sample_of(problem.size)[:: 2 * (problem.size > 1) or 1]
    images.at(NO_ANGLES, 0.5, sample[:1])  # which compiles
    began, seconds = watch.clock.spent, min(_PROBED * watch.clock.seconds + 0.1, _PROBE_SECONDS)
    with suppress(TimeoutError, MemoryLimitError):
        images.at(NO_ANGLES, threshold, sample, time.monotonic() + seconds)
        return (watch.clock.spent - began) * images.count / len(sample)
    return math.inf


def _turn_of(problem: Problem) -> float:
    """The most that the words at one site turn in the whole time."""
    assert isinstance(problem.target, PauliSum)
    totals = np.zeros(problem.size)
    for word, value in problem.target._terms.items():
        totals[[qubit for qubit, _ in word]] += abs(value * problem.duration)
    return float(totals.max())


def by_the_cheaper_route(problem: Problem, watch: Watch) -> Trained:
    watch.tell("target")
    if isinstance(problem.target, Circuit):
        return _by_tapes(problem, None, watch)
    formulas, bonds = Formulas(problem.target, problem.duration, problem.size), Bonds.of(problem.target, problem.size)
    if problem.layers is not None:
        if bonds is None:
            raise ValueError("layers needs a Hamiltonian with words on two qubits, and none on more; use steps")
        return _by_patches(
            problem, formulas, bonds, list(layer_formulas(bonds, problem.duration, problem.layers)), watch
        )
    if bonds is None or problem.own or problem.target_steps or "theta" in watch.state:
        return _by_tapes(problem, formulas, watch)
    if (
        not watch.state
        and _PASSES * _seconds_of_a_pass(problem, formulas, watch, _PROBE_THRESHOLD) < watch.clock.seconds
    ):
        return _by_tapes(problem, formulas, watch)
    return _by_patches(problem, formulas, bonds, [Steps(formulas, problem.steps, bonds)], watch)


def _by_tapes(problem: Problem, formulas: Formulas | None, watch: Watch) -> Trained:
    circuit, start = problem.own or formulas.circuit(problem.steps, free=True)  # type: ignore[union-attr]
    ours, error = Images(circuit, problem.memory), 0.0
    ours.at(start, 0.5, [0])  # which compiles, so that the deadlines below do not count that

    def loss_to(theirs: Images) -> float:
        watch.tell("target")
        return on_tapes.sampled_loss(ours, start, theirs, watch.at(_PREPARED))

    if formulas is None:
        target = Circuit(problem.size)._with_operations(problem.target._operations)  # type: ignore[union-attr]
    elif problem.target_steps is None:
        target, error = on_tapes.accurate(formulas, loss_to, problem.memory, watch.at(_PREPARED))
    else:
        target = formulas.circuit(problem.target_steps)[0]
    theirs, theta = Images(target, problem.memory), np.array(watch.state.get("theta", start))
    threshold = on_tapes.threshold_for(loss_to(theirs))
    if problem.trains:
        theta, threshold = on_tapes.trained(ours, theirs, theta, threshold, watch, _TRAINED_FOR_PAULIS)
    return Trained(circuit, theta, start, PauliJudge(theirs, threshold, problem.memory), target, error, False)


def _by_patches(problem: Problem, formulas: Formulas, bonds: Bonds, shapes: list[Shape], watch: Watch) -> Trained:
    windows = WindowJudge(bonds, problem.duration, _WINDOW_SHARE * watch.clock.seconds, problem.memory)
    holds = windows.holds_a_pauli(watch.at(_PREPARED))
    is_narrow = windows.radius < (_WIDE_ENOUGH if holds else _WIDE)
    needs_paulis = is_narrow and _seconds_of_a_pass(problem, formulas, watch, _FIRST_THRESHOLD) < math.inf
    if not needs_paulis and not holds:
        raise TimeoutError
    spelling = _GATE_SECONDS * len(shapes[0].on(bonds).pairs) / watch.clock.seconds
    until = max((_TRAINED_FOR_PAULIS if needs_paulis else _TRAINED) - spelling, _PREPARED)
    training = PatchTraining(bonds, problem.duration, shapes, watch, until)
    shape, turns, loss = training.trained(problem.seed) if problem.trains else training.untrained()
    first = training.best_start_like(shape)
    (circuit, theta), (_, start) = shape.circuit(bonds, turns), first.circuit(bonds, 0 * turns)
    if not needs_paulis:
        target = formulas.circuit(min(math.ceil(_turn_of(problem) / _TURN_OF_A_STEP), _MOST_STEPS) or 1, FOURTH_ORDER)[
            0
        ]
        return Trained(circuit, theta, start, windows, target, 0.0)
    watch.tell("checking")
    for steps in range(1, _MOST_STEPS + 1):  # on a window, the formula's own error is known exactly
        target = formulas.circuit(steps, FOURTH_ORDER)[0]
        if (error := float(windows.losses((target, NO_ANGLES), math.inf, 2).mean())) < _TARGET_ERROR * loss:
            break
    judge = PauliJudge(Images(target, problem.memory), _FIRST_THRESHOLD, problem.memory)
    with suppress(TimeoutError):
        judge.tighten((circuit, theta), on_tapes.threshold_for(10 * loss), watch.at(_TIGHTENED))
    return Trained(circuit, theta, start, judge, target, error)
