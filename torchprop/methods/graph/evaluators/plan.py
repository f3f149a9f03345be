"""What both evaluators read, and what both compute."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

# Each evaluator splits a batch into blocks so that its scratch memory stays under this many
# bytes, unless a single sample needs more.
SCRATCH_LIMIT = 1 << 29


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


class Sweep(NamedTuple):
    """The values, and for each sample the gradients of values · cotangent, where they were asked for."""

    values: Tensor
    arguments: Tensor | None
    coefficients: Tensor | None


def as_rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])
