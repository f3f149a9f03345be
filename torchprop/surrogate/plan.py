"""What both evaluators read, and what both compute."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

# Each evaluator splits a batch into blocks so that its scratch memory stays under this many
# bytes, unless a single sample needs more.
SCRATCH_LIMIT = 1 << 29


class Plan(NamedTuple):
    """A graph as tensors; see `propagation.graph.Graph`."""

    nodes: Tensor
    scales: Tensor
    primitives: Tensor
    terms: Tensor  # [coefficients, 3]: the factor and node of a word, and the output it is added to
    levels: list[int]  # on the host, so that no evaluation waits for the device
    num_angles: int
    num_outputs: int
    fused: bool


class Sweep(NamedTuple):
    """Values [B, K], and the gradients of (values · cotangent).sum(1) where they were asked for."""

    values: Tensor
    arguments: Tensor | None
    coefficients: Tensor | None
