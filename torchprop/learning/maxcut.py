"""QAOA for MaxCut."""

from __future__ import annotations

from math import cos, sin
from typing import Any

import networkx
from torch import Tensor, nn

from torchprop.ansatz import qaoa
from torchprop.hamiltonians import maxcut
from torchprop.lattices import LatticeLike, _as_lattice
from torchprop.methods.choice import module_for


class ExpectedCut(nn.Module):
    """The mean number of edges that QAOA cuts, as a function of theta = (gamma_0, beta_0, gamma_1, ...).

    Args:
        lattice: A `Lattice`, a list of edges, or the length of an open chain.
        depth: The layers of QAOA.
        options: For `propagate`, or with a `method` for `expectation`.

    >>> import torchprop as tp
    >>> import torch
    >>> tp.learning.ExpectedCut(5)(theta=torch.zeros(2)).item()
    2.0
    """

    def __init__(self, lattice: LatticeLike, depth: int = 1, **options: Any) -> None:
        super().__init__()
        graph = _as_lattice(lattice)
        cost = maxcut(graph)
        self.surrogate = module_for(qaoa(cost, depth, num_qubits=graph.num_qubits), cost, **options)

    @property
    def theta(self) -> Tensor:
        return self.surrogate.theta

    def forward(self, *, theta: Tensor | None = None) -> Tensor:
        return -self.surrogate(theta=theta)


def one_layer_cut(lattice: LatticeLike, gamma: float, beta: float) -> float:
    """`ExpectedCut` at depth 1 in closed form, from the degrees and triangles at each edge.

    Args:
        lattice: A `Lattice`, a list of edges, or the length of an open chain.
        gamma, beta: The angles of the cost and of the mixer.

    >>> import torchprop as tp
    >>> float(tp.learning.one_layer_cut(5, gamma=0, beta=0))
    2.0
    """
    graph, total = networkx.Graph(_as_lattice(lattice).edges), 0.0
    for a, b in graph.edges:
        others, triangles = (graph.degree[a] - 1, graph.degree[b] - 1), len(set(graph[a]) & set(graph[b]))
        total += 0.5 - sin(4 * beta) * sin(gamma) * sum(cos(gamma) ** count for count in others) / 4
        total -= (
            sin(2 * beta) ** 2 * cos(gamma) ** (sum(others) - 2 * triangles) * (1 - cos(2 * gamma) ** triangles) / 4
        )
    return total
