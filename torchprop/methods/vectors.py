"""What the state and the scan method share: both turn plain vectors, and get gradients by turning them back."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprop._devices import device_memory
from torchprop.methods.autograd import Evaluator
from torchprop.methods.base import Expectation
from torchprop.methods.costs import Survey
from torchprop.methods.problem import as_list, distinct_words
from torchprop.methods.sweeps import Sweep, as_rows, as_sweep, derived, doubles, host_rows, scratch_limit
from torchprop.methods.torch_modes import host_array

_TENSOR_BYTES = 64  # for each number of a vector, with the temporaries of one term


class VectorPlan(NamedTuple):
    first_table: Tensor  # these two are the program, and stay on the host
    second_table: Tensor
    fixed: Tensor  # the angles that are numbers
    words: Tensor  # for each coefficient, its distinct word
    outputs: Tensor  # and the output that it is added to
    num_words: int
    num_outputs: int
    length: int
    max_memory: int
    fused: bool


class Backend(NamedTuple):
    """`fused` and `tensor` take (program, angles, weights or None, number of words), as arrays and as tensors.

    They return each word's value [B, W], and the gradient [B, A] of their sum with the weights [B, W].
    """

    program: Callable[[np.ndarray, np.ndarray, int], Any]  # from the tables and the memory limit
    fused: Callable[..., tuple[np.ndarray, np.ndarray]]
    tensor: Callable[..., tuple[Tensor, Tensor]]


def _program(backend: Backend, plan: VectorPlan) -> Any:
    return backend.program(host_array(plan.first_table), host_array(plan.second_table), plan.max_memory)


def _kept_program(backend: Backend, plan: VectorPlan) -> Any:
    """A program may hold tensors on a device, which a captured step reads again at each replay."""
    return derived(plan.first_table, "program", lambda: _program(backend, plan))


def _angles(plan: VectorPlan, arguments: Tensor) -> Tensor:
    return torch.cat([arguments, plan.fixed.to(arguments.dtype).expand(len(arguments), -1)], 1)


def _summed(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(len(values), size).index_add(1, index, values)


def _differentiable(backend: Backend, plan: VectorPlan, arguments: Tensor, coefficients: Tensor) -> Tensor:
    words = backend.tensor(_program(backend, plan), _angles(plan, arguments), None, plan.num_words)[0]
    return _summed(coefficients * words.index_select(1, plan.words), plan.outputs, plan.num_outputs)


def _host_sums(values: np.ndarray, index: np.ndarray, rows: int, size: int) -> np.ndarray:
    if rows != 1:
        index, values = (np.arange(rows)[:, None] * size + index).ravel(), np.broadcast_to(values, (rows, len(index)))
    sums = np.bincount(index, values.ravel(), rows * size)
    return sums.astype(float, copy=False).reshape(rows, size)


def _fused_sweep(
    backend: Backend,
    plan: VectorPlan,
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
    angles = np.concatenate([given, doubles(plan.fixed)[None].repeat(rows, 0)], 1) if len(plan.fixed) else given
    seeds = None if cotangent is None else host_rows(cotangent.reshape(-1, plan.num_outputs))[:, outputs]
    weights = None if seeds is None else _host_sums(seeds * factors, words, rows, plan.num_words)
    values, gradients = backend.fused(_kept_program(backend, plan), angles, weights, plan.num_words)
    results = (
        _host_sums(factors * values[:, words], outputs, rows, plan.num_outputs),
        None if seeds is None else gradients[:, : given.shape[1]].copy(),
        np.ascontiguousarray(seeds * values[:, words]) if for_coefficients else None,
    )
    return as_sweep(results, arguments, len(words), shape)


@device_memory("the vectors")
def _tensor_sweep(
    backend: Backend,
    plan: VectorPlan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    program, angles, factors = _kept_program(backend, plan), _angles(plan, as_rows(arguments)), as_rows(coefficients)
    block = max(scratch_limit(angles.device) // (_TENSOR_BYTES * plan.length), 1)
    seeds = None if cotangent is None else cotangent.reshape(-1, plan.num_outputs).index_select(1, plan.outputs)
    weights = None if seeds is None else _summed((seeds * factors).expand(len(angles), -1), plan.words, plan.num_words)
    blocks = [
        backend.tensor(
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


class Vectors(Expectation):
    """Exact expectation values from a `Backend`. `tables` are its program, and `fixed` the angles that are numbers."""

    _backend: ClassVar[Evaluator]
    _words: Tensor
    _outputs: Tensor

    def __init__(
        self, survey: Survey, theta: Tensor, tables: Sequence[np.ndarray], fixed: np.ndarray, length: int
    ) -> None:
        """`length` is about the numbers that one sample holds at once."""
        observables = survey.observables
        super().__init__(survey.circuit.copy(), observables, survey.lowered.arguments, theta)
        # Plain attributes, which `to` leaves on the host.
        self._tables = tuple(torch.from_numpy(table.reshape(-1).view(np.int64)) for table in tables)
        self._scales, self._length, self._max_memory = torch.from_numpy(fixed), length, survey.limit
        distinct = distinct_words(observables)
        pairs = [(distinct[word], k) for k, observable in enumerate(as_list(observables)) for word in observable._terms]
        self._num_words = len(distinct)
        for name, column in zip(("_words", "_outputs"), np.array(pairs, np.int64).reshape(-1, 2).T, strict=True):
            self.register_buffer(name, torch.from_numpy(column.copy()), persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        """The tables go as arrays, since `torch.load(map_location=...)` moves every tensor."""
        return super().__getstate__() | {"_tables": tuple(map(host_array, self._tables))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases saved the tables as tensors."""
        tables = (t.cpu() if isinstance(t, Tensor) else torch.from_numpy(t.copy()) for t in state["_tables"])
        super().__setstate__(state | {"_tables": tuple(tables)})

    def _sweeper(self) -> tuple[Evaluator, VectorPlan]:
        tensors = self._tables[0], self._tables[1], self._scales, self._words, self._outputs
        plan = VectorPlan(
            *tensors, self._num_words, len(self._observables), self._length, self._max_memory, self._is_fused()
        )
        return self._backend, plan

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._length:,} numbers for each sample, exact"


def evaluator_of(backend: Backend, prefix: str) -> Evaluator:
    def sweep(plan: VectorPlan, *rest: Any) -> Sweep:
        return (_fused_sweep if plan.fused else _tensor_sweep)(backend, plan, *rest)

    evaluator = Evaluator(sweep, functools.partial(_differentiable, backend))
    evaluator.define_operators(prefix, VectorPlan)
    return evaluator
