"""The tensor evaluator: plain torch, level by level, on any device and without waiting for it.

Tables have the batch as their last axis, so that a gather moves whole rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchprop._devices import device_memory
from torchprop.methods.graph.evaluators.plan import Plan
from torchprop.methods.sweeps import SCRATCH_LIMIT, Sweep, as_rows


def primitive_table(arguments: Tensor, num_angles: int) -> Tensor:
    """[1, cos(angles), sin(angles), gains] along the first axis."""
    angles, ones = arguments[:num_angles], arguments.new_ones((1, *arguments.shape[1:]))
    return torch.cat([ones, angles.cos(), angles.sin(), arguments[num_angles:]])


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:])


def _add_rows(table: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    return table.index_add_(0, index.reshape(-1), rows.reshape(index.numel(), *table.shape[1:]))


def _factors(plan: Plan, table: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The factors, and for the way back their scales, their primitives and the pairs of those."""
    scales = plan.scales.to(table.dtype).view(-1, *[1] * (table.dim() - 1))
    parts = _rows(table, plan.primitives.view(-1, 2, 2))
    pairs = parts[:, :, 0] * parts[:, :, 1]
    return scales * pairs[:, 0] * pairs[:, 1], scales, parts, pairs


def differentiable_values(plan: Plan, arguments: Tensor, coefficients: Tensor) -> Tensor:
    """Values [B, K] from functional operations alone, for higher derivatives and `torch.func`."""
    # Under vmap, older releases of torch take no indices of 32 bits.
    plan = plan._replace(nodes=plan.nodes.long(), primitives=plan.primitives.long(), terms=plan.terms.long())
    table = primitive_table(arguments.T, plan.num_angles)
    factors, values = _factors(plan, table)[0], table[:1]
    for start, stop in pairwise(plan.levels):
        nodes = plan.nodes[start:stop]
        values = torch.cat([values, (_rows(factors, nodes[:, ::2]) * _rows(values, nodes[:, 1::2])).sum(1)])
    terms = coefficients.T * _rows(factors, plan.terms[:, 0]) * _rows(values, plan.terms[:, 1])
    return terms.new_zeros(plan.num_outputs, terms.shape[1]).index_add(0, plan.terms[:, 2], terms).T


def _sweep_block(plan: Plan, arguments: Tensor, coefficients: Tensor, cotangent: Tensor | None) -> tuple[Tensor, ...]:
    """Three kernel launches for each level on the way up, and two on the way down."""
    batch = arguments.shape[1:]
    table = primitive_table(arguments, plan.num_angles)
    factors, scales, parts, pairs = _factors(plan, table)
    factor_index, child_index = plan.nodes[:, ::2].contiguous(), plan.nodes[:, 1::2].contiguous()
    weights = _rows(factors, factor_index)
    values, children = table.new_ones(len(plan.nodes), *batch), torch.zeros_like(weights)
    for start, stop in pairwise(plan.levels):
        below, level = children[start:stop], values[start:stop]
        torch.index_select(values[:start], 0, child_index[start:stop].view(-1), out=below.flatten(0, 1))
        torch.mul(below[:, 0], weights[start:stop, 0], out=level)
        level.addcmul_(below[:, 1], weights[start:stop, 1])
    root_factor, root_node, output = plan.terms.T.contiguous()
    root_factors, root_values = _rows(factors, root_factor), _rows(values, root_node)
    words = root_factors * root_values
    outputs = _add_rows(table.new_zeros(plan.num_outputs, *batch), output, coefficients * words)
    if cotangent is None:
        return (outputs,)

    seeds = _rows(cotangent, output)
    adjoints = _add_rows(values.zero_(), root_node, seeds * coefficients * root_factors)
    for stop, start in pairwise(reversed(plan.levels[1:])):  # the first level has only the number 1 below it
        _add_rows(adjoints[:start], child_index[start:stop], weights[start:stop].mul_(adjoints[start:stop, None]))
    by_factor = _add_rows(factors.zero_(), root_factor, seeds * coefficients * root_values)
    _add_rows(by_factor, factor_index, children.mul_(adjoints[:, None]))
    others = ((by_factor * scales)[:, None] * pairs.flip(1))[:, :, None] * parts.flip(2)
    sizes = [1, plan.num_angles, plan.num_angles, len(arguments) - plan.num_angles]
    _, by_cosine, by_sine, by_gain = _add_rows(torch.zeros_like(table), plan.primitives, others).split(sizes)
    _, cosines, sines, _ = table.split(sizes)
    return outputs, torch.cat([by_sine * cosines - by_cosine * sines, by_gain]), seeds * words


@device_memory("the evaluation")
def sweep(
    plan: Plan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    shapes = shape, arguments.shape, (*arguments.shape[:-1], len(plan.terms))
    # Once, and not for each block: flattening a broadcast tensor copies it.
    arguments, coefficients = as_rows(arguments), as_rows(coefficients)
    cotangent, batch = None if cotangent is None else as_rows(cotangent), len(arguments)
    per_sample = (5 * len(plan.nodes) + 24 * len(plan.scales) + 8 * len(plan.terms)) * arguments.element_size()
    block = max(SCRATCH_LIMIT // per_sample, 1)

    def columns(tensor: Tensor, start: int) -> Tensor:
        part = tensor.expand(batch, -1)[start : start + block]
        return part[0] if len(part) == 1 else part.T  # one sample is faster without a batch axis

    blocks = []
    for start in range(0, max(batch, 1), block):
        seeds = None if cotangent is None else columns(cotangent, start)
        results = _sweep_block(plan, columns(arguments, start), columns(coefficients, start), seeds)
        blocks.append([part[None] if part.dim() == 1 else part.T for part in results[: 2 + for_coefficients]])
    # Copies, because autograd forbids changing in place a view that was made here.
    joined = [torch.cat(parts).reshape(size).clone() for size, *parts in zip(shapes, *blocks, strict=False)]
    return Sweep(*joined, *[None] * (3 - len(joined)))
