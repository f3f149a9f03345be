"""The Module of the numeric method."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchprop._kernels.threads import in_parallel
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import Lowered
from torchprop.methods.autograd import Evaluator, evaluate
from torchprop.methods.base import Expectation
from torchprop.methods.numeric.estimates import error_of
from torchprop.methods.numeric.model import Model, Recording
from torchprop.methods.numeric.operators import Operator
from torchprop.methods.numeric.steps import Rule, whole_rule
from torchprop.methods.problem import word_indices
from torchprop.methods.sweeps import Sweep, as_sweep, host_rows
from torchprop.pauli.sums import PauliSum

RADIUS = 0.02  # by which each angle counts as uncertain when a tape is recorded
_FARTHEST = 3 * RADIUS  # that any one angle may move before the tape is recorded again
_COEFFICIENT_CHANGE = 0.25


class _Tapes:
    """The recordings of the last call, for the next one. A copy starts without any."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.recordings: list[Recording] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tapes, ()


class _Call(NamedTuple):
    """What the backward pass of one call needs in order to differentiate the very same function."""

    module: NumericExpectation
    for_coefficients: bool
    recordings: dict[int, Recording]  # by row, as far as memory allows
    num_outputs: int
    fused: bool = False  # its tensors may be on any device


def _sweep(
    call: _Call,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    module, points = call.module, host_rows(arguments)
    rows, model = len(points), module._model
    factors = np.broadcast_to(host_rows(coefficients), (rows, coefficients.shape[-1]))
    seeds = (
        None
        if cotangent is None
        else np.broadcast_to(host_rows(cotangent).reshape(-1, call.num_outputs), (rows, call.num_outputs))
    )
    results = np.full((rows, call.num_outputs), np.nan), np.full(points.shape, np.nan), np.full(factors.shape, np.nan)

    def replay(row: int, recording: Recording) -> None:
        parts = model.replay(recording, points[row], factors[row], None if seeds is None else seeds[row])
        for result, part in zip(results, parts, strict=True):
            result[row] = part

    with module._tapes.lock:
        known, used, room = list(module._tapes.recordings), list[Recording](), module._max_memory // 2
        for row in np.flatnonzero(np.isfinite(points).all(1) & np.isfinite(factors).all(1)).tolist():
            if row in call.recordings:
                continue
            near = (
                r
                for r in (*used[-1:], *known[row : row + 1], *known, *used)
                if module._covers(r, points[row], factors[row], call)
            )
            if (recording := next(near, None)) is None:
                if rows == 1:  # the old tape is of no more use, and may be large
                    known = module._tapes.recordings = []
                recording = model.record(
                    points[row], factors[row], module._rule, module._max_memory, call.for_coefficients
                )
            if not any(recording is other for other in used):
                if used and recording.nbytes > room:
                    replay(row, recording)
                    continue
                used.append(recording)
                room -= recording.nbytes
            call.recordings[row] = recording
        module._tapes.recordings = used or known
    held = list(call.recordings.items())
    threads = max(min(torch.get_num_threads(), len(held)), 1)
    in_parallel(lambda k: [replay(*pair) for pair in held[k::threads]], threads)  # type: ignore[func-returns-value]
    wanted = results[0], None if seeds is None else results[1], results[2] if for_coefficients else None
    return as_sweep(wanted, arguments, factors.shape[1], shape)


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "the numeric method gives first derivatives by backward() alone; for higher derivatives, forward mode, "
        "torch.func and tracing use method='graph' or 'state'"
    )


_EVALUATOR = Evaluator(_sweep, _refuse)
_EVALUATOR.values_operator = _refuse


class NumericExpectation(Expectation):
    """Truncated expectation values from a tape, which is recorded again when the angles have moved.

    The work is done on the CPU, wherever the Module is.
    """

    method = "numeric"

    def __init__(
        self,
        circuit: Circuit,
        observables: PauliSum | list[PauliSum],
        lowered: Lowered,
        theta: Tensor,
        threshold: float,
        max_memory: int,
        endings: Sequence[Operator] | None = None,
    ) -> None:
        super().__init__(circuit, observables, lowered.arguments, theta)
        self._model = Model(lowered, word_indices(observables), endings)
        self._rule = Rule(threshold, RADIUS) if endings is None else whole_rule(threshold, RADIUS)
        self._max_memory, self._tapes = max_memory, _Tapes()

    @property
    def threshold(self) -> float:
        return self._rule.threshold

    @property
    def is_exact(self) -> bool:
        """True at the threshold 0, and for a circuit of Clifford gates alone."""
        return self._rule.threshold == 0 or not any(len(region.steps.flips) for region in self._model.regions)

    def _fresh_value(self, symbols: Tensor, deadline: float = np.inf) -> float:
        """Of one observable, at these parameters and inputs alone, so without a tape."""
        arguments = host_rows(self._argument_map.compute(symbols.to(self._scales)))[0]
        rule = replace(self._rule, radius=0.0)
        return float(
            self._model.values(arguments, host_rows(self.coefficients)[0], rule, self._max_memory, deadline)[0]
        )

    def _covers(self, recording: Recording, arguments: np.ndarray, coefficients: np.ndarray, call: _Call) -> bool:
        if self.is_exact:  # nothing was left out
            return True
        moves = np.abs(arguments - recording.arguments) * self._model.leverage
        # A coefficient may move by a share of itself, or by too little to matter.
        allowed = _COEFFICIENT_CHANGE * np.abs(recording.coefficients) + self._rule.threshold
        return bool(
            recording.for_coefficients >= call.for_coefficients
            and moves.max(initial=0) <= _FARTHEST
            and np.square(moves).sum() <= RADIUS**2 * len(moves)
            and (np.abs(coefficients - recording.coefficients) <= allowed).all()
        )

    def _evaluate(self, arguments: Tensor, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        if torch.compiler.is_compiling():  # the rest of a compiled network still is compiled
            return torch.compiler.disable(self._evaluate)(arguments, coefficients, shape)
        if self._evaluator == "tensor":
            raise ValueError("the numeric method has no tensor evaluator; use method='graph' or 'state'")
        call = _Call(self, coefficients.requires_grad and torch.is_grad_enabled(), {}, len(self._observables))
        return evaluate(_EVALUATOR, call, arguments, coefficients, shape)

    @torch.no_grad()
    def error_estimate(
        self, inputs: Tensor | None = None, *, theta: Tensor | None = None, coefficients: Tensor | None = None
    ) -> Tensor:
        """How far `forward`, with the same arguments, may be from the true values. It has their shape.

        It propagates again at tighter thresholds, which takes many times as long as a step. It
        is evidence and no bound: a series of thresholds can rest on a plateau.
        """
        values = self(inputs, theta=theta, coefficients=coefficients)
        if self.is_exact:
            return torch.zeros_like(values)
        symbols, weights, _ = self._broadcast(inputs, theta, coefficients)
        points = host_rows(self._argument_map.compute(symbols))
        factors = np.broadcast_to(host_rows(weights), (len(points), weights.shape[-1]))
        shown, rule = host_rows(values.reshape(-1, len(self._observables))), replace(self._rule, radius=0.0)
        errors = [
            error_of(self._model, *row, rule, self._max_memory) for row in zip(points, factors, shown, strict=True)
        ]
        return torch.from_numpy(np.reshape(errors, values.shape)).to(values.dtype).to(values.device)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, threshold={self.threshold:g}"
