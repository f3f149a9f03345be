"""A method's sweeps as torch sees them: autograd, custom operators, and the choice of a route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprop.methods.sweeps import UNIT_SEED, Sweep, as_rows
from torchprop.methods.torch_modes import has_storage, has_tangent, in_func_transform

_SCHEMA_TYPES = {"Tensor": "Tensor", "list[int]": "SymInt[]", "int": "SymInt", "bool": "bool"}


class Evaluator:
    """The two ways in which a method computes from its *plan*, which has `num_outputs` and `fused`.

    `sweep(plan, arguments, coefficients, cotangent, for_coefficients, shape)` is the fast one.
    `differentiable(plan, arguments, coefficients)` maps rows to rows by functional torch operations.
    """

    def __init__(self, sweep: Callable[..., Sweep], differentiable: Callable[..., Tensor]) -> None:
        self.sweep, self.differentiable = sweep, differentiable
        self.values_operator: Any = None
        self.gradients_operator: Any = None

    def define_operators(self, prefix: str, plan_type: Any) -> None:
        """Two opaque operators for `torch.compile`. `plan_type` is a NamedTuple whose tensors come first."""
        kinds = {name: _SCHEMA_TYPES[kind.__forward_arg__] for name, kind in plan_type.__annotations__.items()}
        defaults = {
            name: f"={value}" for name, value in plan_type._field_defaults.items()
        }  # programs traced without them
        schema = ", ".join(f"{kind} {name}{defaults.get(name, '')}" for name, kind in kinds.items())
        num_saved = 2 + list(kinds.values()).count("Tensor")

        def sweep(arguments: Tensor, coefficients: Tensor, cotangent: Tensor | None, fields: Any) -> Sweep:
            plan = plan_type(*fields)
            shape = len(arguments), plan.num_outputs
            return self.sweep(plan, arguments, coefficients, cotangent, cotangent is not None, shape)

        def values(arguments: Tensor, coefficients: Tensor, *plan: Any) -> Tensor:
            return sweep(arguments, coefficients, None, plan).values

        def gradients(arguments: Tensor, coefficients: Tensor, cotangent: Tensor, *plan: Any) -> tuple[Any, Any]:
            return sweep(arguments, coefficients, cotangent, plan)[1:]

        def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            ctx.save_for_backward(*inputs[:num_saved])
            ctx.settings = inputs[num_saved:]

        def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
            arguments, coefficients, *tensors = ctx.saved_tensors
            plan = plan_type(*tensors, *ctx.settings)
            if torch.is_grad_enabled():
                return *gradients_by_autograd(self, plan, arguments, coefficients, cotangent), *[None] * len(plan)
            return *self.gradients_operator(arguments, coefficients, cotangent, *plan), *[None] * len(plan)

        both = "Tensor arguments, Tensor coefficients"
        self.values_operator = torch.library.custom_op(
            f"torchprop::{prefix}values", values, mutates_args=(), schema=f"({both}, {schema}) -> Tensor"
        )
        self.gradients_operator = torch.library.custom_op(
            f"torchprop::{prefix}gradients",
            gradients,
            mutates_args=(),
            schema=f"({both}, Tensor cotangent, {schema}) -> (Tensor, Tensor)",
        )
        self.values_operator.register_fake(lambda a, _, *plan: a.new_empty(a.shape[0], plan_type(*plan).num_outputs))
        self.gradients_operator.register_fake(
            lambda a, c, *_: (a.new_empty(a.shape), a.new_empty(a.shape[0], c.shape[1]))
        )
        self.values_operator.register_autograd(backward, setup_context=save)


def evaluate(evaluator: Evaluator, plan: Any, arguments: Tensor, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
    """Values of the given shape, from arguments [*batch, A] and coefficients [*batch, C] or [C]."""
    if in_func_transform() or has_tangent(arguments, coefficients):
        return evaluator.differentiable(plan, as_rows(arguments), as_rows(coefficients)).reshape(shape)
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if traced or (plan.fused and type(arguments) not in (Tensor, torch.nn.Parameter)):
        return evaluator.values_operator(as_rows(arguments), as_rows(coefficients), *plan).reshape(shape)
    # Eager calls skip the dispatcher and record no reshapes, which would cost as much as a small graph does.
    if torch.is_grad_enabled() and (arguments.requires_grad or coefficients.requires_grad):
        return _Evaluate.apply(arguments, coefficients, evaluator, plan, shape)
    with torch.no_grad():
        return evaluator.sweep(plan, arguments, coefficients, None, False, shape).values


def gradients_by_autograd(
    evaluator: Evaluator, plan: Any, arguments: Tensor, coefficients: Tensor, cotangent: Tensor
) -> tuple[Tensor | None, ...]:
    """Gradients that can be differentiated again, or taken for a batch of cotangents."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, so that each gradient is the partial one even if one input was made from the other.
        inputs = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in (arguments, coefficients)]
        values = evaluator.differentiable(plan, *map(as_rows, inputs)).reshape(cotangent.shape)
    return torch.autograd.grad(values, inputs, cotangent, create_graph=create_graph, allow_unused=True)


class _Evaluate(torch.autograd.Function):
    """With one output the gradient comes with the value, and nothing large is kept. With
    several, the backward pass sweeps again rather than keep the inner values of every sample."""

    @staticmethod
    def forward(
        ctx: Any, arguments: Tensor, coefficients: Tensor, evaluator: Evaluator, plan: Any, shape: Sequence[int]
    ) -> Tensor:
        ctx.work, one_output = (evaluator, plan), plan.num_outputs == 1
        seeds = (UNIT_SEED if plan.fused else arguments.new_ones(1)) if one_output else None
        result = evaluator.sweep(plan, arguments, coefficients, seeds, one_output and ctx.needs_input_grad[1], shape)
        ctx.save_for_backward(arguments, coefficients, result.arguments, result.coefficients)
        return result.values

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        arguments, coefficients, by_argument, by_coefficient = ctx.saved_tensors
        evaluator, plan = ctx.work
        if torch.is_grad_enabled() or (by_argument is None and not has_storage(cotangent)):
            return *gradients_by_autograd(evaluator, plan, arguments, coefficients, cotangent), None, None, None
        if by_argument is None:
            result = evaluator.sweep(plan, arguments, coefficients, cotangent, ctx.needs_input_grad[1], cotangent.shape)
            return *result[1:], None, None, None
        if 0 < cotangent.dim() < by_argument.dim():
            cotangent = cotangent.unsqueeze(-1)
        return cotangent * by_argument, None if by_coefficient is None else cotangent * by_coefficient, None, None, None
