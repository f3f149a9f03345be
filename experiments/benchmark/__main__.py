"""Run every contender on every workload, each in its own capped process, and write the report.

python -m experiments.benchmark [device=cuda] [workloads=[paper,deep]] [contenders=[torchprop]] [growth=false]
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from omegaconf import OmegaConf

from experiments.benchmark import report
from experiments.benchmark.contenders import CONTENDERS
from experiments.benchmark.worker import MARK
from experiments.workloads import EXPECTED
from torchprop._devices import checked_device

# The pinned PennyLane of pauli-propagator does not import beside a newer autoray.
PEERS = {"pauli-propagator": ["pauli-propagator==3.4.0", "autoray<0.8"], "monoprop": ["monoprop==0.9.2"]}
STATE_VECTOR_WORKLOAD = "paper-20x3"


@dataclass
class Settings:
    device: str = "cpu"
    workloads: list[str] = field(default_factory=lambda: [*EXPECTED, STATE_VECTOR_WORKLOAD])
    contenders: list[str] = field(default_factory=lambda: list(CONTENDERS))
    growth: bool = True
    seconds: float = 60  # for each process
    gigabytes: float = 8
    peer_python: str = "python3.12"  # pauli-propagator needs 3.12 or newer
    environments: str = ".venv-peers"
    output: str = "outputs/benchmark"


def _python_for(contender: str, settings: Settings) -> str:
    if contender not in PEERS:
        return sys.executable
    folder = Path(settings.environments) / contender
    if not (folder / "ready").exists():
        if not shutil.which(settings.peer_python):
            sys.exit(
                f"error: the peers need Python 3.12 or newer, and there is no {settings.peer_python}; set peer_python"
            )
        subprocess.run([settings.peer_python, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *PEERS[contender]], check=True)
        (folder / "ready").touch()
    return str(folder.absolute() / "bin" / "python")


def _applies(contender: str, workload: str) -> bool:
    if contender == "lightning.qubit":
        return workload == STATE_VECTOR_WORKLOAD
    return contender != "quimb" or not (workload.endswith("-cut") or workload == "lattice")


def _run(contender: str, workload: str, settings: Settings, with_batch: bool) -> dict[str, Any]:
    module = ["-m", "experiments.benchmark.worker", contender, workload, settings.device, "yes" if with_batch else "no"]
    command, stopped = [_python_for(contender, settings), *module], ""
    with tempfile.TemporaryFile("w+") as log:
        # monoprop is fastest on one thread here.
        process = psutil.Popen(command, stdout=log, stderr=log, env=os.environ | {"monoprop_NUM_THREADS": "1"})
        deadline = time.monotonic() + settings.seconds
        while process.poll() is None:
            if time.monotonic() > deadline or process.memory_info().rss > settings.gigabytes * 1e9:
                stopped = (
                    f"over {settings.seconds:g} s" if time.monotonic() > deadline else f"over {settings.gigabytes:g} GB"
                )
                # Helpers too: quimb's path search would go on, and slow down every later measurement.
                for member in [*process.children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait()
            time.sleep(0.1)
        log.seek(0)
        lines = log.read().strip().splitlines()
    row = {"workload": workload, "contender": contender}
    for line in lines:
        row |= json.loads(line.removeprefix(MARK)) if line.startswith(MARK) else {}
    if process.returncode:
        row["stopped"] = stopped or (lines[-1].rpartition("Error: ")[2][:80] if lines else "crashed")
    print(row, flush=True)
    return row


def main() -> None:
    settings: Any = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_cli())
    try:
        checked_device(settings.device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    rows = [_run(c, w, settings, True) for w in settings.workloads for c in settings.contenders if _applies(c, w)]
    for series in report.GROWTH.values() if settings.growth else ():
        for contender in (name for name in settings.contenders if name in report.GROWING):
            for workload in series.values():
                known = [row for row in rows if (row["workload"], row["contender"]) == (workload, contender)]
                rows += [] if known else (known := [_run(contender, workload, settings, False)])
                if "value" not in known[0]:
                    break  # larger ones would only wait for the same cap
    report.write(rows, list(settings.workloads), Path(settings.output))


if __name__ == "__main__":
    main()
