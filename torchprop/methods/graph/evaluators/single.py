"""The commonest call, one energy with its gradient on a CPU, with as little Python as can be.

On a small graph the general route takes twice as long as the kernel does.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprop.methods.autograd import gradients_by_autograd
from torchprop.methods.graph.evaluators import fused
from torchprop.methods.graph.evaluators.choice import EVALUATOR
from torchprop.methods.graph.evaluators.plan import GraphPlan
from torchprop.methods.sweeps import ONE
from torchprop.methods.torch_modes import has_tangent

_PLAIN = Tensor, torch.nn.Parameter
_NOTHING = np.empty((0, 0))


class Single:
    """A plan, ready for the kernel. A copy of its Module starts without one."""

    def __init__(self, plan: GraphPlan) -> None:
        self.plan, self.solos = plan, dict[int, fused.Solo]()  # for each number of threads
        self.address = plan.scales.data_ptr()  # `share_memory` moves the numbers, and leaves the tensor
        self.shapes = (plan.num_angles,), (len(plan.terms),)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def value(self, theta: Any, coefficients: Any) -> Tensor | None:
        """None for any call that is not of the plainest kind."""
        if (
            type(theta) in _PLAIN
            and type(coefficients) is Tensor
            and theta.requires_grad
            and not coefficients.requires_grad
            and (theta.shape, coefficients.shape) == self.shapes
            and theta.dtype is coefficients.dtype is torch.float64
            and theta.is_cpu
            and coefficients.is_cpu
            and torch.is_grad_enabled()
            and not has_tangent(theta, coefficients)
        ):
            return _apply(theta, coefficients, self)
        return None


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, coefficients: Tensor, single: Single) -> Tensor:
        angles, weights = theta.detach().contiguous().numpy()[None], coefficients.contiguous().numpy()[None]
        results = np.empty((1, 1)), np.empty(angles.shape), _NOTHING
        if (solo := single.solos.get(threads := torch.get_num_threads())) is None:
            solo = single.solos[threads] = fused.solo_of(single.plan, angles.size, with_gradient=True)
        solo.run((angles.size, angles, weights, ONE), results)
        ctx.save_for_backward(theta, coefficients)
        ctx.found = single, results[1][0]
        return torch.from_numpy(results[0].reshape(()))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (theta, coefficients), (single, gradient) = ctx.saved_tensors, ctx.found
        if torch.is_grad_enabled():
            return gradients_by_autograd(EVALUATOR, single.plan, theta, coefficients, cotangent)[0], None, None
        return cotangent * torch.from_numpy(gradient), None, None


# Without the Python layer that serves torch.func.
_apply = getattr(super(torch.autograd.Function, _Energy), "apply", _Energy.apply)
