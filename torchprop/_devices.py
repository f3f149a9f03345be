"""Torch devices."""

from __future__ import annotations

import torch


def checked_device(name: torch.device | str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be a torch device such as 'cpu' or 'cuda', got {name!r}") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device={device} is not available: torch finds {torch.cuda.device_count()} CUDA GPUs here")
    return device
