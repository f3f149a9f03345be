"""The evaluators as torch sees them: custom operators, autograd, and the choice of a route."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchprop.methods.graph.evaluators import fused, tensor
from torchprop.methods.graph.evaluators.plan import Plan, Sweep, as_rows

_PLAN_SCHEMA = (
    "Tensor nodes, Tensor scales, Tensor primitives, Tensor terms, "
    "SymInt[] levels, SymInt num_angles, SymInt num_outputs, bool fused"
)
_PLAN_TENSORS = 4


def evaluate(plan: Plan, arguments: Tensor, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
    """Values of the given shape, from arguments [*batch, A] and coefficients [*batch, C] or [C]."""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return tensor.differentiable_values(plan, as_rows(arguments), as_rows(coefficients)).reshape(shape)
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if traced or (plan.fused and type(arguments) not in (Tensor, torch.nn.Parameter)):
        return values_operator(as_rows(arguments), as_rows(coefficients), *plan).reshape(shape)
    # Eager calls skip the dispatcher and record no reshapes, which would cost as much as a small graph does.
    if torch.is_grad_enabled() and (arguments.requires_grad or coefficients.requires_grad):
        return _Evaluate.apply(arguments, coefficients, plan, shape)
    with torch.no_grad():
        return _sweep(plan, arguments, coefficients, None, False, shape).values


def _sweep(
    plan: Plan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int] | None = None,
) -> Sweep:
    shape = (*arguments.shape[:-1], plan.num_outputs) if shape is None else shape
    return (fused if plan.fused else tensor).sweep(plan, arguments, coefficients, cotangent, for_coefficients, shape)


def _gradients_by_autograd(
    plan: Plan, arguments: Tensor, coefficients: Tensor, cotangent: Tensor
) -> tuple[Tensor | None, ...]:
    """Gradients that can be differentiated again, or taken for a batch of cotangents."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, so that each gradient is the partial one even if one input was made from the other.
        inputs = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in (arguments, coefficients)]
        values = tensor.differentiable_values(plan, *map(as_rows, inputs)).reshape(cotangent.shape)
    return torch.autograd.grad(values, inputs, cotangent, create_graph=create_graph, allow_unused=True)


class _Evaluate(torch.autograd.Function):
    """With one output the gradient comes with the value, and nothing large is kept. With
    several, the backward pass sweeps up again rather than keep every node of every sample."""

    @staticmethod
    def forward(ctx: Any, arguments: Tensor, coefficients: Tensor, plan: Plan, shape: Sequence[int]) -> Tensor:
        ctx.plan, one_output = plan, plan.num_outputs == 1
        seeds = (fused.UNIT_SEED if plan.fused else arguments.new_ones(1)) if one_output else None
        result = _sweep(plan, arguments, coefficients, seeds, one_output and ctx.needs_input_grad[1], shape)
        ctx.save_for_backward(arguments, coefficients, result.arguments, result.coefficients)
        return result.values

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        arguments, coefficients, by_argument, by_coefficient = ctx.saved_tensors
        if torch.is_grad_enabled() or (by_argument is None and not torch._C._has_storage(cotangent)):
            return (*_gradients_by_autograd(ctx.plan, arguments, coefficients, cotangent), None, None)
        if by_argument is None:
            return (*_sweep(ctx.plan, arguments, coefficients, cotangent, ctx.needs_input_grad[1])[1:], None, None)
        if 0 < cotangent.dim() < by_argument.dim():
            cotangent = cotangent.unsqueeze(-1)
        return cotangent * by_argument, None if by_coefficient is None else cotangent * by_coefficient, None, None


@torch.library.custom_op(
    "torchprop::values", mutates_args=(), schema=f"(Tensor arguments, Tensor coefficients, {_PLAN_SCHEMA}) -> Tensor"
)
def values_operator(arguments: Tensor, coefficients: Tensor, *plan: Any) -> Tensor:
    return _sweep(Plan(*plan), arguments, coefficients, None, False).values


@torch.library.custom_op(
    "torchprop::gradients",
    mutates_args=(),
    schema=f"(Tensor arguments, Tensor coefficients, Tensor cotangent, {_PLAN_SCHEMA}) -> (Tensor, Tensor)",
)
def gradients_operator(arguments: Tensor, coefficients: Tensor, cotangent: Tensor, *plan: Any) -> tuple[Any, Any]:
    return _sweep(Plan(*plan), arguments, coefficients, cotangent, True)[1:]


@values_operator.register_fake
def _values_shape(arguments: Tensor, _coefficients: Tensor, *plan: Any) -> Tensor:
    return arguments.new_empty(arguments.shape[0], Plan(*plan).num_outputs)


@gradients_operator.register_fake
def _gradients_shape(arguments: Tensor, coefficients: Tensor, *_rest: Any) -> tuple[Tensor, Tensor]:
    return arguments.new_empty(arguments.shape), arguments.new_empty(arguments.shape[0], coefficients.shape[1])


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[: 2 + _PLAN_TENSORS])
    ctx.settings = inputs[2 + _PLAN_TENSORS :]


def _values_backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
    arguments, coefficients, *tensors = ctx.saved_tensors
    plan = Plan(*tensors, *ctx.settings)
    if torch.is_grad_enabled():
        by_argument, by_coefficient = _gradients_by_autograd(plan, arguments, coefficients, cotangent)
    else:
        by_argument, by_coefficient = gradients_operator(arguments, coefficients, cotangent, *plan)
    return by_argument, by_coefficient, *[None] * len(plan)


values_operator.register_autograd(_values_backward, setup_context=_save)
