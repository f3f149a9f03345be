"""The fused evaluator: Numba on a CPU, samples in vector lanes, threads over blocks.

It always computes in float64.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprop._kernels.threads import WORK_OF_A_PIECE, borrow, give_back, in_parallel, in_pieces
from torchprop.methods.graph.evaluators.fused_kernel import sweep_blocks
from torchprop.methods.graph.evaluators.parts import split
from torchprop.methods.graph.evaluators.plan import GraphPlan, graph_of
from torchprop.methods.graph.evaluators.repeats import next_primitives
from torchprop.methods.graph.evaluators.tiles import tiled
from torchprop.methods.graph.evaluators.tiles_kernel import scratch_size, sweep_tiles
from torchprop.methods.graph.nodes import OUTPUT, Graph
from torchprop.methods.sweeps import SCRATCH_LIMIT, Sweep, as_sweep, derived, doubles, host_rows

_NOTHING = np.empty((0, 0))
_CELLS_WORTH_A_THREAD = 50_000
_NODES_WORTH_TILES = 4_000  # below it, Python takes longer than the kernel
# For one sample; handing work to a thread takes about a tenth of a millisecond, and shortens the chains of tiles.
_NODES_OF_A_THREAD, _TILED_NODES_OF_A_THREAD = 15_000, 100_000


def _layout(batch: int, cells: int) -> tuple[int, int]:
    """The number of lanes and of threads."""
    if batch == 1:
        return 1, 1
    threads = max(min(torch.get_num_threads(), batch * cells // (4 * _CELLS_WORTH_A_THREAD)), 1)
    samples = max(SCRATCH_LIMIT // (8 * cells), 1)
    width = 8 if min(batch, samples) >= 8 * threads else 4 if samples >= 4 else 1
    return width, min(threads, samples // width, -(-batch // width))


class Solo(NamedTuple):
    """How one sample is swept: a kernel, its first arguments for each thread, and each thread's scratch."""

    kernel: Callable[..., None]
    parts: list[tuple[Any, ...]]
    last: tuple[Any, ...]  # the arguments after the scratch
    cells: int

    def run(self, inputs: tuple[Any, ...], results: tuple[np.ndarray, ...]) -> None:
        """All is made ready first, so that no thread waits for Python's lock."""
        kernel, parts, last, cells = self
        scratch = borrow(cells * len(parts))
        if len(parts) == 1:
            kernel(*parts[0], *inputs, results, scratch, *last)
        else:
            shares = [results, *(tuple(map(np.empty_like, results)) for _ in parts[1:])]
            calls = [(*part, *inputs, shares[k], scratch[cells * k :], *last) for k, part in enumerate(parts)]
            in_parallel(lambda index: kernel(*calls[index]), len(parts))
            for own in shares[1:]:
                for total, share in zip(results, own, strict=True):
                    total += share
        give_back(scratch)


def _solo(plan: GraphPlan, num_arguments: int, threads: int, with_gradient: bool) -> Solo:
    graph, outputs, count = graph_of(plan), plan.terms[:, OUTPUT].numpy(), 1 + plan.num_angles + num_arguments

    def parts(worth_a_thread: int) -> list[Graph]:
        most = min(threads, len(graph.nodes) // worth_a_thread)
        return most > 1 and split(graph, most) or [graph]

    if with_gradient:
        nexts = next_primitives(graph, plan.num_angles, count)
        if nexts.max() > 0 and (tiles := tiled(parts(_TILED_NODES_OF_A_THREAD), outputs, nexts)):
            return Solo(sweep_tiles, [(each,) for each in tiles], (), -(-max(map(scratch_size, tiles)) // 8) * 8)
    graphs = parts(_NODES_OF_A_THREAD)
    cells = 2 * (count + max(len(each.scales) + len(each.nodes) for each in graphs)) + 8
    return Solo(sweep_blocks, [(g[:3], np.column_stack([g.roots, outputs])) for g in graphs], (0, 1, (0,)), cells)


def solo_of(plan: GraphPlan, num_arguments: int, with_gradient: bool) -> Solo:
    """It is made at its first call. For tiles that takes as long as about twenty later ones."""
    settings = num_arguments, torch.get_num_threads(), with_gradient and len(plan.nodes) >= _NODES_WORTH_TILES
    # It holds views of these two, and `share_memory` moves their numbers.
    addresses = plan.nodes.data_ptr(), plan.primitives.data_ptr()
    return derived(plan.scales, ("solo", *addresses, *settings), lambda: _solo(plan, *settings))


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

    if batch == 1 and len(nodes) >= (2 * _NODES_OF_A_THREAD if cotangent is None else _NODES_WORTH_TILES):
        solo_of(plan, num_arguments, cotangent is not None).run(inputs[2:-1], results)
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
