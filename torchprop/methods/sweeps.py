"""A sweep: the values of a batch, and with them the gradients, computed without autograd."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchprop._devices import free_memory

# Each evaluator splits a batch into blocks so that its scratch memory stays under this many
# bytes, unless a single sample needs more.
SCRATCH_LIMIT = 1 << 29

ONE = np.ones((1, 1))
UNIT_SEED = torch.from_numpy(ONE)  # the cotangent of one output, which is too common to make and convert each time

T = TypeVar("T")
_derived = WeakIdKeyDictionary()


class Sweep(NamedTuple):
    """The values, and for each sample the gradients of values · cotangent, where they were asked for."""

    values: Tensor
    arguments: Tensor | None
    coefficients: Tensor | None


def scratch_limit(device: torch.device) -> int:
    """On a GPU, a third of what is free. It is rounded down to a power of two, so that blocks seldom change."""
    free = free_memory(device)
    return SCRATCH_LIMIT if free is None else 1 << max(free // 3, 1).bit_length() - 1


def as_rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1])


def doubles(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(
        tensor.numpy(force=True) if tensor.dtype == torch.float64 else tensor.cpu().double().numpy(force=True)
    )


def host_rows(tensor: Tensor) -> np.ndarray:
    array = ONE if tensor is UNIT_SEED else doubles(tensor)
    return array[None] if array.ndim == 1 else array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def as_sweep(results: Sequence[np.ndarray | None], arguments: Tensor, num_words: int, shape: Sequence[int]) -> Sweep:
    """A kernel's rows in the shapes, the type and the place that the caller expects."""
    shapes = shape, arguments.shape, (*arguments.shape[:-1], num_words)
    parts = [None if a is None else torch.from_numpy(a.reshape(s)) for a, s in zip(results, shapes, strict=True)]
    if arguments.dtype != torch.float64 or not arguments.is_cpu:
        parts = [None if part is None else part.to(arguments.dtype).to(arguments.device) for part in parts]
    return Sweep(*parts)  # type: ignore[arg-type]


def derived(owner: Tensor, key: Hashable, make: Callable[[], T]) -> T:
    """What an evaluator makes of a plan is kept for as long as `owner`, one of the plan's tensors, lives."""
    known = _derived.setdefault(owner, {})
    if key not in known:
        known[key] = make()
    return known[key]
