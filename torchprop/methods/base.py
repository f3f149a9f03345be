"""What the Modules of all methods share: their parameters, and the checks and shapes of a call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchprop import _checks
from torchprop._devices import host_doubles, out_of_memory
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import Arguments
from torchprop.methods.arguments import ArgumentMap
from torchprop.methods.autograd import Evaluator, evaluate
from torchprop.methods.sweeps import UNIT_SEED
from torchprop.methods.torch_modes import buffers_of, may_have_hooks
from torchprop.pauli.sums import PauliSum

EVALUATORS = ("auto", "fused", "tensor", "monomial")


class Expectation(nn.Module):
    """Expectation values as a differentiable function of a circuit's angles.

    Its parameter is `theta`, and its buffer `coefficients` holds those of the observables' words,
    one observable after another. `method` names the way in which the values are computed.
    """

    method: ClassVar[str]
    _evaluators: ClassVar[tuple[str, ...]] = "auto", "fused", "tensor"
    coefficients: Tensor
    _scales: Tensor  # a method's own fixed numbers; `to` moves it, so it tells the Module's device and type

    def __init__(
        self, circuit: Circuit, observables: PauliSum | Sequence[PauliSum], arguments: Arguments, theta: Tensor
    ) -> None:
        super().__init__()
        self._circuit = circuit
        self._single = isinstance(observables, PauliSum)
        self._observables = [observables] if isinstance(observables, PauliSum) else list(observables)
        self._rows, self._angles, self._gains = arguments.table.rows, list(arguments.angles), list(arguments.gains)
        self._argument_map = ArgumentMap(self._rows, self._angles + self._gains)
        self._is_direct = self._argument_map.is_identity
        coefficients = [value for observable in self._observables for value in observable._terms.values()]
        self._sizes = len(circuit.parameter_names), len(circuit.input_names), len(coefficients)
        self._evaluator = "auto"
        self.theta = nn.Parameter(theta)
        self.register_buffer("coefficients", host_doubles(coefficients))
        self.register_buffer("_scales", host_doubles([]), persistent=False)

    @property
    def circuit(self) -> Circuit:
        """A copy of the circuit."""
        return self._circuit.copy()

    @property
    def observables(self) -> PauliSum | list[PauliSum]:
        """The observables, with the present `coefficients`."""
        values = iter(self.coefficients.tolist())
        sums = [PauliSum._from_words((word, next(values)) for word in o._terms) for o in self._observables]
        return sums[0] if self._single else sums

    @property
    def is_exact(self) -> bool:
        """True when nothing is truncated."""
        return True

    @property
    def evaluator(self) -> str:
        """ "fused" (CPU only), "tensor" (any device), or "auto" for fused wherever it can run.

        A graph also has "monomial", one gather and one product over all terms. "tensor" takes it for few terms.
        """
        return self._evaluator

    @evaluator.setter
    def evaluator(self, name: str) -> None:
        self._evaluator = _checks.choice(name, f"the evaluator of the {self.method} method", self._evaluators)

    def _is_fused(self) -> bool:
        scales = buffers_of(self)["_scales"]
        if self._evaluator == "fused" and not scales.is_cpu:
            raise ValueError(f"the fused evaluator runs on a CPU only, not on {scales.device}; use 'auto' or 'tensor'")
        return scales.is_cpu and self._evaluator in ("auto", "fused")

    def forward(
        self, inputs: Tensor | None = None, *, theta: Tensor | None = None, coefficients: Tensor | None = None
    ) -> Tensor:
        """Take inputs [..., I], theta [..., P] and coefficients [..., C], and broadcast their leading axes.

        Returns [...] for one observable and [..., K] for a sequence, in the dtype of what was passed.
        """
        if inputs is None and coefficients is None and (value := self._shortcut(theta)) is not None:
            return value
        try:
            return self._values(*self._broadcast(inputs, theta, coefficients))
        except torch.OutOfMemoryError as error:
            raise out_of_memory("the evaluation") from error

    def _shortcut(self, theta: Tensor | None) -> Tensor | None:
        """The value, where a method has a quicker way to it than `_values`."""
        return None

    def _values(self, symbols: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
        arguments = symbols if self._is_direct else self._argument_map.compute(symbols)
        shape = symbols.shape[:-1] if self._single else (*symbols.shape[:-1], len(self._observables))
        values = self._evaluate(arguments, weights, shape)
        return values if dtype == symbols.dtype else values.to(dtype)

    def _evaluate(self, arguments: Tensor, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        """Values of the given shape, from angles and gains [*batch, A] and coefficients [*batch, C] or [C]."""
        sweeper = self._sweeper()
        assert sweeper is not None  # a method without one has its own `_evaluate`
        return evaluate(*sweeper, arguments, coefficients, shape)

    def _sweeper(self) -> tuple[Evaluator, Any] | None:
        """The evaluator and the plan of a method whose sweeps are pure functions."""
        return None

    def _is_pure(self) -> bool:
        """Whether a call does nothing but sweep: no hook runs, and no tape is recorded."""
        is_ours = type(self).forward is Expectation.forward and "forward" not in vars(self)
        return is_ours and not may_have_hooks(self) and self._sweeper() is not None

    def _without_autograd(self, theta: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]] | None:
        """A function from rows like `theta` to their values and gradients, where one sweep gives both."""
        sweeper = self._sweeper() if self._single and self._is_direct and not self._sizes[1] else None
        if sweeper is None or theta.dtype not in (torch.float32, torch.float64):
            return None
        (evaluator, plan), coefficients = sweeper, self._broadcast(None, theta, None)[1].detach()
        seed = UNIT_SEED if plan.fused else theta.new_ones(1)
        return lambda rows: evaluator.sweep(plan, rows, coefficients, seed, False, (len(rows),))[:2]  # type: ignore[return-value]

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
        scales = buffers_of(self)["_scales"]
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

    def extra_repr(self) -> str:
        return (
            f"qubits={self._circuit.num_qubits}, parameters={self._sizes[0]}, inputs={self._sizes[1]}, "
            f"observables={len(self._observables)}"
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
