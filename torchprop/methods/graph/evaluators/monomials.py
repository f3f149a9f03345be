"""A graph with few paths as one stage: every path, and every derivative of one, is a single product."""

from __future__ import annotations

import numpy as np

from torchprop.methods.graph.evaluators.formulas import ONE, Layout, Terms, joined
from torchprop.methods.graph.flat import list_paths
from torchprop.methods.graph.nodes import Graph

FEW_TERMS, MOST_TERMS = 1_000, 200_000  # up to which "tensor" takes this evaluator, and up to which it can be asked for


def monomial_terms(graph: Graph, outputs: np.ndarray, layout: Layout, with_gradient: bool) -> Terms:
    """Their targets count the outputs, and then the parts of the gradient by the arguments and the coefficients."""
    scales, primitives, words = list_paths(graph)
    coefficients, seeds, ones = (
        layout.first_coefficient + words,
        layout.first_seed + outputs[words],
        np.full_like(words, ONE),
    )
    parts = [Terms(outputs[words], np.vstack([primitives.T, coefficients, ones]), scales)]
    if with_gradient:
        paths, places = np.nonzero(primitives)
        taken, count = primitives[paths, places], layout.num_angles
        is_cosine, is_gain = taken <= count, taken > 2 * count
        factors = np.vstack([primitives[paths].T, coefficients[paths], seeds[paths]])
        factors[places, np.arange(len(paths))] = np.where(
            is_gain, ONE, np.where(is_cosine, taken + count, taken - count)
        )
        arguments = taken - 1 - count * ~is_cosine
        parts.append(Terms(layout.num_outputs + arguments, factors, np.where(is_cosine, -1, 1) * scales[paths]))
        parts.append(
            Terms(layout.num_outputs + layout.num_arguments + words, np.vstack([primitives.T, ones, seeds]), scales)
        )
    return joined(parts)
