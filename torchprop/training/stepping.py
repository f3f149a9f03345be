"""The quickest way to a loss and its gradient: without autograd, as a CUDA graph, or plainly."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchprop import _devices
from torchprop.methods.base import Expectation

Objective = Callable[..., Tensor]
Step = Callable[[Tensor], tuple[Tensor, Tensor]]  # rows [R, P] to losses [R] and gradients [R, P]

_WARM_UP = 3  # calls before a capture, in which libraries make their plans and workspaces


def step_of(objective: Objective, rows: Tensor, shape: torch.Size, has_callback: bool, may_capture: bool) -> Step:
    """Only our own Modules are cut short. Another objective may do anything, and a callback may change a Module."""
    step: Step = functools.partial(_by_autograd, objective, shape)
    if not isinstance(objective, Expectation) or has_callback or not objective._is_pure():
        return step
    step = objective._without_autograd(rows) or step
    return captured(step, rows) if may_capture and _devices.is_cuda(rows.device) else step


@torch.enable_grad()
def _by_autograd(objective: Objective, shape: torch.Size, rows: Tensor) -> tuple[Tensor, Tensor]:
    theta = rows.detach().view(shape).requires_grad_()
    loss = objective(theta=theta)
    if loss.shape != shape[:-1]:
        raise ValueError(f"the objective must give one loss for each row, {list(shape[:-1])}, not {list(loss.shape)}")
    (gradient,) = torch.autograd.grad(loss.sum(), theta)
    return loss.detach().reshape(-1), gradient.reshape(rows.shape)


class _Captured:
    """A step as one launch."""

    def __init__(self, step: Step, rows: Tensor) -> None:
        # A graph has only the addresses of the tensors that the step reads, so the step must live as long as it does.
        self._step, self._rows = step, rows.detach().clone()
        with torch.cuda.device(rows.device):
            own, stream, self._graph = torch.cuda.current_stream(), torch.cuda.Stream(), torch.cuda.CUDAGraph()
            stream.wait_stream(own)
            try:
                # After a failed capture `torch.cuda.graph` stays on its stream, and this block goes back to ours.
                with torch.cuda.stream(stream):
                    for _ in range(_WARM_UP):
                        step(self._rows)
                    with torch.cuda.graph(self._graph, stream=stream):
                        self._results = step(self._rows)
            finally:
                own.wait_stream(stream)

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        self._rows.copy_(rows)
        self._graph.replay()
        return self._results[0].clone(), self._results[1].clone()


def captured(step: Step, rows: Tensor) -> Step:
    """The step as one launch, once a replay at other angles has agreed with the step itself."""
    step(rows)  # an error of the user's is raised as it is
    try:
        replayed = _Captured(step, rows)
        for ours, plain in zip(replayed(rows + 1e-2), step(rows + 1e-2), strict=True):
            if not torch.allclose(ours, plain, 1e-4, 1e-4 * float(plain.nan_to_num().abs().max()), equal_nan=True):
                raise RuntimeError("its replay gives other numbers")
    except (RuntimeError, MemoryError) as error:
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"the step could not be captured as a CUDA graph ({cause}), so it runs launch by launch; "
            "cuda_graph=False spares the try",
            stacklevel=4,
        )
        return step
    return replayed
