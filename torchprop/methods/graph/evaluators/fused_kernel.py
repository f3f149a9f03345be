"""The kernel of the fused evaluator: one pass up the graph and one pass down, a block at a time.

Scratch is a row of cells, each a vector with one lane for each sample: primitives, factors,
nodes. When gradients are wanted, each value is followed by its adjoint, which then
shares its cache line.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchprop._kernels.compiling import hot_kernel, inline
from torchprop._kernels.lanes import load, splat, store, times, times_plus
from torchprop._kernels.memory import prefetch
from torchprop.methods.graph.evaluators.plan import OUTPUT
from torchprop.methods.graph.nodes import CHILD, FACTOR, FIRST, SECOND

Lanes = tuple[int, ...]
_AHEAD = 12


@inline
def _fetch(nodes: np.ndarray, node: int, values: np.ndarray, stride: int, lanes: Lanes) -> None:
    """Ask for the children of a later node. One sample's cells mostly fit in the cache anyway."""
    if len(lanes) > 1:
        for column in (FIRST + CHILD, SECOND + CHILD):
            prefetch(values, stride * len(lanes) * nodes[node, column])
            if len(lanes) == 8 and stride == 2:
                prefetch(values, 16 * nodes[node, column] + 8)


@inline
def _put(cells: np.ndarray, index: int, value: Any, stride: int, lanes: Lanes) -> None:
    store(cells, stride * index + stride - 1, splat(0.0, lanes))
    store(cells, stride * index, value)


@inline
def _add_to_adjoint(cells: np.ndarray, index: int, left: Any, right: Any, lanes: Lanes) -> None:
    store(cells, 2 * index + 1, times_plus(left, right, load(cells, 2 * index + 1, lanes)))


@inline
def _up(
    graph: tuple[np.ndarray, ...],
    table: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    stride: int,
    lanes: Lanes,
) -> None:
    nodes, scales, primitives = graph
    for f in range(len(scales)):
        low = times(load(table, stride * primitives[f, 0], lanes), load(table, stride * primitives[f, 1], lanes))
        high = times(load(table, stride * primitives[f, 2], lanes), load(table, stride * primitives[f, 3], lanes))
        _put(factors, f, times(times(low, high), splat(scales[f], lanes)), stride, lanes)
    _put(values, 0, splat(1.0, lanes), stride, lanes)
    for n in range(1, len(nodes)):
        _fetch(nodes, min(n + _AHEAD, len(nodes) - 1), values, stride, lanes)
        first = times(
            load(factors, stride * nodes[n, FIRST + FACTOR], lanes),
            load(values, stride * nodes[n, FIRST + CHILD], lanes),
        )
        factor, child = (
            load(factors, stride * nodes[n, SECOND + FACTOR], lanes),
            load(values, stride * nodes[n, SECOND + CHILD], lanes),
        )
        _put(values, n, times_plus(factor, child, first), stride, lanes)


@inline
def _down_edge(factors: np.ndarray, values: np.ndarray, f: int, child: int, adjoint: Any, lanes: Lanes) -> None:
    factor, value = load(factors, 2 * f, lanes), load(values, 2 * child, lanes)
    _add_to_adjoint(values, child, adjoint, factor, lanes)
    _add_to_adjoint(factors, f, adjoint, value, lanes)


@inline
def _down(
    graph: tuple[np.ndarray, ...], table: np.ndarray, factors: np.ndarray, values: np.ndarray, lanes: Lanes
) -> None:
    nodes, scales, primitives = graph
    for n in range(len(nodes) - 1, 0, -1):
        _fetch(nodes, max(n - _AHEAD, 0), values, 2, lanes)
        adjoint = load(values, 2 * n + 1, lanes)
        f, a, g, b = (
            nodes[n, FIRST + FACTOR],
            nodes[n, FIRST + CHILD],
            nodes[n, SECOND + FACTOR],
            nodes[n, SECOND + CHILD],
        )
        _down_edge(factors, values, f, a, adjoint, lanes)
        _down_edge(factors, values, g, b, adjoint, lanes)
    for f in range(len(scales)):
        i, j, k, m = primitives[f, 0], primitives[f, 1], primitives[f, 2], primitives[f, 3]
        first, second = load(table, 2 * i, lanes), load(table, 2 * j, lanes)
        third, fourth = load(table, 2 * k, lanes), load(table, 2 * m, lanes)
        adjoint = times(load(factors, 2 * f + 1, lanes), splat(scales[f], lanes))
        low, high = times(adjoint, times(third, fourth)), times(adjoint, times(first, second))
        _add_to_adjoint(table, i, low, second, lanes)
        _add_to_adjoint(table, j, low, first, lanes)
        if k:
            _add_to_adjoint(table, k, high, fourth, lanes)
            _add_to_adjoint(table, m, high, third, lanes)


@hot_kernel
def sweep_blocks(
    graph: tuple[np.ndarray, ...],
    terms: np.ndarray,
    num_angles: int,
    arguments: np.ndarray,
    coefficients: np.ndarray,
    cotangent: np.ndarray,
    results: tuple[np.ndarray, ...],
    scratch: np.ndarray,
    start: int,
    stop: int,
    lanes: Lanes,
) -> None:
    """Fill rows `start:stop` of the results; an empty array marks what is not given or not wanted."""
    outputs, by_argument, by_coefficient = results
    width, stride = len(lanes), 2 if len(cotangent) else 1
    cell = width * stride
    table = scratch[: cell * (1 + num_angles + arguments.shape[1])]
    factors = scratch[len(table) :]
    values = factors[cell * len(graph[1]) :]
    for first in range(start, stop, width):
        count = min(width, stop - first)
        for index in range(len(table)):
            table[index] = 0.0
        for lane in range(count):
            table[lane] = 1.0
            for index in range(arguments.shape[1]):
                argument = arguments[first + lane, index]
                if index < num_angles:
                    table[cell * (1 + index) + lane] = math.cos(argument)
                    argument = math.sin(argument)
                table[cell * (1 + num_angles + index) + lane] = argument
        _up(graph, table, factors, values, stride, lanes)

        for lane in range(count):
            row = first + lane
            for output in range(outputs.shape[1]):
                outputs[row, output] = 0.0
            for term in range(len(terms)):
                factor, node, output = (
                    cell * terms[term, FACTOR] + lane,
                    cell * terms[term, CHILD] + lane,
                    terms[term, OUTPUT],
                )
                coefficient = coefficients[min(row, len(coefficients) - 1), term]
                outputs[row, output] += coefficient * factors[factor] * values[node]
                if stride == 2:
                    seed = cotangent[min(row, len(cotangent) - 1), output]
                    factors[factor + width] += seed * coefficient * values[node]
                    values[node + width] += seed * coefficient * factors[factor]
                    if len(by_coefficient):
                        by_coefficient[row, term] = seed * factors[factor] * values[node]
        if stride == 1:
            continue

        _down(graph, table, factors, values, lanes)
        for lane in range(count):
            for index in range(arguments.shape[1]):
                cosine, sine = cell * (1 + index) + lane, cell * (1 + num_angles + index) + lane
                gradient = table[sine + width]
                if index < num_angles:
                    gradient = gradient * table[cosine] - table[cosine + width] * table[sine]
                by_argument[first + lane, index] = gradient
