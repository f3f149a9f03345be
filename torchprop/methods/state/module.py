"""The Module of the state method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprop._devices import device_memory
from torchprop._memory import MemoryLimitError
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import Arguments
from torchprop.methods.autograd import Evaluator, evaluate
from torchprop.methods.base import Expectation
from torchprop.methods.costs import Survey
from torchprop.methods.problem import as_list, distinct_words
from torchprop.methods.state import fused, tensor
from torchprop.methods.state.stages import STAGE, TERM, Program, compile_cones
from torchprop.methods.sweeps import SCRATCH_LIMIT, Sweep, as_rows, as_sweep, doubles, host_rows
from torchprop.pauli.sums import PauliSum

_TENSOR_BYTES = 64  # for each amplitude, with the temporaries of one term


class Plan(NamedTuple):
    stages: Tensor  # these two are a `Program`, and stay on the host
    terms: Tensor
    fixed: Tensor  # the angles that are numbers
    words: Tensor  # for each coefficient, its distinct word
    outputs: Tensor  # and the output that it is added to
    num_words: int
    num_outputs: int
    fused: bool


def _program(plan: Plan) -> Program:
    # Within torch.func, even these plain tensors would be wrapped on their way to NumPy.
    with torch._C._DisableFuncTorch(), torch._C._DisableTorchDispatch():
        return Program(plan.stages.numpy().view(STAGE), plan.terms.numpy().view(TERM))


def _angles(plan: Plan, arguments: Tensor) -> Tensor:
    return torch.cat([arguments, plan.fixed.to(arguments.dtype).expand(len(arguments), -1)], 1)


def _summed(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(len(values), size).index_add(1, index, values)


def _differentiable(plan: Plan, arguments: Tensor, coefficients: Tensor) -> Tensor:
    words = tensor.words_and_gradients(_program(plan), _angles(plan, arguments), None, plan.num_words)[0]
    return _summed(coefficients * words.index_select(1, plan.words), plan.outputs, plan.num_outputs)


def _host_sums(values: np.ndarray, index: np.ndarray, rows: int, size: int) -> np.ndarray:
    places = (np.arange(rows)[:, None] * size + index).ravel()
    sums = np.bincount(places, np.broadcast_to(values, (rows, len(index))).ravel(), rows * size)
    return sums.astype(float, copy=False).reshape(rows, size)


def _fused_sweep(
    plan: Plan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    given, factors, words, outputs = (
        host_rows(arguments),
        host_rows(coefficients),
        plan.words.numpy(),
        plan.outputs.numpy(),
    )
    rows = len(given)
    angles = np.hstack([given, np.tile(doubles(plan.fixed), (rows, 1))]) if len(plan.fixed) else given
    seeds = None if cotangent is None else host_rows(cotangent.reshape(-1, plan.num_outputs))[:, outputs]
    weights = None if seeds is None else _host_sums(seeds * factors, words, rows, plan.num_words)
    values, gradients = fused.words_and_gradients(_program(plan), angles, weights, plan.num_words)
    results = (
        _host_sums(factors * values[:, words], outputs, rows, plan.num_outputs),
        None if seeds is None else gradients[:, : given.shape[1]].copy(),
        np.ascontiguousarray(seeds * values[:, words]) if for_coefficients else None,
    )
    return as_sweep(results, arguments, len(words), shape)


@device_memory("the state vectors")
def _tensor_sweep(
    plan: Plan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    program, angles, factors = _program(plan), _angles(plan, as_rows(arguments)), as_rows(coefficients)
    block = max(SCRATCH_LIMIT // (_TENSOR_BYTES << int(program.stages["rank"].max(initial=0))), 1)
    seeds = None if cotangent is None else cotangent.reshape(-1, plan.num_outputs).index_select(1, plan.outputs)
    weights = None if seeds is None else _summed((seeds * factors).expand(len(angles), -1), plan.words, plan.num_words)
    blocks = [
        tensor.words_and_gradients(
            program, angles[k : k + block], None if weights is None else weights[k : k + block], plan.num_words
        )
        for k in range(0, max(len(angles), 1), block)
    ]
    values, gradients = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    values = values.index_select(1, plan.words)
    return Sweep(
        _summed(factors * values, plan.outputs, plan.num_outputs).reshape(shape).clone(),
        None if seeds is None else gradients[:, : arguments.shape[-1]].reshape(arguments.shape).clone(),
        (seeds * values).reshape(*arguments.shape[:-1], len(plan.words))
        if for_coefficients and seeds is not None
        else None,
    )


EVALUATOR = Evaluator(lambda plan, *rest: (_fused_sweep if plan.fused else _tensor_sweep)(plan, *rest), _differentiable)
EVALUATOR.define_operators("state_", Plan)


class StateExpectation(Expectation):
    """Exact expectation values from a state vector for each light cone."""

    method = "state"
    _words: Tensor
    _outputs: Tensor

    def __init__(
        self,
        circuit: Circuit,
        observables: PauliSum | list[PauliSum],
        arguments: Arguments,
        theta: Tensor,
        program: Program,
        fixed: np.ndarray,
    ) -> None:
        super().__init__(circuit, observables, arguments, theta)
        # Plain attributes, which `to` leaves on the host.
        self._stages, self._terms = (torch.from_numpy(array.view(np.int64)) for array in program)
        self._rank = int(program.stages["rank"].max(initial=0))
        self._scales = torch.from_numpy(fixed)
        distinct = distinct_words(observables)
        pairs = [(distinct[word], k) for k, observable in enumerate(as_list(observables)) for word in observable._terms]
        self._num_words = len(distinct)
        for name, column in zip(("_words", "_outputs"), np.array(pairs, np.int64).reshape(-1, 2).T, strict=True):
            self.register_buffer(name, torch.from_numpy(column.copy()), persistent=False)

    def _evaluate(self, arguments: Tensor, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        tensors = self._stages, self._terms, self._scales, self._words, self._outputs
        plan = Plan(*tensors, self._num_words, len(self._observables), self._is_fused())
        return evaluate(EVALUATOR, plan, arguments, coefficients, shape)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, real amplitudes=2^{self._rank}, exact"


def state_expectation(survey: Survey, theta: Tensor) -> StateExpectation:
    if survey.noise:
        raise ValueError(
            f"the state method has no noise channels, and the circuit has {survey.noise}; use 'graph' or 'numeric'"
        )
    if not survey.state.fits:
        raise MemoryLimitError(
            f"the state method needs {survey.state.need}, past max_memory of {survey.limit / 1e9:.3g} GB"
        )
    parts = survey.circuit.copy(), survey.observables, survey.lowered.arguments
    return StateExpectation(*parts, theta, compile_cones(survey.cones), survey.fixed_angles)
