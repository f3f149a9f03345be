"""The two evaluators as one."""

from __future__ import annotations

from torchprop.methods.autograd import Evaluator
from torchprop.methods.graph.evaluators import fused, tensor
from torchprop.methods.graph.evaluators.plan import GraphPlan

EVALUATOR = Evaluator(
    lambda plan, *rest: (fused if plan.fused else tensor).sweep(plan, *rest), tensor.differentiable_values
)
EVALUATOR.define_operators("", GraphPlan)
