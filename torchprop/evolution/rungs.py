"""The curves at each threshold, as far as they have come, and the checkpoint that holds them.

That is an `.npz`. Its JSON `header` lists the `rungs`, each with its `threshold`, the `part` and `step` that it has
come to, and the `max_memory` that cut it short. `values`, `dropped` and `reached` have a row for each. `words` and
`coefficients` are the operator of an unfinished one, in the frame of the initial state.
"""

from __future__ import annotations

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from torchprop._runtime.checkpoints import Envelope, from_another_run, reading
from torchprop._runtime.clock import now
from torchprop._runtime.files import atomic_path
from torchprop._runtime.progress import Throttle
from torchprop.evolution.parts import Plan
from torchprop.methods.numeric.job import Dropped
from torchprop.methods.numeric.operators import Operator
from torchprop.methods.numeric.tags import tags_in

_ENVELOPE = Envelope("torchprop.dynamics", 1)
_ARRAYS = "values", "dropped", "reached"
_NUMBERS = "threshold", "part", "step", "max_memory"
_WORK_FOR_A_SAVE = 20  # The words may fill gigabytes. So the work between two saves takes so many times as long as one.
_SHARE_AT_RISK = 0.25  # Work is saved once it has taken this share of the time that is left.


@dataclass
class Rung:
    """The parts before `part` are done, and that one has taken so many steps."""

    threshold: float
    values: np.ndarray  # [steps + 1, outputs]
    dropped: np.ndarray  # [steps + 1, outputs, `Dropped`], in each step alone
    reached: np.ndarray  # Each output is followed up to this step.
    part: int = 0
    step: int = 0
    max_memory: int | None = None  # This limit has cut it short, if one has.
    operator: Operator | None = None  # A checkpoint gives the words of the part that was under way.

    @classmethod
    def begun(cls, threshold: float, first_values: np.ndarray, reached: np.ndarray, num_steps: int) -> Rung:
        values = np.zeros((num_steps + 1, len(first_values)))
        values[0] = first_values
        return cls(threshold, values, np.zeros((*values.shape, len(Dropped._fields))), reached)


class Checkpoint:
    """`run` is a hash of the problem."""

    def __init__(self, path: Path, run: str, seconds: float) -> None:
        self._path = path
        self._run = run
        self._seconds = seconds
        self._throttle = Throttle(seconds, is_first_due=False)
        self._last_save = now()

    def is_due(self, deadline: float) -> bool:
        """A limit of time strikes within a step, when the words cannot be saved. So saves crowd ahead of it."""
        unsaved = now() - self._last_save
        return self._throttle.is_due() or unsaved >= _SHARE_AT_RISK * (deadline - now())

    def write(self, rungs: list[Rung], operator: Operator | None = None) -> None:
        """`operator` belongs to the last rung. NumPy writes it piece by piece, where safetensors would copy it."""
        began = time.monotonic()
        numbers = [{name: getattr(rung, name) for name in _NUMBERS} for rung in rungs]
        arrays: dict[str, Any] = {name: np.array([getattr(rung, name) for rung in rungs]) for name in _ARRAYS}
        arrays["header"] = np.array(json.dumps(_ENVELOPE.header(self._run) | {"rungs": numbers}))
        if operator is not None:
            arrays |= {"words": operator.words, "coefficients": operator.values}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        if operator is not None and self._seconds:
            self._throttle.seconds = max(self._seconds, _WORK_FOR_A_SAVE * (time.monotonic() - began))
        self._throttle.restart()
        self._last_save = now()

    def read(self, plan: Plan, num_steps: int) -> list[Rung]:
        if not self._path.exists():
            return []
        with reading(self._path, BadZipFile, EOFError), self._path.open("rb") as file, np.load(file) as saved:
            header = json.loads(saved["header"].item())
            _ENVELOPE.version_of(self._path, header)
            if header["run"] != self._run:
                raise from_another_run(self._path, "problem")
            columns = zip(header["rungs"], *(saved[name] for name in _ARRAYS), strict=True)
            rungs = [Rung(**numbers, **dict(zip(_ARRAYS, arrays, strict=True))) for numbers, *arrays in columns]
            if any(rung.values.shape != (num_steps + 1, len(plan.outputs)) for rung in rungs):
                raise ValueError("its curves have another shape")
            if rungs[-1].step:
                rungs[-1].operator = _checked(Operator(saved["words"], saved["coefficients"]), plan, rungs[-1].part)
        return rungs


def _checked(operator: Operator, plan: Plan, part: int) -> Operator:
    """The kernels trust the words' lengths and tags."""
    own = plan.parts[part]
    words, values = operator
    fits = words.dtype == np.int64 and words.shape == (len(values), own.start.words.shape[1])
    if not fits or (tags_in(words[:, -1], len(own.outputs)) >= len(own.outputs)).any():
        raise ValueError("its words do not fit the problem")
    return operator
