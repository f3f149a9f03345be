"""The fused evaluator: Numba on a CPU, samples in vector lanes, threads over blocks.

It always computes in float64.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprop._kernels.threads import WORK_OF_A_PIECE, borrow, give_back, in_parallel, in_pieces
from torchprop.methods.graph.evaluators.fused_kernel import sweep_blocks
from torchprop.methods.graph.evaluators.parts import Part, split
from torchprop.methods.graph.evaluators.plan import GraphPlan, derived, graph_of
from torchprop.methods.graph.evaluators.tiles import Tiles, tiled
from torchprop.methods.graph.evaluators.tiles_kernel import scratch_size, sweep_tiles
from torchprop.methods.graph.nodes import OUTPUT
from torchprop.methods.sweeps import SCRATCH_LIMIT, Sweep, as_sweep, doubles, host_rows

_NOTHING = np.empty((0, 0))
_CELLS_WORTH_A_THREAD = 50_000
_NODES_WORTH_TILES = 4_000  # below it, Python takes longer than the kernel
NODES_WORTH_THREADS = 30_000  # for one sample; handing work to a thread takes about a tenth of a millisecond


def _layout(batch: int, cells: int) -> tuple[int, int]:
    """The number of lanes and of threads."""
    if batch == 1:
        return 1, 1
    threads = max(min(torch.get_num_threads(), batch * cells // (4 * _CELLS_WORTH_A_THREAD)), 1)
    samples = max(SCRATCH_LIMIT // (8 * cells), 1)
    width = 8 if min(batch, samples) >= 8 * threads else 4 if samples >= 4 else 1
    return width, min(threads, samples // width, -(-batch // width))


def tiles_of(plan: GraphPlan) -> Tiles | None:
    """For the gradient of one sample. They are made at its first call, in the time of about twenty such calls."""

    def make() -> Tiles | None:
        graph = graph_of(plan)
        count = max(int(graph.primitives.max(initial=0)) + 1, 1 + 2 * plan.num_angles)
        return tiled(graph, plan.terms[:, OUTPUT].numpy(), plan.num_angles, count)

    return derived(plan, "tiles", make) if len(plan.nodes) >= _NODES_WORTH_TILES else None


def parts_of(plan: GraphPlan) -> list[Part]:
    count = min(torch.get_num_threads(), 2 * len(plan.nodes) // NODES_WORTH_THREADS)
    return (
        derived(plan, ("parts", count), lambda: split(graph_of(plan), plan.terms[:, OUTPUT].numpy(), count))
        if count > 1
        else []
    )


def sweep_parts(
    parts: list[Part],
    num_angles: int,
    rows: np.ndarray,
    coefficients: np.ndarray,
    seeds: np.ndarray,
    results: tuple[np.ndarray, ...],
) -> None:
    """One sample, with a thread for each part. All is made ready first, so that no thread waits for Python's lock."""
    nodes, factors = len(parts[0].arrays[0]), max([len(part.arrays[1]) for part in parts])
    cells = 2 * (1 + num_angles + rows.shape[1] + nodes + factors) + 8
    scratch, calls = borrow(cells * len(parts)), list[Any]()
    of_parts = [results, *(tuple(map(np.empty_like, results)) for _ in parts[1:])]
    for (arrays, terms), own in zip(parts, of_parts, strict=True):
        room = scratch[cells * len(calls) :]
        calls.append((arrays, terms, num_angles, rows, coefficients, seeds, own, room, 0, 1, (0,)))
    in_parallel(lambda index: sweep_blocks(*calls[index]), len(parts))
    give_back(scratch)
    for shares in of_parts[1:]:
        for total, share in zip(results, shares, strict=True):
            if total.size:
                total += share


def sweep(
    plan: GraphPlan,
    arguments: Tensor,
    coefficients: Tensor,
    cotangent: Tensor | None,
    for_coefficients: bool,
    shape: Sequence[int],
) -> Sweep:
    rows = host_rows(arguments)
    batch, num_arguments = rows.shape
    nodes, scales, terms = plan.nodes.numpy(), doubles(plan.scales), plan.terms.numpy()
    results = (
        np.empty((batch, plan.num_outputs)),
        _NOTHING if cotangent is None else np.empty((batch, num_arguments)),
        np.empty((batch, len(terms))) if for_coefficients else _NOTHING,
    )
    seeds = _NOTHING if cotangent is None else host_rows(cotangent)
    graph = nodes, scales, plan.primitives.numpy()
    inputs = graph, terms, plan.num_angles, rows, host_rows(coefficients), seeds, results
    cells = (1 + plan.num_angles + num_arguments + len(scales) + len(nodes)) * (1 if cotangent is None else 2)

    if batch == 1 and cotangent is not None and (tiles := tiles_of(plan)):
        sweep_tiles(tiles, *inputs[2:], scratch := borrow(scratch_size(tiles) + num_arguments))
        give_back(scratch)
    elif batch == 1 and len(nodes) >= NODES_WORTH_THREADS and (parts := parts_of(plan)):
        sweep_parts(parts, *inputs[2:])
    elif batch:
        width, threads = _layout(batch, cells)
        share = -(-batch // (width * threads)) * width

        size = -(-cells * width // 8) * 8
        scratch = borrow(size * threads)

        def work(index: int) -> None:
            piece = max(WORK_OF_A_PIECE // size, 1) * width
            for rows in in_pieces(index * share, min((index + 1) * share, batch), piece):
                sweep_blocks(*inputs, scratch[index * size :], *rows, (0,) * width)

        work(0) if share >= batch else in_parallel(work, -(-batch // share))
        give_back(scratch)

    return as_sweep([None if part is _NOTHING else part for part in results], arguments, len(terms), shape)
