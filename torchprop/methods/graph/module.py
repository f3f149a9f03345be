"""Surrogate: expectation values as a torch Module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprop import _checks, _text
from torchprop._devices import host_doubles, out_of_memory
from torchprop._files import PathLike
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import Arguments
from torchprop.methods.arguments import ArgumentMap
from torchprop.methods.graph import flat
from torchprop.methods.graph.evaluators.operators import evaluate
from torchprop.methods.graph.evaluators.plan import Plan
from torchprop.methods.graph.evaluators.tensor import primitive_table
from torchprop.methods.graph.nodes import Graph, count_paths
from torchprop.methods.graph.truncation import Truncation
from torchprop.pauli.sums import PauliSum

EVALUATORS = ("auto", "fused", "tensor")


class Surrogate(nn.Module):
    """Expectation values as a differentiable function of a circuit's angles.

    `propagate` and `load` make one. Its parameter is `theta`, and its buffer `coefficients`
    holds those of the observables' words, one observable after another.
    """

    coefficients: Tensor
    _nodes: Tensor
    _scales: Tensor
    _primitives: Tensor
    _terms: Tensor

    def __init__(
        self,
        circuit: Circuit,
        observables: PauliSum | Sequence[PauliSum],
        graph: Graph,
        arguments: Arguments,
        truncation: Truncation,
        theta: Tensor,
    ) -> None:
        """`graph` has one root for each word of each observable."""
        super().__init__()
        self._circuit = circuit
        self._single = isinstance(observables, PauliSum)
        self._observables = [observables] if isinstance(observables, PauliSum) else list(observables)
        self._truncation = truncation
        self._rows, self._angles, self._gains = arguments.table.rows, list(arguments.angles), list(arguments.gains)
        self._argument_map = ArgumentMap(self._rows, self._angles + self._gains)
        self._is_direct = self._argument_map.is_identity
        self._levels: list[int] = graph.levels.tolist()
        self._num_nodes, self._num_terms = graph.size, -1
        self._sizes = len(circuit.parameter_names), len(circuit.input_names), len(graph.roots)
        self._evaluator = "auto"

        self.theta = nn.Parameter(theta)
        coefficients = [value for observable in self._observables for value in observable._terms.values()]
        self.register_buffer("coefficients", host_doubles(coefficients))
        outputs = np.repeat(np.arange(len(self._observables), dtype=np.int32), [len(o) for o in self._observables])
        arrays = graph.nodes, graph.scales, graph.primitives, np.column_stack([graph.roots, outputs])
        # Not part of the state_dict: the kernels trust these indices, so nothing may load over them.
        for name, array in zip(("_nodes", "_scales", "_primitives", "_terms"), arrays, strict=True):
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(array)), persistent=False)

    @property
    def circuit(self) -> Circuit:
        """A copy of the circuit that was propagated."""
        return self._circuit.copy()

    @property
    def observables(self) -> PauliSum | list[PauliSum]:
        """The observables, with the present `coefficients`."""
        values = iter(self.coefficients.tolist())
        sums = [PauliSum._from_words((word, next(values)) for word in o._terms) for o in self._observables]
        return sums[0] if self._single else sums

    @property
    def truncation(self) -> Truncation:
        """The cutoffs that were asked for, and what each one dropped."""
        return self._truncation

    @property
    def is_exact(self) -> bool:
        """True when no cutoff dropped anything."""
        return not self._truncation.dropped

    @property
    def num_nodes(self) -> int:
        """The size of the stored graph: its sums and its shared products."""
        return self._num_nodes

    @property
    def num_terms(self) -> int:
        """The surviving products of sines and cosines, summed over the observables' words."""
        if self._num_terms < 0:
            self._num_terms = count_paths(self._graph())
        return self._num_terms

    @property
    def evaluator(self) -> str:
        """ "fused" (CPU only), "tensor" (any device), or "auto" for fused wherever it can run."""
        return self._evaluator

    @evaluator.setter
    def evaluator(self, name: str) -> None:
        self._evaluator = _checks.choice(name, "evaluator", EVALUATORS)

    def forward(
        self, inputs: Tensor | None = None, *, theta: Tensor | None = None, coefficients: Tensor | None = None
    ) -> Tensor:
        """Take inputs [..., I], theta [..., P] and coefficients [..., C], and broadcast their leading axes.

        Returns [...] for one observable and [..., K] for a sequence, in the dtype of what was passed.
        """
        try:
            return self._values(*self._broadcast(inputs, theta, coefficients))
        except torch.OutOfMemoryError as error:
            raise out_of_memory("the evaluation") from error

    def _values(self, symbols: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
        arguments = symbols if self._is_direct else self._argument_map.compute(symbols)
        shape = symbols.shape[:-1] if self._single else (*symbols.shape[:-1], len(self._observables))
        values = evaluate(self._plan(), arguments, weights, shape)
        return values if dtype == symbols.dtype else values.to(dtype)

    def _plan(self) -> Plan:
        buffers: dict[str, Any] = self._buffers  # as attributes, they would cost a tenth of a small graph's step
        nodes = buffers["_nodes"]
        if self._evaluator == "fused" and not nodes.is_cpu:
            raise ValueError(f"the fused evaluator runs on a CPU only, not on {nodes.device}; use 'auto' or 'tensor'")
        fused = nodes.is_cpu and self._evaluator != "tensor"
        sizes = self._levels, len(self._angles), len(self._observables)
        return Plan(nodes, buffers["_scales"], buffers["_primitives"], buffers["_terms"], *sizes, fused)

    def _broadcast(
        self, inputs: Tensor | None, theta: Tensor | None, coefficients: Tensor | None
    ) -> tuple[Tensor, Tensor, torch.dtype]:
        """The checked symbols [*batch, P + I] and coefficients [*batch, C] or [C], and the result's type."""
        num_parameters, num_inputs, num_coefficients = self._sizes
        if inputs is None and num_inputs:
            raise ValueError(f"the circuit has {num_inputs} inputs, so inputs of shape [..., {num_inputs}] are needed")
        dtype = None
        for passed in (inputs, theta, coefficients):
            if isinstance(passed, Tensor):
                dtype = passed.dtype if dtype is None else torch.promote_types(dtype, passed.dtype)
        scales: Any = self._buffers["_scales"]
        device = scales.device
        parts = [
            _checked(self.theta if theta is None else theta, "theta", num_parameters, device),
            _checked(
                self.coefficients if coefficients is None else coefficients, "coefficients", num_coefficients, device
            ),
        ]
        if inputs is not None:
            parts.append(_checked(inputs, "inputs", num_inputs, device))
        if dtype is None or not dtype.is_floating_point:
            dtype = scales.dtype
        batch = _batch_shape(parts)
        working = dtype if dtype.itemsize >= 4 else torch.float32  # sums in 16 bits soon stop growing
        parts = [part if part.dtype == working else part.to(working) for part in parts]

        def spread(part: Tensor) -> Tensor:
            return part if part.shape[:-1] == batch else part.expand(*batch, -1)

        symbols = spread(parts[0]) if inputs is None else torch.cat([spread(parts[0]), spread(parts[2])], -1)
        return symbols, spread(parts[1]) if parts[1].dim() > 1 else parts[1], dtype

    def _graph(self) -> Graph:
        nodes, primitives, terms = (tensor.cpu().numpy() for tensor in (self._nodes, self._primitives, self._terms))
        scales = host_doubles(self._scales).numpy()
        return Graph(nodes, scales, primitives, np.ascontiguousarray(terms[:, :2]), np.array(self._levels))

    def factors(self, inputs: Tensor | None = None, *, theta: Tensor | None = None) -> Tensor:
        """The table that `monomials` indexes: [1, cos(angles), sin(angles), noise terms] on the last axis.

        The angles are the parameters, then the inputs, then any other expressions.
        """
        arguments = self._argument_map.compute(self._broadcast(inputs, theta, None)[0])
        return primitive_table(arguments.movedim(-1, 0), len(self._angles)).movedim(0, -1)

    def monomials(self, *, max_terms: int = 2_000_000) -> tuple[Tensor, Tensor]:
        """The flat form (coefficients, indices), refused past `max_terms` terms.

        The value is `coefficients @ self.factors()[indices].prod(-1)`. `indices` is [terms, degree],
        padded with 0; `coefficients` is [terms], or [K, terms] for a sequence of observables.
        """
        self._refuse_past(max_terms, "monomials")
        scales, indices, words = map(torch.from_numpy, flat.list_paths(self._graph()))
        indices, words = indices.to(self._nodes.device), words.to(self._nodes.device)
        weights = scales.to(self.coefficients) * self.coefficients[words]
        if not self._single:
            matrix = weights.new_zeros(len(self._observables), len(weights))
            weights = matrix.scatter(0, self._terms[words, 2].long()[None], weights[None])
        return weights, indices

    def expression(self, *, max_terms: int = 10_000) -> Any:
        """A SymPy expression in the angles' names (a list for a sequence), refused past `max_terms` terms."""
        self._refuse_past(max_terms, "expression")
        scales, indices, words = flat.list_paths(self._graph())
        weights = scales * host_doubles(self.coefficients).numpy()[words]
        outputs = self._terms.cpu().numpy()[words, 2]
        primitives = flat.symbolic_primitives(self._rows, self._angles, self._gains)
        sums = [
            flat.symbolic_sum(weights[outputs == k], indices[outputs == k], primitives)
            for k in range(len(self._observables))
        ]
        return sums[0] if self._single else sums

    def _refuse_past(self, max_terms: int, method: str) -> None:
        if self.num_terms > _checks.integer(max_terms, "max_terms"):
            raise ValueError(
                f"{method}() would list {_text.count(self.num_terms)} terms, past its limit of "
                f"{max_terms:,}; raise max_terms, or propagate with a cutoff"
            )

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically. `torchprop.load` reads it."""
        from torchprop.methods.graph.storage import save

        save(self, path)

    def extra_repr(self) -> str:
        return (
            f"qubits={self._circuit.num_qubits}, parameters={self._sizes[0]}, inputs={self._sizes[1]}, "
            f"observables={len(self._observables)}, nodes={self.num_nodes}, {self._truncation}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def _checked(tensor: Tensor, name: str, length: int, device: torch.device) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a torch tensor, got {type(tensor).__name__}")
    if tensor.dim() == 0 or tensor.shape[-1] != length:
        hint = (
            "; the circuit has no inputs, and parameters are passed as theta="
            if name == "inputs" and not length
            else ""
        )
        raise ValueError(f"{name} must have shape [..., {length}], got {list(tensor.shape)}{hint}")
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got a complex tensor of {tensor.dtype}")
    if tensor.device != device:
        raise ValueError(f"{name} is on the device {tensor.device} but the surrogate is on {device}")
    return tensor


def _batch_shape(parts: list[Tensor]) -> tuple[int, ...]:
    shapes = [part.shape[:-1] for part in parts if part.dim() > 1]
    if len(shapes) < 2:
        return tuple(shapes[0]) if shapes else ()
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        named = ", ".join(
            f"{n} {list(p.shape)}" for n, p in zip(("theta", "coefficients", "inputs"), parts, strict=False)
        )
        raise ValueError(f"the leading axes of these shapes do not broadcast: {named}") from None
