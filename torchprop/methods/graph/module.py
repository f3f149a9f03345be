"""Surrogate: expectation values as a torch Module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprop import _checks, _text
from torchprop._devices import host_doubles
from torchprop._files import PathLike
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import Arguments
from torchprop.methods.autograd import Evaluator
from torchprop.methods.base import EVALUATORS, Expectation
from torchprop.methods.graph import flat
from torchprop.methods.graph.evaluators.choice import EVALUATOR
from torchprop.methods.graph.evaluators.plan import GraphPlan, graph_of
from torchprop.methods.graph.evaluators.single import Single
from torchprop.methods.graph.evaluators.tensor import primitive_table
from torchprop.methods.graph.nodes import OUTPUT, Graph, count_paths
from torchprop.methods.graph.truncation import Truncation
from torchprop.methods.torch_modes import buffers_of, is_plain_mode
from torchprop.pauli.sums import PauliSum


class Surrogate(Expectation):
    """Expectation values as a differentiable function of a circuit's angles.

    `propagate` and `load` make one. Its parameter is `theta`, and its buffer `coefficients`
    holds those of the observables' words, one observable after another.

    >>> import torchprop as tp
    >>> import torch
    >>> circuit, hamiltonian = tp.ansatz.local_entangler(4, 1), tp.hamiltonians.annni(4)
    >>> tp.propagate(circuit, hamiltonian)(theta=torch.zeros(7, 12)).shape
    torch.Size([7])
    """

    method = "graph"
    _evaluators = EVALUATORS
    _ready: Single | None = None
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
        super().__init__(circuit, observables, arguments, theta)
        self._truncation = truncation
        self._levels: list[int] = graph.levels.tolist()
        self._num_nodes, self._num_terms = graph.size, -1
        outputs = np.repeat(np.arange(len(self._observables), dtype=np.int32), [len(o) for o in self._observables])
        arrays = graph.nodes, graph.scales, graph.primitives, np.column_stack([graph.roots, outputs])
        # Not part of the state_dict: the kernels trust these indices, so nothing may load over them.
        for name, array in zip(("_nodes", "_scales", "_primitives", "_terms"), arrays, strict=True):
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(array)), persistent=False)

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

    def _shortcut(self, theta: Tensor | None) -> Tensor | None:
        if not (is_plain_mode() and self._single and self._is_direct and self._evaluator == "auto") or self._sizes[1]:
            return None
        buffers = buffers_of(self)
        scales, ready = buffers["_scales"], self._ready
        if ready is None or ready.plan.scales is not scales or ready.address != scales.data_ptr():  # it has been moved
            if not scales.is_cpu or scales.dtype != torch.float64 or type(scales) is not Tensor:
                return None
            self._ready = ready = Single(self._plan())
        return ready.value(self.theta if theta is None else theta, buffers.get("coefficients"))

    def _sweeper(self) -> tuple[Evaluator, GraphPlan]:
        return EVALUATOR, self._plan()

    def _plan(self) -> GraphPlan:
        buffers = buffers_of(self)
        sizes = self._levels, len(self._angles), len(self._observables)
        return GraphPlan(
            buffers["_nodes"],
            buffers["_scales"],
            buffers["_primitives"],
            buffers["_terms"],
            *sizes,
            self._is_fused(),
            self._evaluator == "monomial",
        )

    def _graph(self) -> Graph:
        return graph_of(self._plan())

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
            weights = matrix.scatter(0, self._terms[words, OUTPUT].long()[None], weights[None])
        return weights, indices

    def expression(self, *, max_terms: int = 10_000) -> Any:
        """A SymPy expression in the angles' names (a list for a sequence), refused past `max_terms` terms."""
        self._refuse_past(max_terms, "expression")
        scales, indices, words = flat.list_paths(self._graph())
        weights = scales * host_doubles(self.coefficients).numpy()[words]
        outputs = self._terms.cpu().numpy()[words, OUTPUT]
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
        return f"{super().extra_repr()}, nodes={self.num_nodes}, {self._truncation}"
