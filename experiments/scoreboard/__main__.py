"""Grow a circuit for each model with a published ground energy, with one set of defaults.

python -m experiments.scoreboard [jobs=2] [seconds=60] [rows=[ising-8x8,heisenberg-20]]

Each row is a process of its own, and the cores are shared out among the `jobs` that run at once.
A finished row is kept in outputs/scoreboard/NAME, and is not run again.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

import torchprop as tp
from experiments.scoreboard import molecules, spins

ROWS: dict[str, spins.Row | molecules.Row] = {**spins.ROWS, **molecules.ROWS}


@dataclass
class Settings:
    rows: list[str] = field(default_factory=lambda: list(ROWS))
    jobs: int = 1
    seconds: float | None = None  # in place of grow's default
    output: str = "outputs/scoreboard"
    row: str | None = None  # run this one here; for the processes that the others start


def _run_row(name: str, folder: Path, seconds: float | None) -> None:
    hamiltonian, options = ROWS[name].problem()
    options = options if seconds is None else {"max_seconds": seconds} | options
    began = time.monotonic()
    result = tp.training.grow(
        hamiltonian,
        max_memory="8GB",
        **options,
        callback=lambda *state: print(*state, round(time.monotonic() - began), flush=True),
    )
    numbers = {key: getattr(result, key) for key in ("energy", "uncertainty", "two_qubit_gates", "two_qubit_depth")}
    numbers |= {
        "seconds": time.monotonic() - began,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }
    (folder / "circuit.qasm").write_text(result.circuit.to_qasm(result.theta))
    numbers |= ROWS[name].check(hamiltonian, result, folder / "circuit.qasm")
    (folder / "result.json").write_text(json.dumps(numbers))


def _line(name: str, settings: Settings) -> str:
    folder, row = Path(settings.output, name), ROWS[name]
    if not (folder / "result.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        threads = str(max((os.cpu_count() or 1) // settings.jobs, 1))
        command = [sys.executable, "-m", "experiments.scoreboard", f"row={name}", f"output={settings.output}"]
        command += [] if settings.seconds is None else [f"seconds={settings.seconds}"]
        with (folder / "log.txt").open("w") as log:
            subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": threads}, stdout=log, check=True)
    found = json.loads((folder / "result.json").read_text())
    sizes = [f"{found[key]:,.0f}" for key in ("two_qubit_gates", "two_qubit_depth", "seconds")]
    line = f"| {' | '.join([*row.cells(found), *sizes])} | {found['gigabytes']:.1f} |"
    if abs(found["energy"] - found.get("checked", found["energy"])) > found["uncertainty"] + 1e-8:
        line += " NOT COVERED"
    print(line, flush=True)
    return line


def main() -> None:
    settings: Any = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_cli())
    if settings.row:
        return _run_row(settings.row, Path(settings.output, settings.row), settings.seconds)
    if unknown := set(settings.rows) - set(ROWS):
        sys.exit(f"error: {min(unknown)!r} is none of {', '.join(ROWS)}")
    with ThreadPoolExecutor(settings.jobs) as pool:
        lines = dict(zip(settings.rows, pool.map(lambda name: _line(name, settings), settings.rows), strict=True))
    text = []
    for table in (spins, molecules):
        header = [*table.HEADER, "CX", "CX depth", "Seconds", "GB"]
        text += [f"| {' | '.join(header)} |", "| --- |" + " ---: |" * (len(header) - 1)]
        text += [*(line for name, line in lines.items() if name in table.ROWS), ""]
    Path(settings.output, "scoreboard.md").write_text("\n".join(text), encoding="utf-8")


if __name__ == "__main__":
    main()
