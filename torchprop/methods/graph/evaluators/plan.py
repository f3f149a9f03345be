"""What both evaluators read."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Plan(NamedTuple):
    """A graph as tensors; see `methods.graph.nodes.Graph`."""

    nodes: Tensor
    scales: Tensor
    primitives: Tensor
    terms: Tensor  # [coefficients, 3]: the factor and node of a word, and the output it is added to
    levels: list[int]  # on the host, so that no evaluation waits for the device
    num_angles: int
    num_outputs: int
    fused: bool
