"""The checkpoint of a race: one JSON file, with the `seconds` and `rounds` spent, counters, and `searches`.

Each search has its `move`, `energy`, `start`, `progress`, `curve`, `current` and `stages`. A stage has `axes` as
hexadecimal X and Z bits, `angles`, `stiffness`, and a `series` of energies.

For fermions, `orbitals` and `occupied` replace `start`, an axis is the masks of sources and targets, and a `sketch`
identifies the integrals. Fragments have a `layout` and a `plan` instead, and stages with `orbitals` and `leakage`.
Their axis is a pair's mask and then 0, or that mask again for a reflection.

Version 2 names two counters otherwise, and tells the searches for fermions apart by `energy` alone. Version 1 holds one
search, with `drafts` for stages, and hashes the integrals' bits.
"""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchprop._runtime.checkpoints import Envelope, from_another_run, reading
from torchprop._runtime.files import PathLike
from torchprop.growth.history import Progress
from torchprop.growth.pareto import own_front
from torchprop.growth.problem import Problem
from torchprop.growth.race import Counters, Race
from torchprop.growth.search import Search
from torchprop.growth.stage import Stage

ENVELOPE = Envelope("torchprop.growth", 3)
_STAGE_FIELDS = "series", "threshold", "margin", "penalty", "work"


def digest_of(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()


def run_of(problem: Problem) -> str:
    """The hash of all that a resumed run must have in common with the one before."""
    limits = problem.limits
    gates = None if limits.gates == math.inf else limits.gates
    of_the_limits = [limits.edges, gates, limits.method, limits.seed, limits.depth, limits.total_spin]
    return digest_of([*problem.settings, *of_the_limits])


class Checkpoint:
    """`take` is quick, since stages never change. So it can follow every round, and `write` can follow Ctrl-C."""

    def __init__(self, path: PathLike, race: Race) -> None:
        self._path = Path(path)
        self._race = race
        self._run = run_of(race.problem)
        self._content: dict[str, Any] | None = None

    def take(self, seconds: float) -> None:
        """Take down the race between two rounds, after so many seconds. The leader comes first."""
        race = self._race
        searches = sorted(race.searches, key=lambda search: search is not race.leader)
        self._content = {
            "sketch": race.problem.sketch,
            "seconds": seconds,
            **asdict(race.counters),
            "searches": list(map(_record_of, searches)),
        }

    def write(self) -> None:
        """What was last taken down."""
        if self._content is not None and self._race.workers.is_first:
            ENVELOPE.write_json(self._path, self._run, self._content, _as_plain)

    def restore(self) -> float:
        """Put the saved searches into the race, and return the seconds that they have taken."""
        race = self._race
        content = ENVELOPE.read_json(self._path, race.problem)
        if content is None:
            return 0.0
        with reading(self._path):
            if content["run"] != self._run:
                raise from_another_run(self._path, "problem, method, seed or limit on its circuit")
            rotation = self._rotation_to(content["sketch"])
            race.counters = Counters(
                rounds=int(content["rounds"]),
                started=int(content["started"]),
                fruitless=int(content["fruitless"]),
                side_work=float(content["side_work"]),
            )
            searches = [self._revived(saved, rotation) for saved in content["searches"]]
            race.searches = [search for search in searches if search.history.stages]
            if not race.searches:
                race.counters.started = 0
            return float(content["seconds"])

    def _rotation_to(self, sketch: Any) -> np.ndarray | None:
        """It is None if the orbitals are the same."""
        problem = self._race.problem
        if sketch is None or np.array_equal(sketch, problem.sketch):
            return None
        rotation = problem.rotation_to(sketch)
        if rotation is None:
            raise from_another_run(self._path, "problem")
        return rotation

    def _revived(self, saved: dict[str, Any], rotation: np.ndarray | None) -> Search:
        """With a `rotation`, the integrals were computed again, and so the energies are too."""
        progress = Progress(**saved["progress"])
        search = self._race.problem.revived(saved, progress, rotation)
        no_gates = search.start.no_gates()

        def stage_of(record: dict[str, Any]) -> Stage:
            gates = no_gates.restored(record, search.start.num_qubits)
            if rotation is not None:
                return search.energy.evaluate(gates, [])
            numbers = {name: record[name] for name in _STAGE_FIELDS}
            return Stage(gates, **numbers, leakage=record.get("leakage", 0.0), seconds=record["work"])

        history = search.history
        stages = list(map(stage_of, saved["stages"]))
        # The way back from rotated orbitals may take more gates than it did.
        history.stages = list(filter(history.is_within_limits, stages))
        history.current = stage_of(saved["current"]) if saved["current"] else stages[-1]
        history.curve = saved["curve"]
        if len(history.stages) < len(stages):
            progress.ended = None
            progress.is_settled = True
        return search


def _record_of(search: Search) -> dict[str, Any]:
    history = search.history
    stages = [history.stages[0], *(entry.stage for entry in own_front(search)), history.best]
    return {
        "number": search.number,
        "move": search.kind,
        "energy": search.energy.name,
        **search.start.record(),
        "progress": asdict(search.progress),
        "curve": list(history.curve),
        "current": None if history.current is history.best else history.current,
        "stages": list(dict.fromkeys(stages)),
    }


def _as_plain(value: Any) -> Any:
    if not isinstance(value, Stage):
        return value.tolist()
    record = value.gates.record() | {name: getattr(value, name) for name in _STAGE_FIELDS}
    if value.leakage:
        record["leakage"] = value.leakage
    return record
