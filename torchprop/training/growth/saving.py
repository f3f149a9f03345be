"""The checkpoint of a growth: one JSON file, replaced atomically. docs/file-format.md states it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchprop._files import PathLike, write_text
from torchprop.training.growth.problem import Setting
from torchprop.training.growth.search import Judged, Progress, Search

_HEADER = {"format": "torchprop.growth", "version": 1}


class Saved:
    def __init__(self, path: PathLike, settings: Any) -> None:
        self.path = Path(path)
        self._run = hashlib.sha256(json.dumps(settings).encode()).hexdigest()

    def write(self, search: Search, history: list[Judged], seconds: float) -> None:
        drafts = [
            {
                "axes": [f"{x:x} {z:x}" for x, z in judged.draft.axes],
                "angles": judged.draft.angles.tolist(),
                "stiffness": judged.draft.stiffness.tolist(),
                "judged": [judged.series, judged.threshold, judged.seconds, judged.margin],
            }
            for judged in history
        ]
        content = {
            "search": search.name,
            **search.problem.to_save(),
            "progress": asdict(search.progress),
            "drafts": drafts,
        }
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_text(self.path, json.dumps({**_HEADER, "run": self._run, "seconds": seconds, **content}, default=bool))

    def read(self, revive: Callable[[dict[str, Any], Progress], Search]) -> tuple[Search, float] | None:
        """The search, which `revive` makes from the file's content, and the seconds that it has taken."""
        if not self.path.exists():
            return None
        try:
            content = json.loads(self.path.read_bytes())
            if {key: content[key] for key in _HEADER} != _HEADER:
                raise ValueError("it has another format or version")
            if content["run"] == self._run:
                search = revive(content, Progress(**content["progress"]))
                search.history = [_judged(entry, search.problem) for entry in content["drafts"]]
                if not search.history:
                    raise ValueError("it has no draft")
                return search, float(content["seconds"])
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise ValueError(f"the checkpoint {self.path} cannot be read ({error}); remove it to start again") from None
        raise ValueError(
            f"the checkpoint {self.path} is from a run with another problem; remove it or choose another path"
        )


def _judged(entry: dict[str, Any], problem: Setting) -> Judged:
    start = problem.start
    axes = tuple((int(x, 16), int(z, 16)) for x, z in map(str.split, entry["axes"]))
    angles, stiffness = np.array(entry["angles"], float), np.array(entry["stiffness"], float)
    if not angles.shape == stiffness.shape == (len(axes) + len(start.parameter_names),):
        raise ValueError("its angles do not fit its rotations")
    if not all(0 < x | z < 1 << start.num_qubits for x, z in axes):
        raise ValueError("a rotation is out of range")
    empty = problem.empty(angles[: len(start.parameter_names)])
    return Judged(replace(empty, axes=axes, angles=angles, stiffness=stiffness), *entry["judged"])
