"""What both evaluators read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchprop._devices import host_doubles
from torchprop.methods.graph.nodes import Graph


class GraphPlan(NamedTuple):
    """A graph as tensors; see `methods.graph.nodes.Graph`."""

    nodes: Tensor
    scales: Tensor
    primitives: Tensor
    terms: Tensor  # [coefficients, 3]: a word's root, and the OUTPUT that it is added to
    levels: list[int]  # on the host, so that no evaluation waits for the device
    num_angles: int
    num_outputs: int
    fused: bool
    monomials: bool = False  # whether the tensor evaluator must take the flat form


def graph_of(plan: GraphPlan) -> Graph:
    nodes, primitives, terms = (tensor.cpu().numpy() for tensor in (plan.nodes, plan.primitives, plan.terms))
    scales = host_doubles(plan.scales).numpy().copy()
    return Graph(nodes, scales, primitives, np.ascontiguousarray(terms[:, :2]), np.array(plan.levels))
