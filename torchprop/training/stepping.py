"""The quickest way to a loss and its gradient: without autograd, as a CUDA graph, or plainly."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchprop.methods.base import Expectation

Objective = Callable[..., Tensor]
Step = Callable[[Tensor], tuple[Tensor, Tensor]]  # rows [R, P] to losses [R] and gradients [R, P]

_WARM_UP = 3  # calls before a capture, in which libraries make their plans and workspaces


def step_of(objective: Objective, rows: Tensor, shape: torch.Size, has_callback: bool) -> Step:
    """Only our own Modules are cut short. Another objective may do anything, and a callback may change a Module."""
    step: Step = functools.partial(_by_autograd, objective, shape)
    if not isinstance(objective, Expectation) or has_callback or not objective._is_pure():
        return step
    step = objective._without_autograd(rows) or step
    return captured(step, rows) if can_capture(rows.device) else step


@torch.enable_grad()
def _by_autograd(objective: Objective, shape: torch.Size, rows: Tensor) -> tuple[Tensor, Tensor]:
    theta = rows.detach().view(shape).requires_grad_()
    loss = objective(theta=theta)
    if loss.shape != shape[:-1]:
        raise ValueError(f"the objective must give one loss for each row, {list(shape[:-1])}, not {list(loss.shape)}")
    (gradient,) = torch.autograd.grad(loss.sum(), theta)
    return loss.detach().reshape(-1), gradient.reshape(rows.shape)


def can_capture(device: torch.device) -> bool:
    return device.type == "cuda"


def record(
    work: Callable[[], tuple[Tensor, Tensor]], device: torch.device
) -> tuple[Callable[[], None], tuple[Tensor, Tensor]]:
    """A function that launches the same kernels again, and the tensors that those write their results to."""
    with torch.cuda.device(device):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(_WARM_UP):
                work()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph, stream=stream):
            results = work()
    return graph.replay, results


def captured(step: Step, rows: Tensor) -> Step:
    """The step as one launch, once a replay at other angles has agreed with the step itself."""
    step(rows)  # an error of the user's is raised as it is
    given = rows.detach().clone()
    try:
        replay, results = record(lambda: step(given), rows.device)

        def replayed(rows: Tensor) -> tuple[Tensor, Tensor]:
            given.copy_(rows)
            replay()
            return results[0].clone(), results[1].clone()

        for ours, plain in zip(replayed(rows + 1e-2), step(rows + 1e-2), strict=True):
            if not torch.allclose(ours, plain, 1e-4, 1e-4 * float(plain.nan_to_num().abs().max()), equal_nan=True):
                raise RuntimeError("its replay gives other numbers")
    except (RuntimeError, MemoryError) as error:
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"the step could not be captured as a CUDA graph ({cause}), so it runs launch by launch", stacklevel=4
        )
        return step
    return replayed
