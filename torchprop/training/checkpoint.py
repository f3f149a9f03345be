"""Checkpoints: the whole state of a loop, in one safetensors file that is replaced atomically."""

from __future__ import annotations

import hashlib
from pathlib import Path

from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchprop._files import PathLike, write_tensors

_HEADER = {"format": "torchprop.checkpoint", "version": "1"}


class Checkpoint:
    def __init__(self, path: PathLike, start: Tensor, settings: str) -> None:
        self.path = Path(path)
        self._device = start.device
        content = f"{settings} {tuple(start.shape)}".encode() + start.double().cpu().numpy().tobytes()
        self._metadata = {**_HEADER, "run": hashlib.sha256(content).hexdigest()}

    def read(self) -> dict[str, Tensor] | None:
        if not self.path.exists():
            return None
        try:
            with safe_open(self.path, "pt") as file:
                if file.metadata() != self._metadata:
                    raise self.mismatch("starting point or other options")
                return {name: file.get_tensor(name).to(self._device, copy=True) for name in file.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise ValueError(f"the checkpoint {self.path} is damaged ({error}); remove it to start again") from None

    def mismatch(self, what: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from a run with another {what}; remove it or choose another path"
        )

    def write(self, state: dict[str, Tensor]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_tensors(self.path, state, self._metadata)
