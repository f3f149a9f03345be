"""What a growth for a device keeps beside the checkpoints of its attempts.

Those alone would not give the same circuit again: the clock has decided which stages were placed, and for how long the
best was retrained. Shots that were measured on that circuit would be lost with it.

The file is JSON, and may hold `Infinity`. Its `first_edges` hashes the edges whose attempts have the plain file names.
Its `progress` has the limits, the seconds, the `attempts`, the placed `stages` and which is `chosen`. Version 1 has
`first_graphs` and `rungs`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchprop._runtime.checkpoints import Envelope, reading
from torchprop._runtime.files import PathLike
from torchprop.circuit.circuit import Circuit
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.growth.device.placer import Connectivity, Placer
from torchprop.growth.device.stages import Mark, with_placement
from torchprop.growth.gates import Gates
from torchprop.growth.limits import Limits
from torchprop.growth.request import Request
from torchprop.growth.result import Grown
from torchprop.pauli.sums import PauliSum

ENVELOPE = Envelope("torchprop.growth.device", 2)
# Integrals count to so many decimals, since the last ones differ when a program computes them again.
_DECIMALS = 9
_PUBLIC_FIELDS = [each.name for each in fields(Grown) if not each.name.startswith("_") and each.name != "stages"]
_ARRAY_FIELDS = "density_matrix", "orbitals"


@dataclass
class Attempt:
    """A growth under one limit on the gates, and what came of it. The fields are keys of the checkpoint."""

    connectivity: int  # This is its index among those that are tried.
    gates: float
    seconds: float
    rounds: int | None = None  # It is None unless `max_rounds` has stopped the growth.
    is_rising: bool = False  # Then a higher limit is worth a try.
    has_time: bool = False
    has_gained: bool = False
    best_gates: int = 0  # They are those of the best circuit, or 0 if no limit near that could do better.


@dataclass
class DeviceProgress:
    """`seconds` and `target` are the limits of the call that has made it."""

    seconds: float
    target: float
    spent: float = 0.0
    attempts: list[Attempt] = field(default_factory=list)
    stages: list[Grown] = field(default_factory=list)
    tried: set[Mark] = field(default_factory=set)
    chosen: int | None = None  # It is the place of the result among the stages, once there is one.
    stopped: str | None = None


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _problem_digest(hamiltonian: PauliSum | FermionHamiltonian, limits: Limits) -> str:
    """The rest of the problem, such as a circuit to go on from, is in the checkpoints of the attempts."""
    settings = limits.edges, limits.gates, limits.depth, limits.method, limits.seed, limits.total_spin
    if isinstance(hamiltonian, PauliSum):
        return _digest(sorted(hamiltonian._terms.items()), settings)
    rounded = (np.round(part, _DECIMALS) + 0 for part in hamiltonian._integrals)  # Adding 0 unsigns a zero.
    integrals = [hashlib.sha256(part.tobytes()).hexdigest() for part in rounded]
    return _digest(integrals, hamiltonian.electrons, hamiltonian.total_spin, hamiltonian.symmetry, settings)


class DeviceCheckpoint:
    """`path` is the checkpoint of the first attempt. Once it is removed, what is kept here no longer counts."""

    def __init__(
        self, path: PathLike, request: Request, limits: Limits, placer: Placer, connectivities: Sequence[Connectivity]
    ) -> None:
        self._first_path = Path(path)
        self._path = self._first_path.with_stem(f"{self._first_path.stem}-placed")
        self._hamiltonian = request.hamiltonian
        self._placer = placer
        self._edges = _digest([each.edges for each in connectivities])
        self._run = _digest(_problem_digest(request.hamiltonian, limits), _digest(*placer.calibration), self._edges)
        self._saved = None if self.is_new else ENVELOPE.read_json(self._path)
        with reading(self._path):
            self._first_edges = self._saved["first_edges"] if self._saved else self._edges

    @property
    def is_new(self) -> bool:
        return not self._first_path.exists()

    def path_of(self, number: int, gates: float, connectivity: Connectivity) -> Path:
        """A new calibration can change the edges. The attempts for those start afresh, in files of their own."""
        stem = self._first_path.stem
        if self._edges != self._first_edges:
            stem += f"-{self._edges[:8]}"
        if number:
            stem += f"-{number}-{gates}-{len(connectivity.edges)}"
        return self._first_path.with_stem(stem)

    def read(self) -> DeviceProgress | None:
        """None unless it is of this problem, on this calibration."""
        with reading(self._path):
            if self._saved is None or self._saved["run"] != self._run:
                return None
            saved = self._saved["progress"]
            return replace(
                DeviceProgress(**saved),
                attempts=[Attempt(**attempt) for attempt in saved["attempts"]],
                stages=list(map(self._stage_of, saved["stages"])),
                tried=set(map(tuple, saved["tried"])),
            )

    def write(self, progress: DeviceProgress) -> None:
        plain = vars(progress) | {
            "attempts": list(map(asdict, progress.attempts)),
            "stages": list(map(self._record_of, progress.stages)),
            "tried": sorted(progress.tried),
        }
        ENVELOPE.write_json(self._path, self._run, {"first_edges": self._first_edges, "progress": plain})

    def _record_of(self, stage: Grown) -> dict[str, Any]:
        return {"fields": {name: getattr(stage, name) for name in _PUBLIC_FIELDS}, **self._placer.record(stage)}

    def _stage_of(self, record: dict[str, Any]) -> Grown:
        values = dict(record["fields"])
        if values["modes"] is not None:
            values["modes"] = list(map(tuple, values["modes"]))
        values |= {name: np.array(values[name]) for name in _ARRAY_FIELDS if values[name] is not None}
        # The placement's words follow from the stage's orbitals, so the stage is first made without a circuit.
        no_gates = Gates((), np.zeros(0), np.zeros(0), None)
        stage = Grown(**values, _gates=no_gates, _start=(Circuit(1), True), _problem=self._hamiltonian)
        return with_placement(stage, self._placer.restored(record, stage))
