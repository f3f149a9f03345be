"""Checkpoints: the whole state of a loop, in one safetensors file that is replaced atomically.

It has the start, counters, history, best parameters and optimiser state. The metadata `problem` hashes the objective's
structure, and the array `problem` sketches its numbers. Version 2 lacks both, and version 1 also has the start only in
its hash.
"""

from __future__ import annotations

import hashlib
import itertools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchprop._devices import host_doubles
from torchprop._runtime.checkpoints import Envelope, from_another_run, reading
from torchprop._runtime.files import PathLike, write_tensors
from torchprop.optimize.descent.definition import Definition

_ENVELOPE = Envelope("torchprop.checkpoint", 3)
# A start may itself be trained, and then differs by up to so many radians from one processor to the next.
_SAME_START = 1e-4


class Saved(NamedTuple):
    """On the CPU."""

    state: dict[str, Tensor]
    start: Tensor
    version: int
    has_definition: bool

    @property
    def predates_pooling(self) -> bool:
        """Whether its losses are from before the numeric method pooled fine steps."""
        return self.version < 3


class Checkpoint:
    def __init__(
        self, path: PathLike, start: Tensor, definition: Definition | None, settings: str, alias: str = ""
    ) -> None:
        """`alias` is how an earlier release would have written the settings."""
        self.path = Path(path)
        self._start = host_doubles(start)
        self._definition = definition
        self._run_texts = [f"{text} {tuple(start.shape)}".encode() for text in (settings, alias)]
        self._runs = [hashlib.sha256(text).hexdigest() for text in self._run_texts]

    def read(self) -> Saved | None:
        """It refuses a run with another start, other options or another definition."""
        if not self.path.exists():
            return None
        metadata, state = self._contents()
        version = _ENVELOPE.version_of(self.path, metadata)
        start = None
        if version == 1:
            start = self._start_of_version_1(metadata, state)
        elif metadata.get("run") in self._runs:
            start = state.pop("start", None)
        if start is None or not torch.allclose(start, self._start, rtol=0, atol=_SAME_START):
            raise from_another_run(self.path, "starting point or other options")
        has_definition = "problem" in metadata and "problem" in state
        if has_definition:
            stored = Definition(metadata["problem"], state.pop("problem"))
            if self._definition is None:
                self._definition = stored  # A run that cannot tell its own must not erase it.
            elif not self._definition.matches(stored):
                raise from_another_run(self.path, "objective: its circuit, observables, cutoffs or data differ")
        return Saved(state, start, version, has_definition)

    def _contents(self) -> tuple[dict[str, str], dict[str, Tensor]]:
        from safetensors import SafetensorError, safe_open

        # Older releases of safetensors read onto the default device, which may have no float64.
        with reading(self.path, SafetensorError), safe_open(self.path, "pt") as file, torch.device("cpu"):
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return file.metadata() or {}, state

    def _start_of_version_1(self, metadata: dict[str, str], state: dict[str, Tensor]) -> Tensor | None:
        """It holds only a hash of its start. That is our start, or its own anchor if that has not moved."""
        anchor = state.get("anchor", self._start).double()
        for start, text in itertools.product((self._start, anchor), self._run_texts):
            if hashlib.sha256(text + start.numpy().tobytes()).hexdigest() == metadata.get("run"):
                return start
        return None

    def write(self, state: dict[str, Tensor]) -> None:
        tensors = state | {"start": self._start}
        # The metadata of safetensors can only be text.
        metadata = {name: str(value) for name, value in _ENVELOPE.header(self._runs[0]).items()}
        if self._definition is not None:
            tensors["problem"] = self._definition.numbers
            metadata["problem"] = self._definition.structure
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_tensors(self.path, tensors, metadata)
