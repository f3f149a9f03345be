"""The fused evaluator: Numba on a CPU, samples in vector lanes, threads over blocks.

It always computes in float64. The threads are Python's, with the GIL released, since Numba's
own pools are not all safe under `fork` or under calls from several threads.
"""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch
from torch import Tensor

from torchprop.methods.graph.evaluators.fused_kernel import sweep_blocks
from torchprop.methods.graph.evaluators.plan import SCRATCH_LIMIT, Plan, Sweep

_NOTHING, _ONE = np.empty((0, 0)), np.ones((1, 1))
UNIT_SEED = torch.from_numpy(_ONE)  # the cotangent of one output, which is too common to make and convert each time
_CELLS_WORTH_A_THREAD = 50_000
_local = threading.local()


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprop")


def _scratch(size: int) -> np.ndarray:
    """This thread's own buffer, kept between calls because fresh pages cost more than the sweep."""
    if len(getattr(_local, "scratch", ())) < size:
        _local.scratch = ()  # frees the old one first
        memory = np.empty(size + 8)
        _local.scratch = memory[-memory.ctypes.data % 64 // 8 :]  # on a cache line
    return _local.scratch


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

        def work(start: int) -> None:
            sweep_blocks(*inputs, _scratch(cells * width), start, min(start + share, batch), (0,) * width)

        helpers = [_pool(os.getpid()).submit(work, start) for start in range(share, batch, share)]
        work(0)
        for helper in wait(helpers).done if helpers else ():
            helper.result()

    shapes = shape, arguments.shape, (*arguments.shape[:-1], len(terms))
    parts = [None if a is _NOTHING else torch.from_numpy(a.reshape(s)) for a, s in zip(results, shapes, strict=True)]
    if arguments.dtype != torch.float64:
        parts = [None if part is None else part.to(arguments.dtype) for part in parts]
    return Sweep(*parts)  # type: ignore[arg-type]
