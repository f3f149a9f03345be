"""The fused evaluator: Numba on a CPU, samples in vector lanes, threads over blocks.

It always computes in float64.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchprop._kernels.threads import borrow, give_back, in_parallel
from torchprop.methods.graph.evaluators.fused_kernel import sweep_blocks
from torchprop.methods.graph.evaluators.plan import SCRATCH_LIMIT, Plan, Sweep

_NOTHING, _ONE = np.empty((0, 0)), np.ones((1, 1))
UNIT_SEED = torch.from_numpy(_ONE)  # the cotangent of one output, which is too common to make and convert each time
_CELLS_WORTH_A_THREAD = 50_000


def _doubles(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray((tensor if tensor.dtype == torch.float64 else tensor.double()).numpy(force=True))


def _rows(tensor: Tensor) -> np.ndarray:
    array = _doubles(tensor)
    return array[None] if array.ndim == 1 else array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _layout(batch: int, cells: int) -> tuple[int, int]:
    """The number of lanes and of threads."""
    if batch == 1:
        return 1, 1
    threads = max(min(torch.get_num_threads(), batch * cells // (4 * _CELLS_WORTH_A_THREAD)), 1)
    samples = max(SCRATCH_LIMIT // (8 * cells), 1)
    width = 8 if min(batch, samples) >= 8 * threads else 4 if samples >= 4 else 1
    return width, min(threads, samples // width, -(-batch // width))


def sweep(
    plan: Plan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    rows = _rows(arguments)
    batch, num_arguments = rows.shape
    nodes, scales, terms = plan.nodes.numpy(), _doubles(plan.scales), plan.terms.numpy()
    results = (
        np.empty((batch, plan.num_outputs)),
        _NOTHING if cotangent is None else np.empty((batch, num_arguments)),
        np.empty((batch, len(terms))) if for_coefficients else _NOTHING,
    )
    seeds = _NOTHING if cotangent is None else _ONE if cotangent is UNIT_SEED else _rows(cotangent)
    graph = nodes, scales, plan.primitives.numpy()
    inputs = graph, terms, plan.num_angles, rows, _rows(coefficients), seeds, results
    cells = (1 + plan.num_angles + num_arguments + len(scales) + len(nodes)) * (1 if cotangent is None else 2)

    if batch:
        width, threads = _layout(batch, cells)
        share = -(-batch // (width * threads)) * width

        size = -(-cells * width // 8) * 8
        scratch = borrow(size * threads)

        def work(index: int) -> None:
            first = index * share
            sweep_blocks(*inputs, scratch[index * size :], first, min(first + share, batch), (0,) * width)

        work(0) if share >= batch else in_parallel(work, -(-batch // share))
        give_back(scratch)

    shapes = shape, arguments.shape, (*arguments.shape[:-1], len(terms))
    parts = [None if a is _NOTHING else torch.from_numpy(a.reshape(s)) for a, s in zip(results, shapes, strict=True)]
    if arguments.dtype != torch.float64:
        parts = [None if part is None else part.to(arguments.dtype) for part in parts]
    return Sweep(*parts)  # type: ignore[arg-type]
