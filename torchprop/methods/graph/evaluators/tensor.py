"""The tensor evaluator: plain torch, on any device, and after its first call without waiting for it.

Tables have the batch as their last axis, so that a gather moves whole rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchprop import _text
from torchprop._devices import device_memory
from torchprop.methods.graph.evaluators.formulas import Layout
from torchprop.methods.graph.evaluators.monomials import FEW_TERMS, MOST_TERMS
from torchprop.methods.graph.evaluators.plan import GraphPlan, graph_of
from torchprop.methods.graph.evaluators.stages import Stages, level_stages, monomial_stages, uses_sparse
from torchprop.methods.graph.nodes import CHILD, FACTOR, OUTPUT, count_paths
from torchprop.methods.sweeps import Sweep, as_rows, derived, scratch_limit
from torchprop.methods.torch_modes import is_fake


def primitive_table(arguments: Tensor, num_angles: int) -> Tensor:
    """[1, cos(angles), sin(angles), gains] along the first axis."""
    angles, ones = arguments[:num_angles], arguments.new_ones((1, *arguments.shape[1:]))
    return torch.cat([ones, angles.cos(), angles.sin(), arguments[num_angles:]])


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:])


def differentiable_values(plan: GraphPlan, arguments: Tensor, coefficients: Tensor) -> Tensor:
    """Values [B, K] from functional operations alone, for higher derivatives and `torch.func`."""
    # Under vmap, older releases of torch take no indices of 32 bits.
    plan = plan._replace(nodes=plan.nodes.long(), primitives=plan.primitives.long(), terms=plan.terms.long())
    table = primitive_table(arguments.T, plan.num_angles)
    parts = _rows(table, plan.primitives)
    factors = plan.scales.to(table.dtype)[:, None] * (parts[:, 0] * parts[:, 1]) * (parts[:, 2] * parts[:, 3])
    values = table[:1]
    for start, stop in pairwise(plan.levels):
        nodes = plan.nodes[start:stop]
        values = torch.cat([values, (_rows(factors, nodes[:, ::2]) * _rows(values, nodes[:, 1::2])).sum(1)])
    terms = coefficients.T * _rows(factors, plan.terms[:, FACTOR]) * _rows(values, plan.terms[:, CHILD])
    return terms.new_zeros(plan.num_outputs, terms.shape[1]).index_add(0, plan.terms[:, OUTPUT], terms).T


def _stages(plan: GraphPlan, layout: Layout, with_gradient: bool, like: Tensor) -> Stages:
    graph, outputs = graph_of(plan), plan.terms[:, OUTPUT].cpu().numpy()
    # Counting the paths of a deep graph would take long, and there are at least as many as it has nodes.
    terms = count_paths(graph) if plan.monomials or len(graph.nodes) <= FEW_TERMS else len(graph.nodes)
    if plan.monomials and terms > MOST_TERMS:
        raise ValueError(
            f"the monomial evaluator takes up to {MOST_TERMS:,} terms, and there are {_text.count(terms)}; use 'tensor'"
        )
    with torch.inference_mode(False):
        return (monomial_stages if plan.monomials or terms <= FEW_TERMS else level_stages)(
            graph, outputs, layout, with_gradient, like
        )


def _sweep_block(
    stages: Stages, layout: Layout, arguments: Tensor, coefficients: Tensor, cotangent: Tensor | None
) -> Tensor:
    table, count = arguments.new_empty(stages.size, *arguments.shape[1:]), layout.num_angles
    table[:1].fill_(1)
    torch.cos(arguments[:count], out=table[1 : 1 + count])
    torch.sin(arguments[:count], out=table[1 + count : 1 + 2 * count])
    zeros = arguments.new_zeros(1 + layout.num_outputs * (cotangent is None), *arguments.shape[1:])
    rest = [arguments[count:], coefficients, *([] if cotangent is None else [cotangent]), zeros]
    torch.cat(rest, out=table[1 + 2 * count : layout.size + 1])
    for stage in stages.stages:
        stage.run(table)
    return table.index_select(0, stages.results)


@device_memory("the evaluation")
def sweep(
    plan: GraphPlan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    shapes = shape, arguments.shape, (*arguments.shape[:-1], len(plan.terms))
    wanted = shapes[: 1 if cotangent is None else 2 + for_coefficients]
    if arguments.is_meta or is_fake(arguments) or not math.prod(arguments.shape[:-1]):  # there are no numbers
        return Sweep(*map(arguments.new_zeros, wanted), *[None] * (3 - len(wanted)))
    # Once, and not for each block: flattening a broadcast tensor copies it.
    arguments, coefficients = as_rows(arguments), as_rows(coefficients)
    cotangent, batch = None if cotangent is None else as_rows(cotangent), len(arguments)
    layout, device = Layout(plan.num_angles, arguments.shape[1], len(plan.terms), plan.num_outputs), arguments.device
    key = "stages", cotangent is not None, plan.monomials, arguments.dtype, uses_sparse(device)
    stages = derived(plan.scales, key, lambda: _stages(plan, layout, cotangent is not None, arguments))
    block = max(scratch_limit(device) // (stages.scratch * arguments.element_size()), 1)

    def columns(tensor: Tensor, start: int) -> Tensor:
        part = tensor.expand(batch, -1)[start : start + block]
        return part[0] if len(part) == 1 else part.T  # one sample is faster without a batch axis

    blocks = []
    for start in range(0, batch, block):
        seeds = None if cotangent is None else columns(cotangent, start)
        results = _sweep_block(stages, layout, columns(arguments, start), columns(coefficients, start), seeds)
        blocks.append(results.view(len(results), -1).T)
    sizes = [layout.num_outputs, layout.num_arguments, layout.num_coefficients][: 1 if cotangent is None else 3]
    parts = (blocks[0] if len(blocks) == 1 else torch.cat(blocks)).split(sizes, 1)
    # Copies, because autograd forbids changing in place a view that was made here.
    copies = [
        part.reshape(size).clone(memory_format=torch.contiguous_format)
        for part, size in zip(parts, wanted, strict=False)
    ]
    return Sweep(*copies, *[None] * (3 - len(copies)))
